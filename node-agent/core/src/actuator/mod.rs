//! Drives the kernel's throttle for one cgroup on one disk.
//!
//! The kernel has a cap on requests and one on bytes for each direction. It grants a whole time slice of each cap in
//! advance, usually 100 ms, and then holds requests until the slice is over. It does not show what it holds.
//!
//! A write of a cap starts a new slice. If requests are waiting, what was granted in advance is carried over as debt,
//! so the write releases only what has been earned since the last one. Writing every few milliseconds therefore
//! **paces** a flow. If nothing is waiting, the write forgives the debt instead. So a [`Throttle`] writes only when it
//! has reason to think that requests wait, and lowers a cap only as fast as its debt is repaid.
//!
//! | module | question |
//! |---|---|
//! | `billing` | what does a sample cost, and is the flow throttled? |
//! | `target` | which caps fit the allowance and the mix of requests? |
//! | `debt` | how much has the kernel granted in advance? |
//! | `pacing` | are requests waiting, and is pacing giving too much away? |
//! | `time_slice` | how long is this kernel's slice? |
//! | `queue` | what is the state of one direction? |
//! | `moves` | how near to its target can each cap get now? |
//! | `throttle` | what is written, and when? |
//! | `quirks`, `queue::wraps` | what must be done differently on some kernels? |

mod billing;
mod caps;
mod config;
mod debt;
mod mix;
mod moves;
mod pacing;
mod queue;
mod quirks;
mod target;
mod throttle;
mod time_slice;

pub use caps::{Cap, Caps};
pub use config::{Carryover, Config, Quirks};
pub use pacing::{FAST_SAMPLE, Pacing};
pub use throttle::Throttle;

pub use crate::cost::Traffic;
