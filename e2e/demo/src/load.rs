//! The demo's load generator. On cgroups it runs as a process a volume, since v2 cannot tell threads' I/O apart.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use iorm_scratch::{LoopDevice, Process};
use parking_lot::{Condvar, Mutex};
use rustix::fs::OFlags;

const ALIGNMENT: usize = 4096;

/// The flags of the hidden `iorm-demo load`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A scratch loop device. Any other device is refused, unless every request reads.
    device: PathBuf,
    /// Print the milliseconds that each request takes.
    #[arg(long)]
    latencies: bool,
    /// Do this many requests, one after another, print the milliseconds that all took, and exit.
    #[arg(long)]
    query: Option<u32>,
    #[command(flatten)]
    shape: Shape,
}

/// What the requests look like.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Shape {
    /// The size of a request, in bytes.
    #[arg(long, default_value_t = Self::DEMO.block)]
    block: u32,
    /// How many requests are in flight at most.
    #[arg(long, default_value_t = Self::DEMO.depth)]
    depth: u8,
    /// The percentage of requests that read.
    #[arg(long, default_value_t = Self::DEMO.reads)]
    reads: u8,
}

impl Shape {
    pub const DEMO: Self = Self { block: 8 << 10, depth: 4, reads: 0 };
}

/// Does direct I/O at the rate given by the latest line of input (`inf` for flat out), until the input ends.
pub fn run(args: &Args) -> Result<()> {
    let name = args.device.display();
    let writes = args.shape.reads < 100;
    let safe = !writes || LoopDevice::is_scratch(&args.device);
    ensure!(safe, "{name} is not a scratch device, and this load destroys data");
    let direct = OFlags::DIRECT.bits().cast_signed();
    let device = File::options().read(true).write(writes).custom_flags(direct).open(&args.device)?;
    if let Some(count) = args.query {
        let mut requests = Requests::new(device, args.shape)?;
        let start = Instant::now();
        (0..count).try_for_each(|_| requests.issue())?;
        return Ok(print_millis(start.elapsed())?);
    }
    let report: Report = if args.latencies { print_millis } else { |_| Ok(()) };
    let generator = Generator::start_reporting(device, args.shape, |_| {}, report)?;
    for line in io::stdin().lines() {
        generator.completed()?;
        generator.set_rate(line?.parse().context("expected a rate")?);
    }
    Ok(())
}

/// Tells an `iorm-demo load` the requests a second to ask for.
pub fn set_rate(load: &mut Process, rate: f64) -> Result<()> {
    let input = load.stdin.as_mut().context("a load has no input")?;
    input.write_all(format!("{rate}\n").as_bytes()).context("a load has ended")
}

/// Is told how long each request took.
type Report = fn(Duration) -> io::Result<()>;

fn print_millis(time: Duration) -> io::Result<()> {
    writeln!(io::stdout(), "{:.3}", time.as_secs_f64() * 1e3)
}

/// Random requests on a file, one at a time.
#[derive(Clone)]
struct Requests {
    file: Arc<File>,
    blocks: u64,
    shape: Shape,
    memory: Vec<u8>,
}

impl Requests {
    fn new(mut file: File, shape: Shape) -> Result<Self> {
        let size = file.seek(SeekFrom::End(0))?;
        let blocks = size.checked_div(shape.block.into()).filter(|&blocks| blocks > 0).context("no block fits")?;
        Ok(Self { file: Arc::new(file), blocks, shape, memory: vec![0x5a; shape.block as usize + ALIGNMENT] })
    }

    fn issue(&mut self) -> io::Result<()> {
        let skip = self.memory.as_ptr().align_offset(ALIGNMENT);
        let buffer = &mut self.memory[skip..][..self.shape.block as usize];
        let offset = rand::random_range(0..self.blocks) * u64::from(self.shape.block);
        if rand::random_range(0..100) < self.shape.reads {
            self.file.read_exact_at(buffer, offset)
        } else {
            self.file.write_all_at(buffer, offset)
        }
    }
}

/// Threads that do random I/O at a rate that can change. They last as long as the process.
#[derive(Debug, Default)]
pub struct Generator {
    /// The time between two requests and the time of the next; `None` at a rate of zero.
    schedule: Mutex<Option<(Duration, Instant)>>,
    changed: Condvar,
    completed: AtomicU64,
    failure: OnceLock<io::Error>,
}

impl Generator {
    /// Starts at a rate of zero. `admit` is called with the size of each request, before it is issued.
    pub fn start(file: File, shape: Shape, admit: impl Fn(u64) + Clone + Send + 'static) -> Result<Arc<Self>> {
        Self::start_reporting(file, shape, admit, |_| Ok(()))
    }

    fn start_reporting(
        file: File,
        shape: Shape,
        admit: impl Fn(u64) + Clone + Send + 'static,
        report: Report,
    ) -> Result<Arc<Self>> {
        let (generator, requests) = (Arc::new(Self::default()), Requests::new(file, shape)?);
        for _ in 0..shape.depth {
            let (generator, requests, admit) = (generator.clone(), requests.clone(), admit.clone());
            thread::Builder::new().spawn(move || {
                let Err(error) = generator.issue(requests, admit, report);
                generator.failure.get_or_init(|| error);
            })?;
        }
        Ok(generator)
    }

    /// Sets the requests a second that it asks for.
    pub fn set_rate(&self, rate: f64) {
        let gap = Duration::try_from_secs_f64(rate.recip()).ok().filter(|gap| gap.as_secs() < 3600);
        *self.schedule.lock() = gap.map(|gap| (gap, Instant::now()));
        self.changed.notify_all();
    }

    /// The requests completed so far, unless one has failed.
    pub fn completed(&self) -> Result<u64> {
        match self.failure.get() {
            Some(error) => Err(anyhow!("the demo's load failed: {error}")),
            None => Ok(self.completed.load(Ordering::Relaxed)),
        }
    }

    fn issue(&self, mut requests: Requests, admit: impl Fn(u64), report: Report) -> io::Result<Infallible> {
        loop {
            self.wait_for_turn();
            admit(requests.shape.block.into());
            let start = Instant::now();
            requests.issue()?;
            report(start.elapsed())?;
            self.completed.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn wait_for_turn(&self) {
        /// Lateness up to this is made up for, so that a short stall does not lower the rate.
        const CATCH_UP: Duration = Duration::from_millis(200);
        let mut schedule = self.schedule.lock();
        loop {
            let now = Instant::now();
            match *schedule {
                Some((gap, next)) if next <= now => {
                    *schedule = Some((gap, (next + gap).max(now.checked_sub(CATCH_UP).unwrap_or(now))));
                    return;
                }
                Some((_, next)) => drop(self.changed.wait_until(&mut schedule, next)),
                None => self.changed.wait(&mut schedule),
            }
        }
    }
}
