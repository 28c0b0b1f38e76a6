use std::path::PathBuf;

use serde_json::{Value, json};

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::text::counted;
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::object::TreePath;
use crate::progress::Progress;
use crate::publish::with_path;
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

impl CliCommand for Purge {
    fn hosting(&self) -> Hosting {
        if self.dry_run { Hosting::Inspecting } else { Hosting::Here }
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let path = cx.tree_path(&self.path)?;
        let purge = if self.dry_run { repo::plan_purge } else { repo::purge };
        let purged = purge(cx.repo(), &path, cx.progress())?;
        cx.console.report(&self.to_json(&path, &purged), || self.summary(&path, &purged))?;
        warn_of_copies(cx, &purged);
        if !self.dry_run {
            cx.console.tell(
                "hint: `revfs compact` erases the data; remotes, clones and bundles keep their copies",
            )?;
        }
        Ok(Exit::Done)
    }
}

impl Purge {
    fn summary(&self, path: &TreePath, Purged { scope, work, .. }: &Purged) -> String {
        let removed = if self.dry_run { "Would remove" } else { "Removed" };
        let got = if self.dry_run { "would get" } else { "got" };
        let holders = counted(scope.holders as u64, "revision");
        let work: String = work.iter().map(|branch| format!(" and work/ of {branch}")).collect();
        let affected = counted(scope.affected.len() as u64, "revision");
        format!("{removed} {path} from {holders}{work}; {affected} {got} a new number and id")
    }

    fn to_json(&self, path: &TreePath, Purged { scope, replacements, work }: &Purged) -> Value {
        let mut rewritten = Vec::new();
        for (index, old) in scope.affected.iter().enumerate() {
            // A dry run has no replacements.
            let new = replacements.get(index);
            rewritten.push(json!({
                "old_number": old.number,
                "old_id": old.id.to_string(),
                "number": new.map(|new| new.number),
                "id": new.map(|new| new.id.to_string()),
            }));
        }
        let copies: Value = scope.copies.iter().map(|copy| with_path(json!({}), copy)).collect();
        let report = json!({
            "dry_run": self.dry_run,
            "held_by": scope.holders,
            "work": work,
            "rewritten": Value::Array(rewritten),
            "copies": copies,
        });
        with_path(report, path)
    }
}

fn warn_of_copies(cx: &CommandContext, purged: &Purged) {
    let copies = &purged.scope.copies;
    for copy in copies.iter().take(COPIES_SHOWN) {
        cx.console.warn(&format!("the same content is also at {copy}, and stays there"));
    }
    if copies.len() > COPIES_SHOWN {
        let more = copies.len() - COPIES_SHOWN;
        cx.console.warn(&format!("and at {more} more paths, which --json lists"));
    }
    let damaged = cx.store().dir().path().join("damaged");
    if damaged.exists() {
        let damaged = damaged.display();
        cx.console
            .warn(&format!("the files in {damaged} may hold a copy, and are yours to delete"));
    }
}
