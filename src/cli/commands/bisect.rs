use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;

use serde_json::Value;

use crate::cli::child::exit_like;
use crate::cli::command::CliCommand;
use crate::cli::launcher::Launcher;
use crate::cli::trial::{Place, Trial};
use crate::daemon::{Call, Client, Exit};
use crate::error::{Context, Error, Result};

/// The status with which a command says that it cannot judge a revision.
const SKIP: i32 = 125;

/// Find the first revision in which a command fails, and print its number and id
///
/// The command runs as under `run --at`, and nothing that it changes is kept. Its status is 0 for good,
/// 125 for a revision that cannot be judged, and any other up to 127 for bad. A higher one ends the search.
#[derive(clap::Args)]
pub(in crate::cli) struct Bisect {
    /// A revision in which it works, and a later one in which it fails [default BAD: latest]
    #[arg(value_name = "GOOD..BAD")]
    range: String,

    /// The program and its arguments
    #[arg(value_name = "CMD", required = true, last = true)]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Good,
    Bad,
    Skip,
}

/// The revisions that may be the first bad one, each as `log` gives it. The newest is bad.
struct Suspects(BTreeMap<u64, Value>);

impl CliCommand for Bisect {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let Some((good, _)) = self.range.split_once("..") else {
            return Err(Error::usage("give two revisions, as in 12..latest"));
        };
        let mut suspects = Suspects::read(launcher, &self.range)?;
        let mut skipped = BTreeSet::new();
        let mut verdicts = Vec::new();
        while let Some(number) = suspects.next_to_test(&skipped) {
            let verdict = self.test(launcher, &number.to_string())?;
            verdicts.push(verdict);
            match verdict {
                Verdict::Good => suspects.clear_up_to(number),
                Verdict::Bad => suspects.narrow_to(number),
                Verdict::Skip => _ = skipped.insert(number),
            }
        }
        let Some((last, revision)) = suspects.0.last_key_value() else {
            return Err(Error::failed(format!("there is no revision in {}", self.range))
                .with_hint("the good one comes first"));
        };
        // A command that always passes or always fails would lead to one end of the range.
        if !verdicts.contains(&Verdict::Bad)
            && self.test(launcher, &last.to_string())? != Verdict::Bad
        {
            return Err(Error::failed(format!("the command does not fail in revision {last}")));
        }
        if !verdicts.contains(&Verdict::Good)
            && self.test(launcher, if good.is_empty() { "latest" } else { good })? == Verdict::Bad
        {
            return Err(Error::failed(format!("the command fails in {good} too")));
        }
        if suspects.0.len() > 1 {
            let numbers = Vec::from_iter(suspects.0.keys().map(u64::to_string)).join(", ");
            return Err(Error::failed(format!(
                "the first bad revision is one of {numbers}; the command skipped all but the last"
            )));
        }
        let line = match launcher.is_json {
            true => revision.to_string(),
            false => format!("{last} {}", revision["id"].as_str().unwrap_or_default()),
        };
        launcher.terminal.print(format!("{line}\n").as_bytes())?;
        Ok(Exit::Done)
    }
}

impl Bisect {
    fn test(&self, launcher: &Launcher, revision: &str) -> Result<Verdict> {
        let trial = Trial::begin(launcher, &self.command, Place::Throwaway(revision))?;
        let status = trial.run();
        trial.end()?;
        let status = status.context(|| {
            format!("cannot run {} in revision {revision}", self.command[0].display())
        })?;
        let (verdict, word) = match status.code() {
            Some(0) => (Verdict::Good, "good"),
            Some(SKIP) => (Verdict::Skip, "skipped"),
            Some(1..=127) => (Verdict::Bad, "bad"),
            _ => {
                let why = format!(
                    "The search ends, since in revision {revision} the command ended with {status}"
                );
                launcher.terminal.perform(Call::Tell(why))?;
                exit_like(status)
            }
        };
        launcher.terminal.perform(Call::Tell(format!("Revision {revision} is {word}")))?;
        Ok(verdict)
    }
}

impl Suspects {
    fn read(launcher: &Launcher, range: &str) -> Result<Self> {
        let mut all = BTreeMap::new();
        let output = launcher.ask(&["log", "--json", range])?;
        for revision in serde_json::Deserializer::from_slice(&output).into_iter::<Value>() {
            let revision = revision.map_err(Error::failed)?;
            all.extend(revision["number"].as_u64().map(|number| (number, revision.clone())));
        }
        Ok(Self(all))
    }

    /// The untested one that is nearest the middle. Parents have lower numbers than their children.
    fn next_to_test(&self, skipped: &BTreeSet<u64>) -> Option<u64> {
        let untested = self.0.len().checked_sub(1)?;
        let candidates =
            self.0.keys().take(untested).enumerate().filter(|(_, it)| !skipped.contains(it));
        candidates
            .min_by_key(|(position, _)| position.abs_diff(untested / 2))
            .map(|(_, number)| *number)
    }

    fn clear_up_to(&mut self, good: u64) {
        let cleared = self.ancestry(good);
        self.0.retain(|number, _| !cleared.contains(number));
    }

    fn narrow_to(&mut self, bad: u64) {
        let left = self.ancestry(bad);
        self.0.retain(|number, _| left.contains(number));
    }

    fn ancestry(&self, head: u64) -> BTreeSet<u64> {
        let mut found = BTreeSet::from([head]);
        for (number, revision) in self.0.range(..=head).rev() {
            if found.contains(number) {
                found.extend(
                    revision["parent_numbers"]
                        .as_array()
                        .into_iter()
                        .flatten()
                        .filter_map(Value::as_u64),
                );
            }
        }
        found
    }
}
