//! Telling the user which files a snapshot or a checkout had to pass over.

use nix::unistd::geteuid;
use serde_json::{Value, json};

use super::Context;
use super::report::with_path;
use crate::backup::Problem;
use crate::daemon::Exit;
use crate::error::{ErrorKind, Result};
use crate::progress::Progress;

impl Context<'_> {
    /// Root may command another user's daemon, which then opens the files below a directory.
    pub fn warn_of_lesser_rights(&self) {
        if self.invocation.uid != geteuid().as_raw() {
            self.warn(&format!(
                "user {} has the repository mounted, so only that user's rights apply",
                geteuid()
            ));
        }
    }

    /// Prints a JSON report with the field `problems`.
    pub fn report_with_problems(&self, mut report: Value, problems: &[Problem]) -> Result<()> {
        let describe = |p: &Problem| with_path(json!({ "error": p.error.to_string() }), &p.path);
        report["problems"] = problems.iter().map(describe).collect();
        self.line(report)
    }

    /// Lists the paths that were not fully `done`, and returns the exit status for them.
    pub fn conclude(&self, problems: &[Problem], done: &str) -> Result<Exit> {
        if problems.is_empty() {
            return Ok(Exit::Done);
        }
        self.warn(&format!("these paths could not be {done} in full:"));
        for Problem { path, error } in problems {
            self.tell(format_args!("  {path}: {error}"))?;
        }
        let is_damaged = problems.iter().any(|problem| problem.error.kind() == ErrorKind::Damage);
        Ok(if is_damaged { Exit::Damaged } else { Exit::Incomplete })
    }
}
