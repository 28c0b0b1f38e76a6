//! Runs steps in one bash, and says of each what it printed and what failed in it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

use super::lint;

const PRELUDE: &str = include_str!("prelude.sh");
/// Written to both outputs and to the ledger after each step.
const END_OF_STEP: &str = "\x1e(end of step)\x1e";

/// For one script.
pub fn time_limit() -> Duration {
    Duration::from_secs(super::count("SCRIPT_SECONDS", 120))
}

/// What one step did.
pub struct Step {
    pub command: String,
    pub stdout: String,
    pub stderr: String,
    /// Why the shell ended in this step, if it did.
    pub stop: Option<Stop>,
    /// Failures whose status is not the step's own: in functions, subshells, substitutions and jobs.
    pub inner_failures: Vec<String>,
}

pub struct Stop {
    /// -1 for a signal.
    pub status: i32,
    pub reason: String,
}

impl Step {
    pub fn has_failed(&self) -> bool {
        self.stop.is_some() || !self.inner_failures.is_empty()
    }

    pub fn describe_failure(&self) -> String {
        let mut reasons = self.inner_failures.clone();
        if let Some(stop) = &self.stop {
            reasons.push(stop.reason.clone());
        }
        let Self { command, stdout, stderr, .. } = self;
        let reasons = reasons.join("\n");
        format!("{reasons}\n--- in\n{command}\n--- stdout\n{stdout}--- stderr\n{stderr}")
    }
}

/// Runs `commands` in `bash`, up to the one that ends the shell. If time runs out, `unblock` must
/// free whatever the shell waits for.
#[track_caller]
pub fn run(mut bash: Command, commands: &[&str], unblock: impl FnOnce()) -> Vec<Step> {
    let mut script = PRELUDE.to_owned();
    for command in commands {
        if let Err(refusal) = lint::check(command) {
            panic!("{refusal}:\n{command}");
        }
        script += &format!("{command}\n_end_step '{END_OF_STEP}'\n");
    }
    let ledger = Capture::new();
    let stdout = Capture::new();
    let stderr = Capture::new();
    bash.args(["-c", &script]).stdin(ledger.open()).stdout(stdout.open()).stderr(stderr.open());
    let mut child = bash.spawn().unwrap();
    let is_in_time = ends_in_time(&mut child);
    if !is_in_time {
        unblock();
        child.kill().unwrap();
    }
    let status = child.wait().unwrap().code().unwrap_or(-1);

    let mut steps = Vec::new();
    let mut jobs = BTreeMap::new();
    let ledgers = ledger.by_step();
    let mut stdouts = stdout.by_step().into_iter();
    let mut stderrs = stderr.by_step().into_iter();
    for (index, (command, ledger)) in commands.iter().zip(&ledgers).enumerate() {
        let is_unfinished = index + 1 == ledgers.len();
        let mut step = Step {
            command: (*command).to_owned(),
            stdout: stdouts.next().unwrap(),
            stderr: stderrs.next().unwrap(),
            stop: is_unfinished
                .then(|| Stop { status, reason: format!("the shell ended with status {status}") }),
            inner_failures: Vec::new(),
        };
        read_ledger(ledger, &mut step, &mut jobs);
        steps.push(step);
    }
    let last = steps.last_mut().unwrap();
    // A job may write after the last step has ended.
    if let Some(ledger) = ledgers.get(commands.len()) {
        read_ledger(ledger, last, &mut jobs);
    }
    for job in jobs.values() {
        last.inner_failures.push(format!("the job `{job}` was never finished"));
    }
    assert!(is_in_time, "timed out: {}", last.describe_failure());
    steps
}

/// `jobs` has the command of each job that is started and not finished, by its process id.
fn read_ledger(ledger: &str, step: &mut Step, jobs: &mut BTreeMap<String, String>) {
    for record in ledger.split_terminator('\0') {
        let (kind, text) = record.split_once(' ').unwrap();
        match (kind, &mut step.stop) {
            ("started", _) => {
                let (pid, command) = text.split_once(' ').unwrap();
                jobs.insert(pid.to_owned(), command.to_owned());
            }
            ("finished", _) => {
                jobs.remove(text);
            }
            ("outer", Some(stop)) => stop.reason = text.to_owned(),
            _ => step.inner_failures.push(text.to_owned()),
        }
    }
    // These end a subshell without running the trap.
    for error in [": unbound variable", ": bad substitution", ": syntax error"] {
        for line in step.stderr.lines().filter(|line| line.contains(error)) {
            step.inner_failures.push(line.to_owned());
        }
    }
}

fn ends_in_time(child: &mut Child) -> bool {
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() {
        if start.elapsed() > time_limit() {
            return false;
        }
        std::thread::sleep((start.elapsed() / 10).min(Duration::from_millis(50)));
    }
    true
}

/// A file and not a pipe, which a daemon that the script starts could keep open.
struct Capture(NamedTempFile);

impl Capture {
    fn new() -> Self {
        Self(NamedTempFile::new().unwrap())
    }

    fn open(&self) -> File {
        File::options().append(true).open(&self.0).unwrap()
    }

    /// One part for each step that has ended, and then the rest.
    fn by_step(&self) -> Vec<String> {
        let bytes = fs::read(&self.0).unwrap();
        String::from_utf8_lossy(&bytes).split(END_OF_STEP).map(String::from).collect()
    }
}
