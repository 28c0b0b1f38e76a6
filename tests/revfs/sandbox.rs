//! A scratch directory in which to run shell scripts, with `revfs` on the path.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

const TIME_LIMIT: Duration = Duration::from_secs(120);

/// Dropping it unmounts all that is mounted in it, which also ends the daemons.
pub struct Sandbox {
    dir: TempDir,
}

pub struct Outcome {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

/// The process that serves a repository's mounts.
#[derive(Clone, Copy)]
pub struct Daemon(pub Pid);

impl Daemon {
    pub fn kill(self) {
        kill(self.0, Signal::SIGKILL).unwrap();
    }
}

/// How much of something to do: `usual`, unless `scripts/torture` asks for another amount.
pub fn count(name: &str, usual: u64) -> u64 {
    std::env::var(format!("REVFS_TEST_{name}")).map_or(usual, |count| count.parse().unwrap())
}

/// Gives this thread, and the threads and processes that it starts, mounts of their own. A test
/// that copied a shared namespace would keep the mounts of all the others alive.
fn isolate_mounts() {
    thread_local!(static ISOLATED: () = {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        let none = None::<&str>;
        mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
    });
    ISOLATED.with(|()| {});
}

impl Sandbox {
    pub fn new() -> Self {
        assert!(Path::new("/dev/fuse").exists(), "the tests need /dev/fuse");
        assert!(nix::unistd::geteuid().is_root(), "the tests need root; run scripts/test");
        isolate_mounts();
        let dir = tempfile::Builder::new().prefix("revfs-test-").tempdir().unwrap();
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
        Self { dir }
    }

    /// A sandbox with the new repository `repo` mounted at `mnt`.
    pub fn mounted() -> Self {
        let sandbox = Self::new();
        sandbox.sh("revfs mount --init repo mnt");
        sandbox
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(relative)
    }

    /// A command in the sandbox's environment: UTC, a fixed author, and `REVFS_REPO` set to `repo`.
    pub fn command(&self, program: &str) -> Command {
        let revfs = std::env::var_os("REVFS_TEST_BINARY");
        let revfs = PathBuf::from(revfs.unwrap_or(env!("CARGO_BIN_EXE_revfs").into()));
        let programs = revfs.parent().unwrap();
        let mut command = Command::new(program);
        command.current_dir(self.dir.path()).env_clear().stdin(Stdio::null());
        command.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
        command.env("HOME", self.dir.path()).env("REVFS_REPO", self.path("repo"));
        command.envs([("TZ", "UTC"), ("LC_ALL", "C"), ("REVFS_AUTHOR", "Test <test@example.org>")]);
        command
    }

    /// Runs a bash script, which stops at the first command that fails.
    pub fn run(&self, script: &str) -> Outcome {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let mut bash = self.command("bash");
        let traced = format!("trap 'echo \"failed: $BASH_COMMAND\" >&2' ERR\n{script}");
        bash.args(["-euo", "pipefail", "-c", &traced]);
        bash.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let (mut child, start) = (bash.spawn().unwrap(), Instant::now());
        let read = |path: &Path| String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned();
        while child.try_wait().unwrap().is_none() && start.elapsed() < TIME_LIMIT {
            std::thread::sleep((start.elapsed() / 10).min(Duration::from_millis(50)));
        }
        if child.try_wait().unwrap().is_none() {
            // Forcing the mounts off frees whatever is stuck in them.
            self.unmount_all();
            child.kill().unwrap();
        }
        let status = child.wait().unwrap().code();
        let (stdout, stderr) = (read(stdout.path()), read(stderr.path()));
        assert!(start.elapsed() < TIME_LIMIT, "timed out: {script}\n{stdout}{stderr}");
        Outcome { status: status.unwrap_or(-1), stdout, stderr }
    }

    /// The output of a script that must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let Outcome { status, stdout, stderr } = self.run(script);
        let log = fs::read_to_string(self.path("repo/daemon.log")).unwrap_or_default();
        assert_eq!(status, 0, "{script}\n--- stdout\n{stdout}--- stderr\n{stderr}--- log\n{log}");
        stdout
    }

    /// Asserts that a script fails with `status`, and says `complaint` on standard error.
    #[track_caller]
    pub fn refuses(&self, script: &str, status: i32, complaint: &str) {
        let outcome = self.run(script);
        let said = outcome.stderr.lines().filter(|line| !line.starts_with("failed: "));
        let said = said.collect::<Vec<_>>().join("\n");
        assert!(said.contains(complaint), "{script}\nexpected {complaint:?} in:\n{said}");
        assert_eq!(outcome.status, status, "{script}\n{said}");
    }

    /// The daemon of `repo`, which must be mounted.
    pub fn daemon(&self) -> Daemon {
        let status: serde_json::Value =
            serde_json::from_str(&self.sh("revfs status --json")).unwrap();
        Daemon(Pid::from_raw(status["daemon_pid"].as_i64().unwrap() as i32))
    }

    /// Runs a command that unmounts, after this process has had files open in the mount. A child
    /// that another test is starting holds copies of them for a moment.
    #[track_caller]
    pub fn unmount(&self, command: &str) {
        let is_busy = |said: &str| said.contains("in use") || said.contains("busy");
        let mut tries = (0..200).map(|_| self.run(command));
        let outcome = tries.find(|outcome| !is_busy(&outcome.stderr)).expect("it stayed busy");
        assert_eq!(outcome.status, 0, "{command}\n{}", outcome.stderr);
    }

    fn unmount_all(&self) {
        let mounts = fs::read_to_string("/proc/thread-self/mounts").unwrap();
        let points = mounts.lines().rev().filter_map(|line| line.split(' ').nth(1));
        for point in points.map(|point| PathBuf::from(point.replace("\\040", " "))) {
            if point.starts_with(self.dir.path()) {
                _ = umount2(&point, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH);
            }
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.unmount_all();
        // Each daemon holds its repository's lock until it has ended.
        let start = Instant::now();
        for entry in fs::read_dir(self.dir.path()).into_iter().flatten().flatten() {
            let Ok(lock) = File::open(entry.path().join("lock")) else { continue };
            while lock.try_lock().is_err() && start.elapsed() < Duration::from_secs(20) {
                std::thread::sleep(Duration::from_millis(5));
            }
        }
    }
}
