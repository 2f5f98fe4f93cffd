//! iorm on a real cluster. Run it with `e2e/cluster/run`.
//!
//! The tests share one Helm release, and each process runs them one at a time, but for those of `policies`. `run` goes
//! by two words in a test's path to leave it out, or to give it to a second process: `v2` for one that needs a cgroup
//! v2 node, and `disruptive` for one that stops the API server or a kubelet.

mod admission;
mod budget;
mod chart;
mod control_plane;
mod csi;
mod gate;
mod insight;
mod lifecycle;
mod namespaces;
mod policies;
mod tutorial;
mod v2_drain;
mod v2_node;
