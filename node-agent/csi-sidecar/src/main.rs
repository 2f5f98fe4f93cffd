//! A transparent proxy between kubelet and a CSI node driver.

fn main() {}
