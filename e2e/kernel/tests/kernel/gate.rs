//! The gate and a real agent, through the example NBD server.

mod host_only {
    use std::fs;
    use std::process::Command;
    use std::time::{Duration, Instant};

    use anyhow::{Context, Result};
    use iorm_gate::{Client, Gate, Request, State};
    use iorm_kernel_tests::nbd::{self, Server};
    use iorm_kernel_tests::{Recorder, Rig, between, near, pause, run, wait_for};
    use serde_json::Value;
    use tokio::runtime::Runtime;

    fn gated(rig: &Rig, spec: &str) -> Result<()> {
        rig.tenant("acme", &format!("storageNodeSelector: {{}}, {spec}"))
    }

    fn write_iops(job: &Value) -> Result<f64> {
        job["write"]["iops"].as_f64().context("no IOPS in fio's report")
    }

    #[test]
    fn data_survives_throttled_copies_and_fios_verification() -> Result<()> {
        let rig = Rig::new(1)?;
        gated(&rig, "limits: {throughput: 16Mi}, burst: 0s")?;
        let agents = rig.start_agents()?;
        let server = Server::gated(&rig, &agents[0], "acme")?;
        let [original, copy] = ["original", "copy"].map(|name| rig.folder().join(name));
        let data: Vec<u8> =
            (1..=nbd::BYTES / 8).flat_map(|word| word.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes()).collect();
        fs::write(&original, &data)?;

        let start = Instant::now();
        run(Command::new("nbdcopy").arg("--flush").arg(&original).arg(&server.uri))?;
        run(Command::new("nbdcopy").arg(&server.uri).arg(&copy))?;
        between("seconds for 32 MiB at 16 MiB a second", start.elapsed().as_secs_f64(), 1.5, 20.0)?;
        assert!(fs::read(&server.file)? == data && fs::read(&copy)? == data);

        let job = "--name=verify --ioengine=nbd --rw=randwrite --bsrange=4k-128k --size=4m --iodepth=16 --fsync=16";
        let mut fio = Command::new("fio");
        fio.args(job.split(' ')).args(["--verify=crc32c", "--verify_fatal=1"]).arg(format!("--uri={}", server.uri));
        let report = run(fio.current_dir(rig.folder()))?;
        assert!(report.contains("err= 0") && report.contains("READ:"), "{report}");
        Ok(())
    }

    #[test]
    fn gate_and_cgroup_traffic_share_one_budget_across_nodes() -> Result<()> {
        const LIMIT: f64 = 600.0;
        let rig = Rig::new(2)?;
        gated(&rig, &format!("limits: {{iops: {LIMIT}}}, burst: 200ms"))?;
        let volume = rig.volume("acme", 1)?;
        let agents = rig.start_agents()?;
        let server = Server::gated(&rig, &agents[0], "acme")?;
        let (direct, served) = (volume.fio("")?, server.fio("ramp_time=1500ms")?);

        let recorder = Recorder::start([&volume])?;
        let (direct, served) = (direct.started(), served.started());
        let through_cgroup = recorder.finish_at(4.5)?.total().rate(1.5, 4.5);
        let through_gate = write_iops(&served.finish()?)?;
        near("both together", through_cgroup + through_gate, LIMIT, 0.15)?;
        between("the gate's part", through_gate / LIMIT, 0.2, 0.8)?;

        drop(direct);
        let alone = server.fio("ramp_time=1")?.started();
        pause(3.0);
        near("the gate alone", write_iops(&alone.finish()?)?, LIMIT, 0.15)
    }

    /// Requests a second that the gate admits, over `seconds`.
    fn rate(runtime: &Runtime, gate: &Gate, seconds: f64) -> f64 {
        let (start, mut count) = (Instant::now(), 0.0);
        while start.elapsed().as_secs_f64() < seconds {
            runtime.block_on(gate.admit(Request::write(8192)));
            count += 1.0;
        }
        count / start.elapsed().as_secs_f64()
    }

    fn reaches(gate: &Gate, state: State) -> Result<()> {
        wait_for(&format!("the gate to be {state:?}"), || Ok(gate.state() == state))
    }

    #[test]
    fn follows_its_tenant_and_outlives_its_agent() -> Result<()> {
        let (rig, runtime) = (Rig::new(1)?, Runtime::new()?);
        let _inside = runtime.enter();
        let mut agents = rig.start_agents()?;
        let gate = Client::new(agents[0].socket()).gate("acme");
        reaches(&gate, State::Ungoverned)?;

        gated(&rig, "limits: {iops: 10}, mode: Observe")?;
        reaches(&gate, State::Observing)?;
        for copy in [false, true, true].repeat(100) {
            let admit = gate.admit(Request::write(8192).mirror(copy));
            runtime.block_on(tokio::time::timeout(Duration::ZERO, admit))?;
        }
        let counted = |name| agents[0].metric(&format!("iorm_tenant_{name}_total"));
        wait_for("the requests to be counted", || {
            Ok((counted("quanta")?, counted("mirror_quanta")?) == (100.0, 200.0))
        })?;

        gated(&rig, "limits: {iops: 300}, burst: 0s")?;
        reaches(&gate, State::Enforcing)?;
        rate(&runtime, &gate, 1.0);
        agents[0].kill();
        reaches(&gate, State::Detached)?;
        near("with no agent", rate(&runtime, &gate, 1.0), 300.0, 0.25)?;
        agents[0].spawn()?;
        between("while the agent restarts", rate(&runtime, &gate, 1.0), 100.0, 450.0)?;
        reaches(&gate, State::Enforcing)?;

        rig.remove("acme")?;
        reaches(&gate, State::Ungoverned)
    }

    #[test]
    fn requests_that_cost_seconds_of_the_limit_neither_hang_nor_beat_it() -> Result<()> {
        let (rig, runtime) = (Rig::new(1)?, Runtime::new()?);
        let _inside = runtime.enter();
        gated(&rig, "limits: {iops: 100}, burst: 0s")?;
        let agents = rig.start_agents()?;
        let gate = Client::new(agents[0].socket()).gate("acme");
        reaches(&gate, State::Enforcing)?;
        let start = Instant::now();
        for _ in 0..2 {
            runtime.block_on(tokio::time::timeout(Duration::from_secs(20), gate.admit(Request::read(3 << 20))))?;
        }
        near("seconds to pay for 384 quanta", start.elapsed().as_secs_f64(), 3.84, 0.2)
    }

    #[test]
    fn one_client_carries_hundreds_of_gates() -> Result<()> {
        let (rig, runtime) = (Rig::new(1)?, Runtime::new()?);
        let _inside = runtime.enter();
        gated(&rig, "limits: {iops: 1000}")?;
        let agents = rig.start_agents()?;
        let client = Client::new(agents[0].socket());
        let gates: Vec<_> = (0..300).map(|_| client.gate("acme")).collect();
        gates.iter().try_for_each(|gate| reaches(gate, State::Enforcing))?;
        drop(gates);
        wait_for("the gates to detach", || Ok(agents[0].tenant("acme")?.gates == 0))
    }
}
