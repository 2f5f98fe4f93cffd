//! A program that is attached only while something needs it.

use std::io;

use aya::programs::raw_trace_point::RawTracePointLinkId;
use aya::programs::tp_btf::BtfTracePointLinkId;
use aya::programs::{BtfTracePoint, Program};
use aya::{Btf, Ebpf};

use crate::error::flatten;

#[derive(Debug)]
enum Link {
    Typed(BtfTracePointLinkId),
    /// Only this kind can attach to a tracepoint of a module.
    Raw(RawTracePointLinkId),
}

#[derive(Debug)]
pub struct OnDemand {
    name: &'static str,
    /// The tracepoint that it was loaded for, or why the kernel would not load it. The other programs run all the same.
    tracepoint: Result<&'static str, String>,
    link: Option<Link>,
}

impl OnDemand {
    /// `tracepoints` are the names that its tracepoint has had in different kernels.
    pub fn load(ebpf: &mut Ebpf, btf: &Btf, name: &'static str, tracepoints: &[&'static str]) -> Self {
        let mut refusal = None;
        let attempt = |tracepoint: &&str| {
            let outcome = match ebpf.program_mut(name) {
                Some(Program::RawTracePoint(program)) => program.load().map_err(flatten),
                _ => program(ebpf, name).and_then(|program| program.load(tracepoint, btf).map_err(flatten)),
            };
            outcome.map_err(|error| _ = refusal.get_or_insert(error.to_string())).is_ok()
        };
        let loaded = tracepoints.iter().copied().find(attempt);
        Self { name, tracepoint: loaded.ok_or(refusal.unwrap_or_default()), link: None }
    }

    pub fn attach(&mut self, ebpf: &mut Ebpf) -> io::Result<()> {
        let tracepoint = self.tracepoint.clone().map_err(io::Error::other)?;
        if self.link.is_none() {
            self.link = Some(match ebpf.program_mut(self.name) {
                Some(Program::RawTracePoint(program)) => Link::Raw(program.attach(tracepoint).map_err(flatten)?),
                _ => Link::Typed(program(ebpf, self.name)?.attach().map_err(flatten)?),
            });
        }
        Ok(())
    }

    pub fn detach(&mut self, ebpf: &mut Ebpf) {
        // Detaching only closes a descriptor, and fails only for a link that the program does not have.
        match (self.link.take(), ebpf.program_mut(self.name)) {
            (Some(Link::Typed(link)), Some(Program::BtfTracePoint(program))) => drop(program.detach(link)),
            (Some(Link::Raw(link)), Some(Program::RawTracePoint(program))) => drop(program.detach(link)),
            _ => {}
        }
    }
}

pub fn program<'a>(ebpf: &'a mut Ebpf, name: &str) -> io::Result<&'a mut BtfTracePoint> {
    let program = ebpf.program_mut(name).ok_or_else(|| io::Error::other(format!("there is no program {name}")))?;
    program.try_into().map_err(flatten)
}
