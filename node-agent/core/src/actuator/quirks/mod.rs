//! Faults of particular kernels, each with what is done about it. The rest of the actuator reads without them.

pub mod credit_overflow;
pub mod hidden_request;
pub mod late_writes;
pub mod restarted_wait;
pub mod same_jiffy;
pub mod unsigned_carryover;
