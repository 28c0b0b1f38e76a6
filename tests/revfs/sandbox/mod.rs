//! A scratch directory in which to run bash scripts, with `revfs` on the path.
//!
//! No step of a script can fail unseen. A failure in any function, subshell or substitution fails
//! the test, and `lint` refuses the forms that bash cannot report. `prelude.sh` has their stand-ins:
//!
//! | Refused                                        | Write                            |
//! |------------------------------------------------|----------------------------------|
//! | `a && b`                                       | `a; b`                           |
//! | `! a`, `a \|\| true`, `if a; then`             | `exits 1 a`, `exits 0,1 a`       |
//! | `until a; do`                                  | `eventually a`                   |
//! | `test $(a) = $(b)`, `diff <(a) <(b)`           | `same "$(a)" "$(b)"`             |
//! | `a &`, `wait`                                  | `background a`, `finish $!`      |
//! | `sh -c`, `su`                                  | [`Sandbox::through`]             |
//!
//! To check what several commands print, use [`Sandbox::transcript`].

mod lint;
mod scratch;
mod shell;
mod tests;
mod transcript;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use self::scratch::Scratch;
use self::shell::Step;

/// Clones share the directory. Dropping the last unmounts all that is mounted in it.
#[derive(Clone)]
pub struct Sandbox {
    scratch: Arc<Scratch>,
    /// Runs before each script.
    definitions: String,
    /// The command that starts bash, ending in `bash`.
    launcher: Vec<String>,
}

/// What the last command of a script did.
#[must_use]
pub struct Outcome {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

/// The process that serves a repository's mounts, and the one that replaces it when it dies.
#[derive(Clone, Copy)]
pub struct Daemon {
    pub pid: Pid,
    pub keeper: Pid,
}

impl Daemon {
    /// Leaves the mounts dead.
    pub fn kill_with_keeper(self) {
        // Either would act on the other's death, if it had the time.
        kill(self.keeper, Signal::SIGSTOP).unwrap();
        kill(self.pid, Signal::SIGKILL).unwrap();
        kill(self.keeper, Signal::SIGKILL).unwrap();
    }
}

/// How much of something to do: `usual`, unless `scripts/torture` asks for another amount.
pub fn count(name: &str, usual: u64) -> u64 {
    std::env::var(format!("REVFS_TEST_{name}")).map_or(usual, |count| count.parse().unwrap())
}

impl Sandbox {
    pub fn new() -> Self {
        Self {
            scratch: Arc::new(Scratch::new()),
            definitions: String::new(),
            launcher: vec!["bash".to_owned()],
        }
    }

    /// A sandbox with the new repository `repo` mounted at `mnt`.
    pub fn mounted() -> Self {
        let sandbox = Self::new();
        sandbox.sh("revfs mount --init repo mnt");
        sandbox
    }

    /// The same directory, where each script starts with these functions and variables.
    #[must_use]
    pub fn with(&self, definitions: &str) -> Self {
        Self { definitions: format!("{}{definitions}\n", self.definitions), ..self.clone() }
    }

    /// The same directory, where bash is started by a command such as `chroot root`.
    #[must_use]
    pub fn through(&self, launcher: &[&str]) -> Self {
        let mut launcher: Vec<String> = launcher.iter().map(|word| (*word).to_owned()).collect();
        launcher.extend_from_slice(&self.launcher);
        Self { launcher, ..self.clone() }
    }

    /// The same directory, where scripts run with this user and group, and no others.
    #[must_use]
    pub fn as_user(&self, user: &str, group: &str) -> Self {
        self.through(&["setpriv", "--reuid", user, "--regid", group, "--clear-groups"])
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.scratch.path().join(relative)
    }

    /// A command in the sandbox's environment: UTC, a fixed author, and `REVFS_REPO` set to `repo`.
    pub fn command(&self, program: &str) -> Command {
        let revfs = std::env::var_os("REVFS_TEST_BINARY");
        let revfs = PathBuf::from(revfs.unwrap_or(env!("CARGO_BIN_EXE_revfs").into()));
        let programs = revfs.parent().unwrap();
        let mut command = Command::new(program);
        command.current_dir(self.scratch.path()).env_clear().stdin(Stdio::null());
        command.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
        command.env("HOME", self.scratch.path()).env("REVFS_REPO", self.path("repo"));
        command.envs([("TZ", "UTC"), ("LC_ALL", "C"), ("REVFS_AUTHOR", "Test <test@example.org>")]);
        command
    }

    /// The output of a script that must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let step = self.steps(&[script]).remove(0);
        self.assert_succeeded(&step);
        step.stdout
    }

    /// The JSON that a script prints.
    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.sh(script)).unwrap()
    }

    /// Runs the commands of a [`transcript`] in one shell. Each must succeed, and print on standard
    /// output what stands below it. Returns what each printed, for a closer look at a `…`.
    #[track_caller]
    pub fn transcript(&self, transcript: &str) -> Vec<String> {
        let exchanges = transcript::parse(transcript);
        let commands: Vec<&str> = exchanges.iter().map(|it| it.command.as_str()).collect();
        let steps = self.steps(&commands);
        for (number, (exchange, step)) in (1..).zip(exchanges.iter().zip(&steps)) {
            self.assert_succeeded(step);
            let Step { command, stdout, stderr, .. } = step;
            assert!(
                exchange.accepts(stdout),
                "command {number} of the transcript printed something else\n$ {command}\n\
                 --- expected\n{}--- actual\n{stdout}--- stderr\n{stderr}",
                exchange.expected
            );
        }
        steps.into_iter().map(|step| step.stdout).collect()
    }

    /// Runs a script in which the last command or pipeline may fail, and nothing else.
    #[track_caller]
    pub fn run(&self, script: &str) -> Outcome {
        let (before, last) = match lint::split_last(script) {
            Ok(parts) => parts,
            Err(refusal) => panic!("{refusal}:\n{script}"),
        };
        let mut steps = self.steps(&[before, last]);
        self.assert_succeeded(&steps[0]);
        let last = steps.remove(1);
        assert!(last.inner_failures.is_empty(), "{}", last.describe_failure());
        let status = last.stop.map_or(0, |stop| stop.status);
        Outcome { status, stdout: last.stdout, stderr: last.stderr }
    }

    /// Asserts that a script's last command ends with `status`, and has `complaint` on standard error.
    #[track_caller]
    pub fn refuses(&self, script: &str, status: i32, complaint: &str) {
        let outcome = self.run(script);
        let said = outcome.stderr;
        assert!(said.contains(complaint), "{script}\nexpected {complaint:?} in:\n{said}");
        assert_eq!(outcome.status, status, "{script}\n{said}");
    }

    /// Asserts that a script's last command succeeds, and has `warning` on standard error.
    #[track_caller]
    pub fn warns(&self, script: &str, warning: &str) {
        self.refuses(script, 0, warning);
    }

    /// Runs a script again and again, until its last command succeeds too.
    #[track_caller]
    pub fn eventually(&self, script: &str) {
        let start = Instant::now();
        loop {
            let Outcome { status, stdout, stderr } = self.run(script);
            if status == 0 {
                return;
            }
            assert!(start.elapsed() < shell::time_limit(), "timed out: {script}\n{stdout}{stderr}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// The daemon of `repo`, which must be mounted.
    pub fn daemon(&self) -> Daemon {
        let status = self.json("revfs status --json");
        let pid = |field: &str| Pid::from_raw(status[field].as_i64().unwrap() as i32);
        Daemon { pid: pid("daemon_pid"), keeper: pid("keeper_pid") }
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

    /// One step for each command, up to the one that ends the shell.
    #[track_caller]
    fn steps(&self, commands: &[&str]) -> Vec<Step> {
        let mut bash = self.command(&self.launcher[0]);
        bash.args(&self.launcher[1..]);
        let commands = [&[self.definitions.as_str()], commands].concat();
        let mut steps = shell::run(bash, &commands, || self.scratch.unmount_all());
        self.assert_succeeded(&steps.remove(0));
        steps
    }

    #[track_caller]
    fn assert_succeeded(&self, step: &Step) {
        if step.has_failed() {
            // There is no log unless `repo` has been mounted.
            let log = fs::read_to_string(self.path("repo/daemon.log")).unwrap_or_default();
            panic!("{}--- log\n{log}", step.describe_failure());
        }
    }
}
