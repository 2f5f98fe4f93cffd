//! iorm on a real cluster. Run it with `e2e/cluster/run`.
//!
//! The tests share one Helm release, so they run one at a time. Two words in a test's path let `run` leave it out:
//! `v2` for one that needs a cgroup v2 node, and `disruptive` for one that stops the API server or a kubelet.

mod admission;
mod budget;
mod chart;
mod control_plane;
mod csi;
mod gate;
mod insight;
mod lifecycle;
mod v2_drain;
mod v2_node;
