//! A NodeTarget's short form of its tenants' hosts: every node's name once, and a bit mask for each tenant.

use crate::rules::FieldError;
use crate::target::{FORMAT_VERSION, NodeTargetSpec, TargetTenant};

/// The [`NodeTargetSpec::format_version`] of a spec with host masks.
pub const MASKED_FORMAT_VERSION: u32 = 2;

/// The [`TargetTenant::host_mask`] that has one bit for each of `is_host`, in order.
pub fn host_mask(is_host: impl IntoIterator<Item = bool>) -> String {
    let bits: Vec<bool> = is_host.into_iter().collect();
    let digit = |four: &[bool]| four.iter().zip([8, 4, 2, 1]).map(|(&set, value)| u32::from(set) * value).sum();
    bits.chunks(4).filter_map(|four| char::from_digit(digit(four), 16)).collect()
}

impl TargetTenant {
    /// How many nodes share the budget, in either form.
    pub fn host_count(&self) -> usize {
        let digits = self.host_mask.iter().flat_map(|mask| mask.chars()).filter_map(|digit| digit.to_digit(16));
        self.hosts.len() + digits.map(|digit| digit.count_ones() as usize).sum::<usize>()
    }
}

impl NodeTargetSpec {
    /// Turns each `hostMask` into `hosts`, which gives a spec of format 1.
    pub fn expand_hosts(&mut self) -> Result<(), FieldError> {
        let table = self.node_names.take().unwrap_or_default();
        let names: Vec<_> = table.split_whitespace().collect();
        for (index, tenant) in self.tenants.iter_mut().enumerate() {
            let Some(mask) = tenant.host_mask.take() else { continue };
            tenant.hosts = hosts(&mask, &names).ok_or_else(|| FieldError {
                field: format!("spec.tenants[{index}].hostMask"),
                message: "must have one hexadecimal digit for every four of spec.nodeNames, and name a host".into(),
            })?;
        }
        self.format_version = FORMAT_VERSION;
        Ok(())
    }
}

fn hosts(mask: &str, names: &[&str]) -> Option<Vec<String>> {
    let mut hosts = Vec::new();
    for (digit, four) in mask.chars().zip(names.chunks(4)) {
        let digit = digit.to_digit(16)?;
        let chosen = four.iter().zip([8, 4, 2, 1]).filter(|(_, value)| digit & value != 0);
        hosts.extend(chosen.map(|(name, _)| (*name).to_owned()));
    }
    (mask.len() == names.len().div_ceil(4) && !hosts.is_empty()).then_some(hosts)
}
