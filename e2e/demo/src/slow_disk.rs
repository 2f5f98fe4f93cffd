//! A disk that serves one request at a time and takes 2 ms for each, on any kernel that has FUSE and loop devices.
//!
//! It is a loop device over one FUSE file in memory. The server is a process of its own, because a process that
//! waits for a file that it serves itself cannot be killed.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use iorm_scratch::{Cgroup, Process};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};

const SERVICE_TIME: Duration = Duration::from_millis(2);
const MOST_WRITTEN: u32 = 128 << 10;
const REQUEST_HEADER: usize = 40;

const FORGET: u32 = 2;
const GETATTR: u32 = 3;
const SETATTR: u32 = 4;
const OPEN: u32 = 14;
const READ: u32 = 15;
const WRITE: u32 = 16;
const RELEASE: u32 = 18;
const FSYNC: u32 = 20;
const FLUSH: u32 = 25;
const INIT: u32 = 26;
const INTERRUPT: u32 = 36;
const BATCH_FORGET: u32 = 42;
const BIG_WRITES: u32 = 1 << 5;
/// Without it each cgroup would have one request waiting at most, and no tenant could fill the queue.
const ASYNC_DIO: u32 = 1 << 15;

/// The flags of the hidden `iorm-demo slow-disk`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A private folder, in which the file is mounted for a moment.
    folder: PathBuf,
    /// The disk's size. Only what is written takes memory.
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=4096))]
    mib: u16,
}

/// A slow disk, which goes when this is dropped.
pub struct SlowDisk {
    pub path: PathBuf,
    pub device: File,
    _server: Process,
}

impl SlowDisk {
    /// Starts the server in a cgroup.
    pub fn start(folder: &Path, cgroup: &Cgroup) -> Result<Self> {
        let mut command = super::agents::program("iorm-demo")?;
        command.arg("slow-disk").arg(folder);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut server = cgroup.spawn(command)?;
        let mut line = String::new();
        BufReader::new(server.stdout.take().context("the server has no output")?).read_line(&mut line)?;
        if line.is_empty() {
            let errors = server.stderr.take().map(io::read_to_string).transpose()?.unwrap_or_default();
            return Err(anyhow!("{}", errors.trim()));
        }
        let path = PathBuf::from(line.trim());
        let device = File::open(&path)?;
        drop(server.stdin.take());
        Ok(Self { path, device, _server: server })
    }
}

/// Prints the device's path, and serves it. The caller opens the device and then ends this program's input. From then
/// on the device, and this program, go when the device's last user closes it.
pub fn run(args: &Args) -> Result<()> {
    let channel = File::options().read(true).write(true).open("/dev/fuse").context("cannot open /dev/fuse")?;
    let point = tempfile::NamedTempFile::new_in(&args.folder)?.into_temp_path();
    let options = CString::new(format!("fd={},rootmode=100600,user_id=0,group_id=0", channel.as_raw_fd()))?;
    mount("iorm-slow-disk", &*point, "fuse", MountFlags::NOSUID | MountFlags::NODEV, options.as_c_str())
        .context("cannot mount a FUSE file")?;
    let data = vec![0; usize::from(args.mib) << 20];
    let server = thread::spawn(move || serve(channel, data));

    // The loop driver of Linux 6.12 and earlier takes the size that the kernel has cached, which is zero until asked.
    let size = point.metadata().context("cannot read the FUSE file's size");
    let attached = size.and_then(|_| losetup(&["--find", "--show", "--direct-io=on"], &point));
    unmount(&*point, UnmountFlags::DETACH)?;
    drop(point);
    let device = attached?;
    let handed_over = writeln!(io::stdout(), "{device}").and_then(|()| io::copy(&mut io::stdin(), &mut io::sink()));
    losetup(&["--detach"], Path::new(&device))?;
    handed_over?;
    Ok(server.join().map_err(|_| anyhow!("the server panicked"))??)
}

fn losetup(flags: &[&str], path: &Path) -> Result<String> {
    let output = Command::new("losetup").args(flags).arg(path).output().context("cannot run losetup")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

fn serve(mut channel: File, mut data: Vec<u8>) -> io::Result<()> {
    let mut buffer = vec![0; MOST_WRITTEN as usize + 4096];
    loop {
        let request = match channel.read(&mut buffer) {
            Ok(length) => &buffer[..length],
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NODEV) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => return Err(error),
        };
        let (header, body) = request.split_at_checked(REQUEST_HEADER).ok_or(io::ErrorKind::InvalidData)?;
        let operation = u32::from_ne_bytes(field(header, 4)?);
        if [FORGET, BATCH_FORGET, INTERRUPT].contains(&operation) {
            continue;
        }
        let (error, answer) = match answer(operation, body, &mut data) {
            Ok(answer) => (0, answer),
            Err(error) => (-error.raw_os_error(), Vec::new()),
        };
        let length = u32::try_from(16 + answer.len()).map_err(io::Error::other)?;
        // This fails only if the kernel no longer waits for the answer.
        let _ = channel.write(&[&length.to_ne_bytes(), &error.to_ne_bytes(), &header[8..16], &answer].concat());
    }
}

fn answer(operation: u32, body: &[u8], data: &mut [u8]) -> Result<Vec<u8>, Errno> {
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_ne_bytes()).collect::<Vec<_>>();
    match operation {
        // The version, no read-ahead, the flags, 256 for both limits on waiting requests, and the largest write.
        INIT => Ok(words(&[7, 22, 0, BIG_WRITES | ASYNC_DIO, 256 << 16 | 256, MOST_WRITTEN])),
        GETATTR | SETATTR => {
            // How long this holds, the inode, the size, and no blocks or times; then the mode and one link.
            let wide = [u32::MAX.into(), 0, 1, data.len() as u64, 0, 0, 0, 0].map(u64::to_ne_bytes).concat();
            Ok([wide, words(&[0, 0, 0, 0o100_600, 1, 0, 0, 0, 0, 0])].concat())
        }
        OPEN => Ok(words(&[0; 4])),
        READ | WRITE => {
            let offset = usize::try_from(u64::from_ne_bytes(field(body, 8)?)).map_err(|_| Errno::INVAL)?;
            let size = u32::from_ne_bytes(field(body, 16)?);
            let blocks = data.get_mut(offset..).and_then(|rest| rest.get_mut(..size as usize)).ok_or(Errno::INVAL)?;
            thread::sleep(SERVICE_TIME);
            if operation == READ {
                return Ok(blocks.to_vec());
            }
            blocks.copy_from_slice(body.get(40..40 + blocks.len()).ok_or(Errno::INVAL)?);
            Ok(words(&[size, 0]))
        }
        RELEASE | FSYNC | FLUSH => Ok(Vec::new()),
        _ => Err(Errno::NOSYS),
    }
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Result<[u8; N], Errno> {
    bytes.get(offset..).and_then(|rest| rest.first_chunk()).copied().ok_or(Errno::INVAL)
}
