//! A kubectl plugin that shows who is throttled, and why.

fn main() {}
