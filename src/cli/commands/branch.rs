use std::collections::BTreeSet;

use crate::cli::args::refs::{RefAction, RefArgs};
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::refs::{RefDetail, RefReport};
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::history::{RefName, Revision};
use crate::repo;

/// List the branches, or start one at a revision
#[derive(clap::Args)]
pub(in crate::cli) struct Branch {
    #[command(flatten)]
    args: RefArgs,
}

impl CliCommand for Branch {
    fn hosting(&self) -> Hosting {
        self.args.hosting()
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        match self.args.action(cx)? {
            RefAction::List(detail) => list(cx, detail)?,
            RefAction::Create(name, revision) => create(cx, &name, &revision)?,
            RefAction::Delete(names) => {
                for name in &names {
                    delete(cx, name)?;
                }
            }
        }
        Ok(Exit::Done)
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

fn delete(cx: &CommandContext, name: &RefName) -> Result<()> {
    let head = repo::delete_branch(cx.repo(), name, cx.progress())?;
    let report = RefReport::read(cx.history(), name, Some(&head))?;
    cx.console.report(&report.to_json(), || {
        format!("Deleted the branch {name}, which was at revision {}", head.number)
    })
}
