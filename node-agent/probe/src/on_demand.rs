//! A program that is attached only while something needs it.

use std::io;

use aya::programs::BtfTracePoint;
use aya::programs::tp_btf::BtfTracePointLinkId;
use aya::{Btf, Ebpf};

use crate::error::flatten;

#[derive(Debug)]
pub struct OnDemand {
    name: &'static str,
    /// Why the kernel would not load it. The other programs run all the same.
    refusal: Option<String>,
    link: Option<BtfTracePointLinkId>,
}

impl OnDemand {
    /// `tracepoints` are the names that its tracepoint has had in different kernels.
    pub fn load(ebpf: &mut Ebpf, btf: &Btf, name: &'static str, tracepoints: &[&str]) -> Self {
        let mut refusal = None;
        let mut attempt = |tracepoint: &&str| {
            let outcome = program(ebpf, name).and_then(|program| program.load(tracepoint, btf).map_err(flatten));
            outcome.map_err(|error| _ = refusal.get_or_insert(error.to_string())).is_ok()
        };
        let loaded = tracepoints.iter().any(&mut attempt);
        Self { name, refusal: refusal.filter(|_| !loaded), link: None }
    }

    pub fn attach(&mut self, ebpf: &mut Ebpf) -> io::Result<()> {
        if let Some(why) = &self.refusal {
            return Err(io::Error::other(why.clone()));
        }
        if self.link.is_none() {
            self.link = Some(program(ebpf, self.name)?.attach().map_err(flatten)?);
        }
        Ok(())
    }

    pub fn detach(&mut self, ebpf: &mut Ebpf) {
        if let Some(link) = self.link.take() {
            // Detaching only closes a descriptor, and fails only for a link that the program does not have.
            let _ = program(ebpf, self.name).map(|program| program.detach(link));
        }
    }
}

pub fn program<'a>(ebpf: &'a mut Ebpf, name: &str) -> io::Result<&'a mut BtfTracePoint> {
    let program = ebpf.program_mut(name).ok_or_else(|| io::Error::other(format!("there is no program {name}")))?;
    program.try_into().map_err(flatten)
}
