//! Enforces tenants' disk I/O budgets on one node.

fn main() {}
