//! Support for tests and benchmarks on a real Kubernetes cluster, driven through kubectl and helm as an
//! administrator would drive it.
//!
//! `e2e/cluster/run` brings a cluster up and sets `KUBECONFIG` and `IORM_E2E_PROVIDER`, the script that reaches into
//! its nodes. A test is one [`Scenario`]:
//!
//! ```no_run
//! use iorm_cluster_tests::{Cluster, Pod, Scenario, expect_rate};
//!
//! Scenario::run("example", |scenario| {
//!     let disk = scenario.disk(Cluster::get()?.fastest())?;
//!     scenario.tenant(500)?;
//!     scenario.start(&Pod::fio("writer", &scenario.block_volume(&disk)?))?;
//!     expect_rate("one writer", &[&disk], 500)
//! })
//! .unwrap();
//! ```

mod cluster;
pub mod command;
pub mod control_plane;
mod disk;
pub mod drain;
mod forward;
mod pod;
mod rate;
mod recording;
pub mod release;
mod scenario;
mod trace;
pub mod wait;

pub use cluster::{Cluster, Node, image, node_image};
pub use disk::Disk;
pub use forward::Forward;
pub use pod::{Pod, Volume};
pub use rate::{Meter, STRETCH, expect_rate};
pub use recording::{Recording, now};
pub use scenario::Scenario;
pub use trace::{TOLERANCE, Trace, typical_rate};
