//! What a tenant's pod can read of iorm's pods, with no NetworkPolicy in its way.

use anyhow::{Result, ensure};
use iorm_cluster_tests::command::{self, text};
use iorm_cluster_tests::{Scenario, release};

pub fn a_pod_reads_only_the_probes(scenario: &Scenario, pod: &str) -> Result<()> {
    for (selector, port) in [(release::AGENTS, 9750), (release::OPERATORS, 9751)] {
        let target = command::list(&["pods", "--namespace", release::NAMESPACE, selector])?.swap_remove(0);
        let address = format!("http://{}:{port}", text(&target, "/status/podIP")?);
        let script =
            format!("for route in healthz readyz metrics status; do wget -qO- {address}/$route 2>&1 || true; done");
        let answers = scenario.exec(pod, &script)?;
        let lines: Vec<_> = answers.lines().collect();
        let is_refused = |line: &&str| line.ends_with("403 Forbidden");
        ensure!(lines.len() == 4 && lines[..2] == ["ok", "ok"] && lines[2..].iter().all(is_refused), "{answers}");
    }
    Ok(())
}
