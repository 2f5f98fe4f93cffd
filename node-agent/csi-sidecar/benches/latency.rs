//! The time that the sidecar adds to a CSI call: direct and proxied calls in turn, each on a new connection.
//!
//! Publishes go on to a real agent from `$IORM_BIN_DIR`. It governs no volume, so it writes no limit.

#[path = "../tests/proxy/rig.rs"]
mod rig;

use std::path::{Path, PathBuf};
use std::process::{ExitCode, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tokio::process::{Child, Command};

const CALLS: usize = 2000;
const TARGET_ADDED: Duration = Duration::from_millis(1);

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<ExitCode> {
    let folder = tempfile::tempdir()?;
    let folder = folder.path();
    let _driver = rig::driver(folder, rig::succeed);
    let _agent = spawn_agent(folder)?;
    rig::wait_for(folder.join("agent.sock")).await;
    let _sidecar = rig::spawn_sidecar(folder, "2s");
    let sockets = [folder.join("csi.sock"), rig::wait_for(folder.join("iorm.sock")).await];

    let mut all_met = true;
    for method in ["/csi.v1.Node/NodeGetVolumeStats", rig::PUBLISH] {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..CALLS {
            for (socket, times) in sockets.iter().zip(&mut times) {
                let start = Instant::now();
                let answer = rig::call(socket, method, &[], rig::volume_request(4)).await;
                times.push(start.elapsed());
                ensure!(answer.code() == tonic::Code::Ok, "{method} failed: {answer:?}");
            }
        }
        let [direct, proxied] = times.map(|mut times| *times.select_nth_unstable(CALLS / 2).1);
        let added = proxied.saturating_sub(direct);
        let verdict = if added < TARGET_ADDED { "met" } else { "MISSED" };
        println!(
            "{method}: median {direct:.2?} direct, {proxied:.2?} proxied; added {added:.2?} \
             (target: under {TARGET_ADDED:?}) {verdict}"
        );
        all_met &= added < TARGET_ADDED;
    }
    let answered = std::fs::read_to_string(folder.join("sidecar.log"))?.matches("governed=").count();
    ensure!(answered == CALLS, "the agent answered only {answered} of {CALLS} publishes");
    Ok(if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn spawn_agent(folder: &Path) -> anyhow::Result<Child> {
    let beside_sidecar = || Path::new(env!("CARGO_BIN_EXE_iorm-csi-sidecar")).with_file_name("");
    let program = std::env::var_os("IORM_BIN_DIR").map_or_else(beside_sidecar, PathBuf::from).join("iorm-agent");
    std::fs::create_dir(folder.join("manifests"))?;
    std::fs::write(folder.join("key"), [b'k'; 32])?;
    Command::new(&program)
        .args(["run", "--node-name=bench", "--manifests=manifests", "--state-dir=state", "--socket=agent.sock"])
        .args(["--gossip-listen=127.0.0.1:0", "--gossip-key-file=key", "--http-listen=127.0.0.1:0"])
        .current_dir(folder)
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .with_context(|| format!("cannot start {program:?}; build it first"))
}
