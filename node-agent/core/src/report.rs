//! What a host tells a tenant's other hosts. The fields and their order are part of the wire format.

use serde::{Deserialize, Serialize};

use crate::ids::TenantId;
use crate::keyed::{PerClass, PerDimension};

/// What one host, or one row of hosts, does with one of a tenant's budgets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Account {
    /// Everything used in this epoch, so that a lost datagram loses nothing.
    pub used: f64,
    /// The usage a second of those that are not throttled.
    pub unthrottled: PerClass<f32>,
    /// The tenant's balance as the sender sees it, in seconds; absent if it keeps one of its own.
    pub balance: Option<f32>,
}

/// One tenant's load on the sender, or on the sender's whole row.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub tenant: TenantId,
    /// Changes whenever `used` starts again from zero.
    pub epoch: u32,
    /// The epoch began within a lease, so all of `used` is recent.
    pub young: bool,
    /// The tenant has done I/O of late. While anyone says so, every host reports.
    pub busy: bool,
    /// Zero for the sender alone. Otherwise this sums the sender's row, in a grid of this many rows.
    pub rows: u16,
    /// The hosts that it covers, and those of the row that are gone and whose share may be taken.
    pub hosts: u16,
    pub gone: u16,
    /// The hosts of its row that the sender has not heard for a lease.
    pub unheard: u16,
    /// The hosts that do I/O now.
    pub loaded: u16,
    /// The hosts that would use more.
    pub throttled: PerClass<u16>,
    /// Expected usage a second until the next report.
    pub expected: PerDimension<f32>,
    /// Absent where the tenant has no limit.
    pub accounts: PerDimension<Option<Account>>,
}

impl Report {
    pub fn is_sane(&self) -> bool {
        let rate = |rate: &f32| (0.0..1e18).contains(rate);
        self.expected.iter().all(rate)
            && self.accounts.iter().flatten().all(|account| {
                account.used.abs() < 1e24
                    && account.unthrottled.iter().all(rate)
                    && account.balance.is_none_or(|balance| balance.abs() < 1e6)
            })
    }
}
