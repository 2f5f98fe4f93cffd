//! A deterministic simulator that drives the production core, gossip bytes included: one seed, one trace.
//!
//! It serves this repository's tests and the `iorm-sim` program. Its Rust items are no interface for other crates.

mod agent;
pub mod bounds;
mod disk;
pub mod evaluate;
mod kernel;
mod network;
pub mod plot;
pub mod random;
pub mod scenario;
pub mod trace;
mod volume;
mod world;

pub use world::run;
