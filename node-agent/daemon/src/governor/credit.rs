//! `credit.json` in the state folder: each tenant's credit on this host, so that a restart neither loses nor refills it.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use iorm_core::{Credit, Node, TenantId};

use crate::state_file::StateFile;
use crate::worker::Worker;

/// Credit is saved when it has fallen or risen by this many seconds. So a crash gives little back, and an idle hour
/// takes few writes.
const FALL: f64 = 1.0;
const RISE: f64 = 5.0;

/// By the tenant's name.
type Credits = BTreeMap<String, Credit>;

pub struct CreditStore {
    /// What the last agent left, until each tenant arrives.
    inherited: Credits,
    /// The seconds of credit that were last saved.
    saved: BTreeMap<String, f64>,
    /// A write can wait for the node's disk.
    worker: Worker<Credits>,
}

impl CreditStore {
    pub fn open(state_dir: &Path) -> io::Result<Self> {
        let mut file = StateFile::<Credits>::new(state_dir.join("credit.json"));
        let inherited = file.load().unwrap_or_default();
        let mut last = inherited.clone();
        let saved = inherited.keys().map(|name| (name.clone(), f64::INFINITY)).collect();
        let worker = Worker::<Credits>::spawn("credit", move |updates| {
            for credits in updates {
                if credits != last || !file.is_saved() {
                    file.store(&credits);
                    last = credits;
                }
            }
        })?;
        Ok(Self { inherited, saved, worker })
    }

    /// Gives a tenant that has just been added what it had under the last agent.
    pub fn restore(&mut self, name: &str, node: &mut Node) {
        self.inherited.remove(name).into_iter().for_each(|credit| node.restore_credit(TenantId::of(name), credit));
    }

    pub fn save_if_changed<'a>(&mut self, tenants: impl Iterator<Item = (TenantId, &'a str)>, node: &Node) {
        let (credits, seconds) = collect(tenants, node);
        let is_near = |((name, now), (saved_name, then)): ((&String, &f64), (&String, &f64))| {
            name == saved_name && (then - FALL..then + RISE).contains(now)
        };
        let unchanged = seconds.len() == self.saved.len() && seconds.iter().zip(&self.saved).all(is_near);
        if !unchanged && self.worker.offer(credits) {
            self.saved = seconds;
        }
    }

    pub fn close<'a>(self, tenants: impl Iterator<Item = (TenantId, &'a str)>, node: &Node) {
        self.worker.finish(collect(tenants, node).0);
    }
}

/// The credit of each tenant with a long burst, and the same in seconds.
fn collect<'a>(tenants: impl Iterator<Item = (TenantId, &'a str)>, node: &Node) -> (Credits, BTreeMap<String, f64>) {
    let of = |(id, name): (TenantId, &str)| {
        let (credit, seconds) = (node.credit(id)?, node.tenant(id)?.credit);
        Some(((name.to_owned(), credit), (name.to_owned(), seconds)))
    };
    tenants.filter_map(of).unzip()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must open these bytes.
    const VERSION_1: &str = r#"{"version":1,"content":{"acme":{"iops":{"balance":825.0,"savings":9100.0},"throughput":{"balance":0.0,"savings":0.0}}}}"#;

    #[test]
    fn version_1_is_read_whole() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("credit.json"), VERSION_1).unwrap();
        let inherited = CreditStore::open(folder.path()).unwrap().inherited;
        assert_eq!(format!(r#"{{"version":1,"content":{}}}"#, serde_json::to_string(&inherited).unwrap()), VERSION_1);
    }
}
