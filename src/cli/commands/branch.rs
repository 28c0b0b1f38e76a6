use std::collections::BTreeSet;

use serde_json::json;

use crate::cli::args::refs::{RefAction, RefArgs};
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::refs::{RefDetail, RefReport};
use crate::cli::rescue::{TouchArgs, with_rescue};
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::history::{RefName, Revision};
use crate::repo;
use crate::work::Dropping;

/// List the branches, or start, move or delete one
#[derive(clap::Args)]
pub(in crate::cli) struct Branch {
    #[command(flatten)]
    args: RefArgs,

    /// Move the branch if it exists. With -d, drop its ignored files too
    #[arg(short, long)]
    force: bool,

    #[command(flatten)]
    touch: TouchArgs,
}

impl CliCommand for Branch {
    fn hosting(&self) -> Hosting {
        self.args.hosting()
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        match self.args.action(cx)? {
            RefAction::List(detail) => list(cx, detail)?,
            RefAction::Create(name, revision) if self.force => {
                self.move_it(cx, &name, &revision)?
            }
            RefAction::Create(name, revision) => create(cx, &name, &revision)?,
            RefAction::Delete(names) => {
                for name in &names {
                    let dropping = match self.force {
                        // What a try has written may be too much to commit.
                        true if name.is_temporary() => Dropping::All,
                        true => Dropping::IgnoredFiles,
                        false => Dropping::Nothing,
                    };
                    delete(cx, name, dropping)?;
                }
            }
        }
        Ok(Exit::Done)
    }
}

impl Branch {
    fn move_it(&self, cx: &CommandContext, name: &RefName, to: &Revision) -> Result<()> {
        let moved = with_rescue(cx, "moving a branch", &self.touch, |rescue| {
            repo::move_branch(cx.repo(), name, to, rescue, cx.progress())
        })?;
        let old = moved.value.map(|old| old.number);
        let mut value = RefReport::read(cx.history(), name, Some(to))?.to_json();
        value["moved_from"] = json!(old);
        cx.console.report(&value, || match old {
            Some(old) => format!("Moved {name} from revision {old} to {}", to.number),
            None => format!("Started {name} at revision {}", to.number),
        })
    }
}

fn list(cx: &CommandContext, detail: RefDetail) -> Result<()> {
    let current = cx.branch()?;
    // The current branch is listed even before its first revision.
    let mut names = BTreeSet::from([current.clone()]);
    for row in cx.history().branches("") {
        let (name, _) = row?;
        names.insert(name);
    }
    for name in &names {
        let head = cx.history().head(name)?;
        let report = RefReport::read(cx.history(), name, head.as_ref())?;
        let is_current = *name == current;
        let mut value = report.to_json();
        value["current"] = is_current.into();
        let mark = if is_current { '*' } else { ' ' };
        cx.console.report(&value, || format!("{mark} {}", report.to_line(&cx.console, detail)))?;
    }
    Ok(())
}

fn create(cx: &CommandContext, name: &RefName, start: &Revision) -> Result<()> {
    repo::create_branch(cx.repo(), name, start, cx.progress())?;
    if cx.console.is_json() {
        cx.console.line(RefReport::read(cx.history(), name, Some(start))?.to_json())?;
    }
    Ok(())
}

fn delete(cx: &CommandContext, name: &RefName, dropping: Dropping) -> Result<()> {
    let head = repo::delete_branch(cx.repo(), name, dropping, cx.progress())?;
    let report = RefReport::read(cx.history(), name, Some(&head))?;
    cx.console.report(&report.to_json(), || {
        format!("Deleted the branch {name}, which was at revision {}", head.number)
    })
}
