//! Loads at their limit, first under a fixed `io.max` and then under an agent.

use anyhow::Result;
use iorm_scratch::Cgroup;

use crate::{Clock, Disk, Load, Rig, throttle, whole};

/// Long enough to spend the burst.
const SETTLE: f64 = 2.5;
/// The shape that does 50 reads and then thinks for 20 ms.
pub const BURSTS: &str = "bursts";

/// A load that asks for more than its limit.
#[derive(Clone, Debug)]
pub struct Shape {
    /// Its kind and depth, such as `read-32`.
    pub name: String,
    /// The requests a second that it is limited to.
    pub requests: f64,
    mean_quanta: f64,
    read_part: f64,
    options: String,
}

/// Reads, writes, both and mixed sizes at depths 1, 4 and 32, and loads that think between requests.
///
/// The limit grows with the depth. However even the pacing, a request waits for depth / limit, and that must stay
/// well under a time slice. But at more than 1,000 × depth a second, fewer than 1% of the requests meet the end of a
/// time slice, and the p99 would hide the stall.
pub fn shapes() -> Vec<Shape> {
    let kinds: [(&str, &[u32], f64, f64, &str); 6] = [
        ("read", &[1, 4, 32], 1.0, 1.0, "rw=randread"),
        ("write", &[1, 4, 32], 1.0, 0.0, "rw=randwrite"),
        ("both", &[1, 4, 32], 1.0, 0.5, "rw=randrw"),
        ("sizes", &[1, 4, 32], 2.6, 1.0, "rw=randread bssplit=4k/40:8k/20:16k/20:64k/20"),
        ("think", &[1, 4], 1.0, 1.0, "rw=randread thinktime=150us"),
        ("think-long", &[1], 1.0, 0.0, "rw=randwrite thinktime=1000us"),
    ];
    let mut shapes = Vec::new();
    for (depth, requests) in [(1, 300.0), (4, 600.0), (32, 4000.0)] {
        for &(kind, _, mean_quanta, read_part, options) in kinds.iter().filter(|kind| kind.1.contains(&depth)) {
            let options = format!("{options} iodepth={depth} thinktime_blocks={depth}");
            shapes.push(Shape { name: format!("{kind}-{depth}"), requests, mean_quanta, read_part, options });
        }
    }
    let options = "rw=randread iodepth=1 thinktime=20000us thinktime_blocks=50".to_owned();
    shapes.push(Shape { name: BURSTS.to_owned(), requests: 1000.0, mean_quanta: 1.0, read_part: 1.0, options });
    shapes
}

/// How one load fared.
#[derive(Clone, Copy, Debug)]
pub struct Latency {
    /// The median, in milliseconds.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th.
    pub p999: f64,
    /// Its rate, as a part of its limit.
    pub delivered: f64,
}

/// One shape under both throttles.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// Under a fixed `io.max`.
    pub fixed: Latency,
    /// Under the agent.
    pub governed: Latency,
    /// Whether the agent's status called the volume paced.
    pub said_paced: bool,
}

/// Runs these shapes side by side on a fresh rig of one node, each as a tenant with a disk of its own.
pub fn run(rig: &Rig, shapes: &[Shape], seconds: f64) -> Result<Vec<Outcome>> {
    let disks = shapes.iter().map(|_| Disk::fast()).collect::<Result<Vec<_>>>()?;
    let (by_hand, by_agent) = (rig.cgroup("fixed")?, rig.cgroup("governed")?);
    for (shape, disk) in shapes.iter().zip(&disks) {
        for (key, part) in [("riops", shape.read_part), ("wiops", 1.0 - shape.read_part)] {
            if part > 0.0 {
                throttle(&by_hand, disk.number(), key, whole(part * shape.requests))?;
            }
        }
        rig.tenant(&shape.name, &format!("limits: {{iops: {:.0}}}", shape.requests * shape.mean_quanta))?;
        rig.bind(&format!("{}-data", shape.name), 0, &shape.name, &by_agent, disk.path(), "Bulk")?;
    }

    let measure = |cgroup: &Cgroup, stretch: std::ops::Range<f64>, at_the_end: &mut dyn FnMut() -> Result<()>| {
        let loads = shapes.iter().zip(&disks).map(|(shape, disk)| Load::logged(cgroup, disk.path(), &shape.options));
        let mut loads = loads.collect::<Result<Vec<_>>>()?;
        let clock = Clock::start();
        loads.iter_mut().for_each(Load::resume);
        clock.sleep_until(stretch.end);
        at_the_end()?;
        loads.iter_mut().for_each(Load::interrupt);
        let latency = |(shape, load): (&Shape, Load)| {
            let requests = load.requests(clock)?;
            let [p50, p90, p99] = [50, 90, 99].map(|percent| requests.millis(percent, &stretch));
            Ok(Latency {
                p50,
                p90,
                p99,
                p999: requests.p999_millis(&stretch),
                delivered: requests.rate(&stretch) / (shape.requests * shape.mean_quanta),
            })
        };
        shapes.iter().zip(loads).map(latency).collect::<Result<Vec<_>>>()
    };

    // Its stall comes ten times a second, so a short stretch is enough.
    let fixed = measure(&by_hand, 0.5..2.5, &mut || Ok(()))?;
    let agent = rig.start_agents()?.remove(0);
    agent.wait_until_enforcing(shapes.len())?;
    let mut tenants = Vec::new();
    let governed = measure(&by_agent, SETTLE..SETTLE + seconds, &mut || {
        tenants = agent.status()?.tenants;
        Ok(())
    })?;
    let outcome = |(shape, (fixed, governed)): (&Shape, _)| {
        let said_paced = tenants.iter().any(|tenant| tenant.name == shape.name && tenant.volumes[0].paced);
        Outcome { fixed, governed, said_paced }
    };
    Ok(shapes.iter().zip(fixed.into_iter().zip(governed)).map(outcome).collect())
}
