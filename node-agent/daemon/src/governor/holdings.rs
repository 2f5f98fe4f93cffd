//! `credit.json` in the state folder: each tenant's credit or debt on this host, so that a restart neither loses nor
//! refills it. A debt also stays while its tenant is away, as it is between two of its Jobs.

use std::collections::BTreeMap;
use std::path::Path;

use iorm_core::{Holdings, Node, TenantId};

use crate::state_file::StateFile;

/// A balance is saved when it has fallen or risen by this many seconds. So a crash gives little back, and an idle hour
/// takes few writes.
const FALL: f64 = 1.0;
const RISE: f64 = 5.0;

/// By the tenant's name.
type ByTenant = BTreeMap<String, Holdings>;

pub struct HoldingsStore {
    file: StateFile<ByTenant>,
    /// Of the tenants that are not on this node.
    absent: ByTenant,
    /// The balances, in seconds, that were last saved.
    saved: BTreeMap<String, f64>,
}

impl HoldingsStore {
    pub fn open(state_dir: &Path) -> Self {
        let file = StateFile::<ByTenant>::new(state_dir.join("credit.json"));
        let absent = file.load().unwrap_or_default();
        Self { saved: absent.keys().map(|name| (name.clone(), f64::INFINITY)).collect(), absent, file }
    }

    /// Gives a tenant that has just been added what it had here before.
    pub fn arrive(&mut self, name: &str, node: &mut Node) {
        self.absent.remove(name).into_iter().for_each(|holdings| node.restore_holdings(TenantId::of(name), holdings));
    }

    /// Keeps the debt of a tenant that is about to be removed.
    pub fn leave(&mut self, name: &str, node: &Node) {
        let debt = node.holdings(TenantId::of(name)).and_then(|holdings| holdings.debt_after(0.0));
        self.absent.extend(debt.map(|debt| (name.to_owned(), debt)));
    }

    /// Lets `seconds` pass for the absent tenants. Each node counts only its own part of their limits as repaid, since
    /// they may be at work on the others, and leave debts on all of them.
    pub fn repay_absent(&mut self, seconds: f64, node: &Node) {
        let part = seconds / (1 + node.peers().count()) as f64;
        self.absent.retain(|_, holdings| holdings.debt_after(part).map(|debt| *holdings = debt).is_some());
    }

    pub fn save_if_changed<'a>(&mut self, present: impl Iterator<Item = &'a str>, node: &Node) {
        let (by_tenant, seconds) = self.collect(present, node);
        let is_near = |((name, now), (saved_name, then)): ((&String, &f64), (&String, &f64))| {
            name == saved_name && (then - FALL..then + RISE).contains(now)
        };
        if seconds.len() != self.saved.len() || !seconds.iter().zip(&self.saved).all(is_near) {
            self.file.offer(&by_tenant);
            self.saved = seconds;
        }
    }

    pub fn close<'a>(mut self, present: impl Iterator<Item = &'a str>, node: &Node) {
        let (by_tenant, _) = self.collect(present, node);
        self.file.offer(&by_tenant);
    }

    /// The holdings of each tenant that has some worth keeping, and its balance in seconds.
    fn collect<'a>(&self, present: impl Iterator<Item = &'a str>, node: &Node) -> (ByTenant, BTreeMap<String, f64>) {
        let of = |name: &str| {
            let id = TenantId::of(name);
            Some((name.to_owned(), node.holdings(id)?, node.tenant(id)?.balance))
        };
        let absent = self.absent.iter().map(|(name, holdings)| (name.clone(), *holdings, -holdings.debt_seconds()));
        let all = present.filter_map(of).chain(absent);
        all.map(|(name, holdings, seconds)| ((name.clone(), holdings), (name, seconds))).unzip()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use iorm_core::gossip::Keys;
    use iorm_core::{Class, Flow, Hosts, NodeConfig, Policy, Rates, Usage};

    use super::*;

    /// Every later release must open these bytes.
    const VERSION_1: &str = r#"{"version":1,"content":{"acme":{"iops":{"balance":825.0,"savings":9100.0},"throughput":{"balance":0.0,"savings":0.0}},"owes":{"iops":{"balance":0.0,"savings":-4700.0,"limit":10.0},"throughput":{"balance":0.0,"savings":0.0}}}}"#;
    const INTERVAL: Duration = Duration::from_millis(200);

    #[test]
    fn version_1_is_read_whole() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("credit.json"), VERSION_1).unwrap();
        let absent = HoldingsStore::open(folder.path()).absent;
        assert_eq!(format!(r#"{{"version":1,"content":{}}}"#, serde_json::to_string(&absent).unwrap()), VERSION_1);
    }

    /// A new agent's core, one step after `acme` has arrived with a limit of 100 and has flushed so many quanta.
    fn arrived(store: &mut HoldingsStore, flushed: f64) -> Node {
        let (address, keys) = (([127, 0, 0, 1], 1).into(), Keys::new(&[7; 32]).unwrap());
        let config =
            NodeConfig { name: "a".into(), address, keys, interval: INTERVAL, model: Default::default(), seed: 1 };
        let (mut node, mut flow) = (Node::new(Duration::ZERO, config), Flow::new(Class::Bulk));
        let (id, policy) = (TenantId::of("acme"), Policy::new(Rates::ceilings(Some(100), None)));
        node.set_tenant(Duration::ZERO, id, policy, Hosts::Named(&["a".to_owned()]));
        store.arrive("acme", &mut node);
        node.bill_flush(id, Usage { charge: flushed, ..Usage::default() });
        node.due(INTERVAL);
        node.step(INTERVAL, id, &mut [&mut flow]);
        node
    }

    #[test]
    fn a_debt_outlives_its_tenants_absence_and_a_restart_less_the_time_away() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = HoldingsStore::open(folder.path());
        let node = arrived(&mut store, 47_000.0);
        store.leave("acme", &node);
        store.repay_absent(10.0, &node);
        store.close([].into_iter(), &node);

        let node = arrived(&mut HoldingsStore::open(folder.path()), 0.0);
        assert_eq!(node.tenant(TenantId::of("acme")).unwrap().flush_debt.round(), 460.0);
    }
}
