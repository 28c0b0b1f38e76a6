//! How much a snapshot has taken, and how each branch's last one went.

use indicatif::{HumanBytes, HumanCount};
use jiff::tz::TimeZone;
use serde_json::{Value, json};

use super::console::{Colour, Console};
use super::text::printable;
use crate::error::Result;
use crate::history::{FileCounts, RefName, Run, RunOutcome};
use crate::object::Time;

pub(in crate::cli) struct SnapshotSize {
    pub files: FileCounts,
    pub bytes_read: u64,
    pub bytes_added: u64,
}

impl SnapshotSize {
    pub fn add_to_json(&self, report: &mut Value) {
        report["files_new"] = self.files.new.into();
        report["files_changed"] = self.files.changed.into();
        report["files_removed"] = self.files.removed.into();
        report["bytes_read"] = self.bytes_read.into();
        report["bytes_added"] = self.bytes_added.into();
    }

    pub fn to_line(&self) -> String {
        format!(
            "Files: {} new, {} changed, {} removed. Read {}, of which {} is new",
            HumanCount(self.files.new),
            HumanCount(self.files.changed),
            HumanCount(self.files.removed),
            HumanBytes(self.bytes_read),
            HumanBytes(self.bytes_added)
        )
    }
}

pub(in crate::cli) fn runs_json(runs: &[(RefName, Run)]) -> Value {
    let shown = |seconds| Time::from_secs(seconds).timestamp().to_string();
    let run_json = |(branch, run): &(RefName, Run)| {
        let (result, error) = match &run.outcome {
            RunOutcome::Unfinished => ("unfinished", None),
            RunOutcome::Committed(_) => ("committed", None),
            RunOutcome::Unchanged(_) => ("unchanged", None),
            RunOutcome::Incomplete(_) => ("incomplete", None),
            RunOutcome::Failed(error) => ("failed", Some(error)),
        };
        json!({
            "branch": branch,
            "time": shown(run.time),
            "result": result,
            "revision": run.outcome.revision(),
            "error": error,
            "last_success": run.last_success.map(shown),
        })
    };
    runs.iter().map(run_json).collect()
}

pub(in crate::cli) fn print_runs(
    console: &Console,
    runs: &[(RefName, Run)],
    zone: &TimeZone,
) -> Result<()> {
    let shown = |seconds| zone.to_datetime(Time::from_secs(seconds).timestamp()).strftime("%F %T");
    for (branch, run) in runs {
        let since = run
            .last_success
            .map(|time| format!(" (last success {})", shown(time)))
            .unwrap_or_default();
        let result = match &run.outcome {
            RunOutcome::Committed(number) => format!("made revision {number}"),
            RunOutcome::Unchanged(number) => format!("unchanged since revision {number}"),
            RunOutcome::Incomplete(number) => {
                console.paint(Colour::Yellow, format_args!("revision {number} lacks some paths"))
            }
            RunOutcome::Unfinished => {
                console.paint(Colour::Yellow, format_args!("still running, or killed{since}"))
            }
            RunOutcome::Failed(error) => console
                .paint(Colour::Red, format_args!("failed{since}: {}", printable(error.as_bytes()))),
        };
        console.line(format_args!("Last snapshot of {branch}, {}: {result}", shown(run.time)))?;
    }
    Ok(())
}
