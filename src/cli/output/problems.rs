//! Telling the user which files a snapshot or a checkout had to pass over.

use nix::unistd::geteuid;
use serde_json::{Value, json};

use super::console::Console;
use crate::backup::Problem;
use crate::daemon::Exit;
use crate::error::{ErrorKind, Result};
use crate::object::Owner;
use crate::progress::Progress;
use crate::publish::with_path;

/// Root may command another user's daemon, which then opens the files below a directory.
pub(in crate::cli) fn warn_of_lesser_rights(console: &Console, user: Owner) {
    let daemon_uid = geteuid().as_raw();
    if user.uid != daemon_uid {
        console.warn(&format!(
            "user {daemon_uid} has the repository mounted, so only that user's rights apply"
        ));
    }
}

pub(in crate::cli) fn problems_json(problems: &[Problem]) -> Value {
    let problem_json =
        |Problem { path, error }: &Problem| with_path(json!({ "error": error.to_string() }), path);
    problems.iter().map(problem_json).collect()
}

/// Lists the paths on standard error, and returns the exit status for them. `verb` is what could
/// not be done with them, such as "read".
pub(in crate::cli) fn tell_problems(
    console: &Console,
    problems: &[Problem],
    verb: &str,
) -> Result<Exit> {
    if problems.is_empty() {
        return Ok(Exit::Done);
    }
    console.warn(&format!("these paths could not be {verb} in full:"));
    for Problem { path, error } in problems {
        console.tell(format_args!("  {path}: {error}"))?;
    }
    let is_damaged = problems.iter().any(|problem| problem.error.kind() == ErrorKind::Damage);
    Ok(if is_damaged { Exit::Damaged } else { Exit::Incomplete })
}
