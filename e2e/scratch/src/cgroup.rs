//! Throwaway cgroups, and the processes in them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::{Deref, DerefMut};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use super::{Error, failed_to};

const V1_LIMIT_FILES: [&str; 4] = [
    "blkio.throttle.read_bps_device",
    "blkio.throttle.read_iops_device",
    "blkio.throttle.write_bps_device",
    "blkio.throttle.write_iops_device",
];
const POLL: Duration = Duration::from_millis(5);
const GIVE_UP: Duration = Duration::from_secs(10);

/// A cgroup of the I/O hierarchy, v1 or v2. Dropping it kills its processes and removes it.
#[derive(Debug)]
pub struct Cgroup {
    path: PathBuf,
    name: String,
    v2: bool,
}

impl Cgroup {
    /// Makes a cgroup beneath the caller's own, so that the caller's limits still bind it.
    ///
    /// On v2 a cgroup with processes cannot hand controllers down, so the nearest ancestor that does is used.
    pub(super) fn beneath_caller(mount: &Path, name: &str) -> Result<Self, Error> {
        let v2 = mount.join("cgroup.controllers").exists();
        let root = if v2 { mount.to_owned() } else { mount.join("blkio") };
        let table = fs::read_to_string("/proc/self/cgroup").map_err(failed_to("read /proc/self/cgroup"))?;
        let suits = |parent: &&Path| {
            let folder = root.join(parent);
            if v2 {
                lists(&folder.join("cgroup.subtree_control"), "io")
            } else {
                folder.join(V1_LIMIT_FILES[0]).exists()
            }
        };
        let parent = Path::new(own_cgroup(&table, v2)).ancestors().find(suits).ok_or_else(|| {
            let fix = if v2 {
                format!(
                    "the io controller is off; enable it with: echo +io > {}/cgroup.subtree_control",
                    root.display()
                )
            } else {
                format!("{} holds neither cgroup v2 nor a blkio hierarchy with throttling", mount.display())
            };
            failed_to("find an I/O controller")(io::Error::other(fix))
        })?;
        Self::create(root.join(parent).join(name), format!("/{}", parent.join(name).display()), v2)
    }

    fn create(path: PathBuf, name: String, v2: bool) -> Result<Self, Error> {
        fs::create_dir(&path).map_err(failed_to(format!("create the cgroup {}", path.display())))?;
        Ok(Self { path, name, v2 })
    }

    /// Makes a child. On v2 this cgroup can hold no process from then on.
    pub fn child(&self, name: &str) -> Result<Self, Error> {
        // Writeback is attributed to a cgroup only with both.
        for controller in ["io", "memory"] {
            let control = self.path.join("cgroup.subtree_control");
            if lists(&self.path.join("cgroup.controllers"), controller) && !lists(&control, controller) {
                fs::write(&control, format!("+{controller}"))
                    .map_err(failed_to(format!("enable {controller} in {}", control.display())))?;
            }
        }
        Self::create(self.path.join(name), format!("{}/{name}", self.name), self.v2)
    }

    /// Its folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Its path below the hierarchy's root, as a VolumeBinding names it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether it is of cgroup v2.
    pub fn is_v2(&self) -> bool {
        self.v2
    }

    /// Its limits as the kernel prints them, one rule a line, each after the name of its file.
    pub fn rules(&self) -> Vec<String> {
        rules(&self.path).into_iter().map(|(file, rule)| format!("{file} {rule}")).collect()
    }

    /// Removes all its limits.
    pub fn lift(&self) {
        lift(&self.path);
    }

    /// Starts a command that is in this cgroup from its first instruction, and in a process group of its own.
    #[allow(unsafe_code)]
    pub fn spawn(&self, mut command: Command) -> Result<Process, Error> {
        let action = format!("start {} in {}", command.get_program().display(), self.path.display());
        let mut procs = File::options().write(true).open(self.path.join("cgroup.procs")).map_err(failed_to(&action))?;
        // SAFETY: the closure makes one `write` system call, and neither allocates nor locks.
        unsafe { command.pre_exec(move || procs.write_all(b"0")) };
        let child = command.process_group(0).spawn().map_err(failed_to(action))?;
        Ok(Process { child, cgroup: self.path.clone() })
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let start = Instant::now();
        while !remove_tree(&self.path) && start.elapsed() < GIVE_UP {
            sleep(POLL);
        }
    }
}

/// A child process that is killed when dropped, even if its I/O is throttled.
#[derive(Debug)]
pub struct Process {
    child: Child,
    cgroup: PathBuf,
}

impl Process {
    /// Sends a signal, unless the process has ended.
    pub fn signal(&mut self, signal: Signal) {
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process(Pid::from_child(&self.child), signal);
        }
    }
}

impl Deref for Process {
    type Target = Child;

    fn deref(&self) -> &Child {
        &self.child
    }
}

impl DerefMut for Process {
    fn deref_mut(&mut self) -> &mut Child {
        &mut self.child
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        const GRACE: Duration = Duration::from_millis(250);
        self.signal(Signal::KILL);
        let start = Instant::now();
        while matches!(self.child.try_wait(), Ok(None)) && start.elapsed() < GIVE_UP {
            // It cannot exit until its queued I/O is through. On v2 the limit may be an ancestor's, and that is
            // left alone: the process is then reaped when the ancestor goes.
            if start.elapsed() > GRACE {
                lift(&self.cgroup);
            }
            sleep(POLL);
        }
    }
}

/// The caller's cgroup in `/proc/self/cgroup`, without the leading slash.
fn own_cgroup(table: &str, v2: bool) -> &str {
    let wanted = if v2 { "" } else { "blkio" };
    let path = table.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        controllers.split(',').any(|controller| controller == wanted).then_some(path)
    });
    path.filter(|path| !path.starts_with("/..")).unwrap_or_default().trim_start_matches('/')
}

fn lists(file: &Path, word: &str) -> bool {
    fs::read_to_string(file).is_ok_and(|text| text.split_whitespace().any(|listed| listed == word))
}

fn rules(cgroup: &Path) -> Vec<(&'static str, String)> {
    let mut rules = Vec::new();
    for file in V1_LIMIT_FILES.into_iter().chain(["io.max"]) {
        let text = fs::read_to_string(cgroup.join(file)).unwrap_or_default();
        rules.extend(text.lines().map(|rule| (file, rule.to_owned())));
    }
    rules
}

fn lift(cgroup: &Path) {
    for (file, rule) in rules(cgroup) {
        let device = rule.split(' ').next().unwrap_or_default();
        let unlimited = if file == "io.max" { "rbps=max wbps=max riops=max wiops=max" } else { "0" };
        let _ = fs::write(cgroup.join(file), format!("{device} {unlimited}"));
    }
}

/// One attempt to empty and remove a cgroup and its descendants. Returns whether it is gone.
fn remove_tree(cgroup: &Path) -> bool {
    // First, since dirty data goes on draining under the limit of a cgroup that is gone.
    lift(cgroup);
    if fs::remove_dir(cgroup).is_ok() || !cgroup.exists() {
        return true;
    }
    let procs = fs::read_to_string(cgroup.join("cgroup.procs")).unwrap_or_default();
    for pid in procs.lines().filter_map(|pid| Pid::from_raw(pid.parse().ok()?)) {
        let _ = kill_process(pid, Signal::KILL);
    }
    for child in fs::read_dir(cgroup).into_iter().flatten().flatten().filter(|entry| entry.path().is_dir()) {
        remove_tree(&child.path());
    }
    false
}

#[cfg(test)]
mod tests {
    use super::own_cgroup;

    #[test]
    fn finds_the_callers_cgroup_in_either_hierarchy() {
        let table = "7:cpu,blkio:/ci/job:1\n4:memory:/other\n0::/user.slice/session-2.scope\n";
        assert_eq!(own_cgroup(table, false), "ci/job:1");
        assert_eq!(own_cgroup(table, true), "user.slice/session-2.scope");
        assert_eq!(own_cgroup("0::/../outside\n", true), "");
    }
}
