//! Tests and benchmarks on a real Kubernetes cluster.
