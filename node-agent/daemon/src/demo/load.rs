//! The demo's load generator. On cgroups it runs as a process a volume, since v2 cannot tell threads' I/O apart.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use iorm_linux::scratch::LoopDevice;
use parking_lot::{Condvar, Mutex};
use rustix::fs::OFlags;

const ALIGNMENT: usize = 4096;

/// The flags of the hidden `iorm-agent demo-load`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A scratch loop device. Any other device is refused.
    device: PathBuf,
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
    ensure!(LoopDevice::is_scratch(&args.device), "{name} is not a scratch device, and this load destroys data");
    let direct = OFlags::DIRECT.bits().cast_signed();
    let device = File::options().read(true).write(true).custom_flags(direct).open(&args.device)?;
    let generator = Generator::start(device, args.shape, |_| {})?;
    for line in io::stdin().lines() {
        generator.completed()?;
        generator.set_rate(line?.parse().context("expected a rate")?);
    }
    Ok(())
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
    pub fn start(mut file: File, shape: Shape, admit: impl Fn(u64) + Clone + Send + 'static) -> Result<Arc<Self>> {
        let size = file.seek(SeekFrom::End(0))?;
        let blocks = size.checked_div(shape.block.into()).filter(|&blocks| blocks > 0).context("no block fits")?;
        let (generator, file) = (Arc::new(Self::default()), Arc::new(file));
        for _ in 0..shape.depth {
            let (generator, file, admit) = (generator.clone(), file.clone(), admit.clone());
            thread::Builder::new().spawn(move || {
                let Err(error) = generator.issue(&file, blocks, shape, admit);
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

    fn issue(&self, file: &File, blocks: u64, shape: Shape, admit: impl Fn(u64)) -> io::Result<Infallible> {
        let mut memory = vec![0x5a_u8; shape.block as usize + ALIGNMENT];
        let skip = memory.as_ptr().align_offset(ALIGNMENT);
        let buffer = &mut memory[skip..][..shape.block as usize];
        loop {
            self.wait_for_turn();
            admit(shape.block.into());
            let offset = rand::random_range(0..blocks) * u64::from(shape.block);
            if rand::random_range(0..100) < shape.reads {
                file.read_exact_at(buffer, offset)?;
            } else {
                file.write_all_at(buffer, offset)?;
            }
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
