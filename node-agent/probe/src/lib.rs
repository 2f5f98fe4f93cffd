//! Counts each block request by its own size, with eBPF.
