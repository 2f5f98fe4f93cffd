//! `kubectl port-forward` to one of iorm's pods.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};

use crate::release::NAMESPACE;

/// A port of a pod, on loopback. It is closed when this is dropped.
#[derive(Debug)]
pub struct Forward {
    kubectl: Child,
    /// Where to connect.
    pub address: String,
}

impl Forward {
    /// Returns once kubectl listens.
    pub fn open(pod: &str, port: u16) -> Result<Self> {
        let mut command = Command::new("kubectl");
        command.args(["port-forward", "--address=127.0.0.1", "--namespace", NAMESPACE, pod]);
        let kubectl = command.arg(format!(":{port}")).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let mut forward = Self { kubectl, address: String::new() };
        let mut line = String::new();
        BufReader::new(forward.kubectl.stdout.as_mut().context("no output")?).read_line(&mut line)?;
        // "Forwarding from 127.0.0.1:40000 -> 9750"
        forward.address = line.split(' ').nth(2).with_context(|| format!("cannot forward a port of {pod}"))?.to_owned();
        Ok(forward)
    }
}

impl Drop for Forward {
    fn drop(&mut self) {
        let _ = self.kubectl.kill();
        let _ = self.kubectl.wait();
    }
}
