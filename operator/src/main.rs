//! Turns tenants, pods and nodes into one NodeTarget a node.

fn main() {}
