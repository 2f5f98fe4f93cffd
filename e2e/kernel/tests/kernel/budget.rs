//! One budget across nodes, under each setting of a tenant.

use anyhow::Result;
use iorm_kernel_tests::{Clock, Load, QUANTUM_BYTES, Recorder, Rig, Volume, WRITES, between, near, pause, wait_for};
use rustix::fs::inotify;

use crate::common::*;

#[test]
fn one_hot_node_gets_the_whole_limit_and_keeps_it_as_it_moves() -> Result<()> {
    let rig = acme(3)?;
    let volumes = rig.volume_per_node("acme")?;
    let _agents = rig.start_agents()?;
    let mut loads = volumes.iter().map(|volume| volume.fio(WRITES)).collect::<Result<Vec<_>>>()?;
    let recorder = Recorder::start(&volumes)?;
    for (load, until) in loads.iter_mut().zip([END, END + 2.0, END + 4.0]) {
        load.resume();
        recorder.sleep_until(until);
        load.pause();
    }
    let trace = recorder.finish_at(END + 4.0)?;
    near("one hot node", trace.disk(0).rate(SETTLE, END), LIMIT, TOLERANCE)?;
    near("across two moves", trace.total().rate(END, END + 4.0), LIMIT, TOLERANCE)
}

#[test]
fn an_edit_lowers_the_limit_under_load() -> Result<()> {
    let rig = acme(2)?;
    let volumes = rig.volume_per_node("acme")?;
    let agents = rig.start_agents()?;
    let _loads = [volumes[0].start_fio("rw=randrw")?, volumes[1].start_fio("bs=16k iodepth=1")?];
    settles_at("before", &volumes, LIMIT)?;
    change_limit(&rig, &agents, LIMIT / 4.0)?;
    settles_at("after", &volumes, LIMIT / 4.0)
}

/// On Linux 6.1 a careless cut lifts the limit, and each further write then lifts it again.
fn cut_deeply(exact_cost: &str, highs: &[f64]) -> Result<()> {
    let rig = acme(1)?;
    let volume = rig.volume("acme", 0)?;
    let agents = rig.start_agents_with(|_, agent| agent.flag("exact-cost", exact_cost))?;
    let _load = volume.start_fio("rw=randread")?;
    for high in highs {
        change_limit(&rig, &agents, *high)?;
        pause(0.7);
        change_limit(&rig, &agents, LIMIT / 2.0)?;
        let trace = record([&volume])?;
        near(&format!("after a cut from {high}"), trace.total().rate(SETTLE, END), LIMIT / 2.0, TOLERANCE)?;
        between("the longest stall", trace.total().longest_stall(0.0, END), 0.0, 1.0)?;
    }
    assert_eq!(agents[0].tenant("acme")?.volumes[0].paced, exact_cost == "auto");
    Ok(())
}

#[test]
fn a_deep_cut_under_a_fast_load_neither_leaks_nor_stalls() -> Result<()> {
    // In the guest the load reaches the first of these and not the last.
    cut_deeply("auto", &[3000.0, 6000.0, 20_000.0])
}

#[test]
fn without_the_probe_a_deep_cut_holds_too_and_nothing_is_paced() -> Result<()> {
    cut_deeply("off", &[3000.0])
}

#[test]
fn a_volume_says_how_long_its_requests_waited_for_the_limit() -> Result<()> {
    let rig = acme(1)?;
    let volumes = [rig.volume("acme", 0)?, rig.volume("acme", 0)?];
    let agent = rig.start_agents()?.remove(0);
    let load = Load::logged(&volumes[0].cgroup, volumes[0].disk.path(), "iodepth=16")?.started();
    let clock = Clock::start();
    let waited = |volume: &Volume| {
        agent.metric(&format!(
            "iorm_volume_wait_seconds_total{{tenant=\"acme\",namespace=\"\",persistentvolumeclaim=\"{}\"",
            volume.name
        ))
    };
    clock.sleep_until(SETTLE);
    let (before, start) = (waited(&volumes[0])?, clock.now());
    clock.sleep_until(END);
    let (after, stretch) = (waited(&volumes[0])?, start..clock.now());
    let mean = agent.tenant("acme")?.volumes[0].mean_wait_seconds.unwrap_or_default();
    // The disk is so fast that nearly all of fio's latency is that wait.
    let requests = load.requests(clock)?;
    let by_fio = requests.mean_millis(&stretch) / 1e3;
    near("seconds waited in all", after - before, by_fio * requests.count(&stretch) as f64, 0.25)?;
    near("seconds a request, in /status", mean, by_fio, 0.4)?;
    assert_eq!(waited(&volumes[1])?, 0.0);
    Ok(())
}

#[test]
fn throughput_and_per_volume_ceilings_bind() -> Result<()> {
    let rig = Rig::new(2)?;
    rig.tenant("bytes", "limits: {iops: 100000, throughput: 4Mi}")?;
    rig.tenant("each", "limits: {iops: 400}, perVolume: {iops: 100}")?;
    let (bytes, each) = (rig.volume_per_node("bytes")?, rig.volume_per_node("each")?);
    let agents = rig.start_agents()?;
    let loads = [bytes[0].fio("rw=read bs=128k iodepth=2")?, bytes[1].fio("bs=32k")?, each[0].fio(WRITES)?];
    let _loads = loads.map(Load::started);
    let trace = record(bytes.iter().chain(&each))?;
    near("MiB a second", trace.sum(0..2).rate(SETTLE, END) * QUANTUM_BYTES / 1_048_576.0, 4.0, TOLERANCE)?;
    near("a volume under perVolume", trace.disk(2).rate(SETTLE, END), 100.0, TOLERANCE)?;
    assert_eq!(agents[0].tenant("each")?.volumes[0].throttled_by.as_deref(), Some("PerVolume"));
    Ok(())
}

#[test]
fn reads_and_writes_have_ceilings_of_their_own_within_the_budget() -> Result<()> {
    let rig = Rig::new(1)?;
    let (mut volumes, mut loads) = (Vec::new(), Vec::new());
    for (tenant, directions) in [("reads", &["read"][..]), ("writes", &["write"]), ("both", &["read", "write"])] {
        rig.tenant(tenant, "limits: {iops: 600}, burst: 0s, perVolume: {readIops: 200, writeThroughput: 4000Ki}")?;
        let volume = rig.volume(tenant, 0)?;
        for direction in directions {
            loads.push(volume.fio(&format!("rw=rand{direction} iodepth=4"))?);
        }
        volumes.push(volume);
    }
    let _agents = rig.start_agents()?;
    loads.iter_mut().for_each(Load::resume);
    let trace = record(&volumes)?;
    let mut expected = [("reads", 200.0), ("writes", 500.0), ("both", 600.0)].into_iter().enumerate();
    expected.try_for_each(|(disk, (what, rate))| near(what, trace.disk(disk).rate(SETTLE, END), rate, TOLERANCE))
}

#[test]
fn an_idle_tenant_banks_its_burst_once_for_all_nodes() -> Result<()> {
    let rig = Rig::new(2)?;
    rig.tenant("saver", "limits: {iops: 300}, burst: 2s")?;
    rig.tenant("flat", "limits: {iops: 300}, burst: 0s")?;
    let volumes: Vec<_> = rig.volume_per_node("saver")?.into_iter().chain(rig.volume_per_node("flat")?).collect();
    let _agents = rig.start_agents()?;
    let mut loads = volumes.iter().map(|volume| volume.fio(WRITES)).collect::<Result<Vec<_>>>()?;
    // Longer than the burst, so that the clamp shows.
    pause(3.0);
    let recorder = Recorder::start(&volumes)?;
    loads.iter_mut().for_each(Load::resume);
    let trace = recorder.finish_at(3.0)?;
    between("seconds gained with a burst of 2 s", trace.sum(0..2).quanta(0.0, 3.0) / 300.0 - 3.0, 1.2, 2.4)?;
    between("seconds gained with no burst", trace.sum(2..4).quanta(0.0, 3.0) / 300.0 - 3.0, -0.9, 0.4)
}

#[test]
fn observe_measures_and_throttles_nothing_and_on_v2_writes_nothing() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.tenant("acme", "limits: {iops: 50}, mode: Observe")?;
    let volume = rig.volume("acme", 0)?;
    // On v1 the kernel counts nothing until a limit has been written, so there the agent writes "no limit" once.
    let writes = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC)?;
    if volume.cgroup.is_v2() {
        inotify::add_watch(&writes, volume.cgroup.path().join("io.max"), inotify::WatchFlags::MODIFY)?;
    }
    let written = || rustix::io::read(&writes, &mut [0; 256]).is_ok();
    let mut agents = rig.start_agents()?;
    let _load = volume.start_fio("rate_iops=300")?;
    let rate = Recorder::start([&volume])?.finish_at(2.5)?.total().rate(0.5, 2.5);
    near("at the device", rate, 300.0, TOLERANCE)?;
    near("in /status", agents[0].tenant("acme")?.usage.iops, rate, 0.35)?;
    assert_eq!(agents[0].metric("iorm_tenant_enforcing")?, 0.0);
    agents[0].terminate()?;
    assert_eq!((volume.cgroup.rules(), written()), (Vec::new(), false));

    // The watch does see a write.
    limit_by_hand(&volume.cgroup, volume.number(), None)?;
    assert_eq!(written(), volume.cgroup.is_v2());
    Ok(())
}

#[test]
fn static_keeps_its_share_and_feedback_borrows_the_rest() -> Result<()> {
    let rig = Rig::new(2)?;
    rig.tenant("static", "limits: {iops: 400}, redistribution: Static")?;
    rig.tenant("paper", "limits: {iops: 400}, redistribution: Feedback")?;
    let (fixed, paper) = (rig.volume_per_node("static")?, rig.volume_per_node("paper")?);
    let _agents = rig.start_agents()?;
    let _loads = write_to([&fixed[0], &paper[0]])?;
    let trace = Recorder::start([&fixed[0], &paper[0]])?.finish_at(6.0)?;
    near("Static", trace.disk(0).rate(3.0, 6.0), 200.0, TOLERANCE)?;
    // The paper's controller overshoots on its way in.
    near("Feedback", trace.disk(1).rate(3.0, 6.0), 400.0, 0.2)
}

#[test]
fn requests_of_4_mib_complete_under_a_tiny_limit() -> Result<()> {
    const REQUEST: f64 = 512.0;
    let rig = Rig::new(1)?;
    set_limit(&rig, "acme", REQUEST / 2.0)?;
    let volume = rig.volume("acme", 0)?;
    let _agents = rig.start_agents()?;
    let load = volume.fio("bs=4m iodepth=1")?;
    let recorder = Recorder::start([&volume])?;
    let load = load.started();
    recorder.sleep_until(3.0);
    // This returns only once the request in flight has completed, with the agent still at work.
    load.finish()?;
    let end = recorder.now();
    let requests = recorder.finish_at(end)?.total().quanta(0.0, end) / REQUEST;
    between("seconds until the last request ended", end, 3.0, 7.0)?;
    between("requests, at 2 s of the limit each", requests, 2.0, (end + MOST_EXCESS) / 2.0 + 1.0)
}

/// A pacing write that finds nothing waiting forgives what is owed, on Linux 6.18 a whole time slice. Each pause causes such a write.
#[test]
fn a_load_that_is_often_kept_off_the_processor_stays_under_its_ceiling_and_its_burst_limit() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.tenant("each", "limits: {iops: 2000}, perVolume: {iops: 400}")?;
    rig.tenant("saver", "limits: {iops: 300}, burst: 1m, burstLimits: {iops: 400}")?;
    let volumes = [rig.volume("each", 0)?, rig.volume("saver", 0)?];
    let agents = rig.start_agents()?;
    let mut loads = [volumes[0].fio("iodepth=2")?, volumes[1].fio("iodepth=2")?];
    agents[0].wait_until_enforcing(2)?;
    wait_for("credit for the whole stretch", || Ok(agents[0].tenant("saver")?.credit_seconds > 6.0))?;
    let recorder = Recorder::start(&volumes)?;
    for round in 1..=16 {
        loads.iter_mut().for_each(Load::resume);
        recorder.sleep_until(0.5 * f64::from(round) - 0.025);
        loads.iter_mut().for_each(Load::pause);
        recorder.sleep_until(0.5 * f64::from(round));
    }
    let trace = recorder.finish_at(8.0)?;
    let rates = [0, 1].map(|disk| trace.disk(disk).rate(2.0, 8.0) / 400.0);
    between("the part of perVolume", rates[0], 1.0 - TOLERANCE, 1.05)?;
    between("the part of burstLimits", rates[1], 1.0 - TOLERANCE, 1.05)
}
