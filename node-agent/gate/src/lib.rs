//! Per-request admission for storage servers.
