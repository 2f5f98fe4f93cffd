//! Bad manifests, bad datagrams, and the HTTP routes. None of it depends on the cgroup version.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use iorm_kernel_tests::{Agent, near, wait_for};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::common::*;

/// Whether one message of `/status` holds all these words.
fn complains(agent: &Agent, words: &[&str]) -> Result<bool> {
    let status = agent.status()?;
    let volumes = status.tenants.iter().flat_map(|tenant| &tenant.volumes);
    let mut messages = status.problems.iter().chain(volumes.filter_map(|volume| volume.message.as_ref()));
    Ok(messages.any(|message| words.iter().all(|word| message.contains(word))))
}

#[test]
fn bad_manifests_are_named_and_harm_no_tenant() -> Result<()> {
    let rig = acme(1)?;
    set_limit(&rig, "edited", LIMIT / 2.0)?;
    set_limit(&rig, "broken", LIMIT)?;
    let volumes = [rig.volume("acme", 0)?, rig.volume("edited", 0)?];
    let agents = rig.start_agents()?;
    let _loads = write_to(&volumes)?;

    let (spare, gone, disk) = (rig.cgroup("spare")?, rig.cgroup("gone")?, volumes[0].disk.path());
    rig.tenant("edited", "limits: {iops: 0}")?;
    rig.tenant("negative", "limits: {iops: -5}")?;
    rig.tenant("typo", "limits: {iops: 100}, brust: 1s")?;
    rig.write("garbage", "{ not: [yaml")?;
    rig.bind("orphan", 0, "nobody", &spare, disk, "Bulk")?;
    rig.bind("no-device", 0, "broken", &spare, Path::new("/dev/iorm-no-such-disk"), "Bulk")?;
    rig.bind("no-cgroup", 0, "broken", &gone, disk, "Bulk")?;
    drop(gone);
    for words in [
        &["edited.yaml", "limits.iops"][..],
        &["negative.yaml", "limits.iops"],
        &["typo.yaml", "brust"],
        &["garbage.yaml"],
        &["orphan.yaml", "spec.tenant"],
        &["no-device.yaml", "spec.path"],
    ] {
        wait_for(&format!("a message with {words:?}"), || complains(&agents[0], words))?;
    }

    let trace = record(&volumes)?;
    near("a bystander", trace.disk(0).rate(SETTLE, END), LIMIT, TOLERANCE)?;
    near("the last good policy", trace.disk(1).rate(SETTLE, END), LIMIT / 2.0, TOLERANCE)?;
    wait_for("a message on the missing cgroup", || complains(&agents[0], &["no-cgroup.yaml", "spec.cgroup"]))?;
    assert_eq!(spare.rules(), [""; 0]);
    Ok(())
}

#[test]
fn bad_datagrams_are_counted_and_dropped() -> Result<()> {
    // The test takes the place of node 2, so that it is sent genuine datagrams to spoil.
    let rig = acme(3)?;
    let volumes = [rig.volume("acme", 0)?, rig.volume("acme", 1)?];
    let socket = UdpSocket::bind(rig.gossip_address(2))?;
    socket.set_read_timeout(Some(Duration::from_secs(20)))?;
    let mut agents = [rig.agent(0), rig.agent(1)];
    agents.iter_mut().try_for_each(Agent::start)?;
    let mut buffer = [0; 1500];
    let genuine = loop {
        let (length, sender) = socket.recv_from(&mut buffer)?;
        if sender == rig.gossip_address(0) {
            break buffer[..length].to_vec();
        }
    };
    let mut forged = genuine.clone();
    forged[genuine.len() / 2] ^= 1;
    let _load = write_to([&volumes[1]])?;

    for (reason, datagram) in
        [("forged", &forged[..]), ("truncated", &genuine[..9]), ("oversized", &[1; 4000]), ("replayed", &genuine)]
    {
        let counter = format!("iorm_gossip_dropped_datagrams_total{{reason=\"{reason}\"}}");
        let before = agents[1].metric(&counter)?;
        for _ in 0..20 {
            socket.send_to(datagram, rig.gossip_address(1))?;
        }
        // The first copy of the genuine one is new to this agent.
        wait_for(&counter, || Ok(agents[1].metric(&counter)? >= before + 19.0))?;
    }
    settles_at("afterwards", &volumes, LIMIT)?;
    assert_eq!(agents[1].status()?.gossip.peers, ["n0"]);
    Ok(())
}

#[test]
fn routes_answer_and_a_tenants_metrics_vanish_with_it() -> Result<()> {
    let rig = acme(1)?;
    let volume = rig.volume("acme", 0)?;
    let agents = rig.start_agents()?;
    let agent = &agents[0];
    for (route, code) in [("/healthz", 200), ("/readyz", 200), ("/metrics", 200), ("/status", 200), ("/other", 404)] {
        assert_eq!(agent.get(route)?.0, code, "{route}");
    }
    let tenant = agent.tenant("acme")?;
    assert!(tenant.volumes[0].enforced);
    assert_eq!(tenant.volumes[0].device, Some(volume.number().to_string()));
    assert_eq!(agent.metric("iorm_tenant_limit_iops{tenant=\"acme\"}")?, LIMIT);

    let written = volume.start_fio("bs=16k time_based=0 number_ios=100")?;
    wait_for("200 quanta to be billed", || Ok(agent.metric("iorm_tenant_quanta_total{tenant=\"acme\"}")? == 200.0))?;
    drop(written);

    rig.remove(&volume.name)?;
    rig.remove("acme")?;
    wait_for("the tenant's metrics to go", || Ok(!agent.get("/metrics")?.1.contains("acme")))?;
    assert_eq!(agent.status()?.tenants, []);
    Ok(())
}

#[test]
fn half_sent_requests_keep_out_neither_a_new_volume_nor_a_probe() -> Result<()> {
    let rig = acme(1)?;
    let agents = rig.start_agents_with(|_, agent| agent.limit_descriptors(700))?;
    let agent = &agents[0];
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
    let log = agent.log();
    let address =
        log.split_whitespace().find_map(|word| word.strip_prefix("http=")).context("no address in the log")?;
    let half_send = |_| {
        let mut stream = TcpStream::connect_timeout(&address.parse()?, Duration::from_secs(10))
            .context("the agent no longer accepts")?;
        stream.write_all(b"GET /status HTTP/1.1\r\nHost:")?;
        Ok(stream)
    };

    let before = agent.footprint()?.descriptors;
    let mut streams = (0..800).map(half_send).collect::<Result<Vec<_>>>()?;
    let asked = Instant::now();
    assert_eq!(agent.get("/healthz")?.0, 200);
    // So the probe has not had to wait for the others to time out.
    assert!(asked.elapsed() < Duration::from_secs(3), "the probe took {:?}", asked.elapsed());
    let held = agent.footprint()?.descriptors.saturating_sub(before);
    assert!(held < 100, "the clients hold {held} descriptors");

    let volume = rig.volume("acme", 0)?;
    agent.wait_until_enforcing(1)?;
    let _load = write_to([&volume])?;
    settles_at("a new volume", [&volume], LIMIT)?;

    let mut newest = streams.pop().context("no connection")?;
    newest.set_read_timeout(Some(Duration::from_secs(15)))?;
    newest.read_to_end(&mut Vec::new()).context("the request was not timed out").map(drop)
}
