use std::path::PathBuf;

use serde_json::{Value, json};

use super::Command;
use crate::cli::Context;
use crate::cli::report::with_path;
use crate::daemon::Exit;
use crate::error::Result;
use crate::object::TreePath;
use crate::progress::Progress;
use crate::repo::{self, Purged};

/// How many other paths with the same content are named in a warning.
const COPIES_SHOWN: usize = 10;

/// Remove a file or directory from all of history, and from work/
#[derive(clap::Args)]
pub(in crate::cli) struct Purge {
    /// What to remove. Revisions from its first on get new numbers and ids
    path: PathBuf,

    /// Say what would be rewritten, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Command for Purge {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let path = cx.tree_path(&self.path)?;
        let purge = if self.dry_run { repo::plan_purge } else { repo::purge };
        let purged = purge(cx.repo(), &path, cx)?;
        cx.report(&self.to_json(&path, &purged), || self.summary(&path, &purged))?;
        warn_of_copies(cx, &purged);
        if !self.dry_run {
            cx.tell("hint: `revfs compact` erases the data; remotes, clones and bundles keep their copies")?;
        }
        Ok(Exit::Done)
    }
}

impl Purge {
    fn summary(&self, path: &TreePath, Purged { scope, work, .. }: &Purged) -> String {
        let (remove, get) =
            if self.dry_run { ("Would remove", "would get") } else { ("Removed", "got") };
        let revisions = |count| format!("{count} revision{}", if count == 1 { "" } else { "s" });
        let work: String = work.iter().map(|branch| format!(" and work/ of {branch}")).collect();
        let (holders, affected) = (revisions(scope.holders), revisions(scope.affected.len()));
        format!("{remove} {path} from {holders}{work}; {affected} {get} a new number and id")
    }

    fn to_json(&self, path: &TreePath, Purged { scope, replacements, work }: &Purged) -> Value {
        let rewritten = scope.affected.iter().enumerate().map(|(index, old)| {
            let new = replacements.get(index);
            json!({
                "old_number": old.number,
                "old_id": old.id.to_string(),
                "number": new.map(|new| new.number),
                "id": new.map(|new| new.id.to_string()),
            })
        });
        let report = json!({
            "dry_run": self.dry_run,
            "held_by": scope.holders,
            "work": work,
            "rewritten": rewritten.collect::<Value>(),
            "copies": scope.copies.iter().map(|copy| with_path(json!({}), copy)).collect::<Value>(),
        });
        with_path(report, path)
    }
}

fn warn_of_copies(cx: &Context, Purged { scope, .. }: &Purged) {
    for copy in scope.copies.iter().take(COPIES_SHOWN) {
        cx.warn(&format!("the same content is also at {copy}, and stays there"));
    }
    if let Some(more) = scope.copies.len().checked_sub(COPIES_SHOWN).filter(|more| *more > 0) {
        cx.warn(&format!("and at {more} more paths, which --json lists"));
    }
    let damaged = cx.store().dir().path().join("damaged");
    if damaged.exists() {
        cx.warn(&format!(
            "the logs in {} may hold a copy, and are yours to delete",
            damaged.display()
        ));
    }
}
