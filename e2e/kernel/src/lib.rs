//! Tests and benchmarks of real agents on real cgroups and devices.
