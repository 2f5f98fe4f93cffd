//! Cost model, limiter, controller and gossip protocol, with no I/O and no clock.

pub mod cost;
