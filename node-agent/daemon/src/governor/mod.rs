//! Holds this node's volumes to their tenants' budgets.

pub mod handle;

pub use handle::Handle;
