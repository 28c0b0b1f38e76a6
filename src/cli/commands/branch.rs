use std::collections::BTreeSet;

use super::Command;
use crate::cli::Context;
use crate::cli::refs::{RefAction, RefArgs};
use crate::daemon::Exit;
use crate::error::Result;
use crate::history::{RefName, Revision};
use crate::repo::{self};

/// List the branches, or start one at a revision
#[derive(clap::Args)]
pub(in crate::cli) struct Branch {
    #[command(flatten)]
    args: RefArgs,
}

impl Command for Branch {
    fn run(&self, cx: &Context) -> Result<Exit> {
        match self.args.action(cx)? {
            RefAction::List { is_verbose } => list(cx, is_verbose)?,
            RefAction::Create(name, revision) => create(cx, &name, &revision)?,
            RefAction::Delete(names) => names.iter().try_for_each(|name| delete(cx, name))?,
        }
        Ok(Exit::Done)
    }
}

fn list(cx: &Context, is_verbose: bool) -> Result<()> {
    let (history, current) = (cx.history(), cx.branch()?);
    // The current branch is listed even before its first revision.
    let names = history.branches("").map(|row| Ok(row?.0)).chain([Ok(current.clone())]);
    for name in names.collect::<Result<BTreeSet<_>>>()? {
        let mut value = cx.ref_json(&name, history.head(&name)?.as_ref())?;
        value["current"] = (name == current).into();
        let mark = if name == current { '*' } else { ' ' };
        cx.report(&value, || format!("{mark} {}", cx.ref_line(&value, is_verbose)))?;
    }
    Ok(())
}

fn create(cx: &Context, name: &RefName, start: &Revision) -> Result<()> {
    repo::create_branch(cx.repo(), name, start, cx)?;
    if cx.json { cx.line(cx.ref_json(name, Some(start))?) } else { Ok(()) }
}

fn delete(cx: &Context, name: &RefName) -> Result<()> {
    let head = repo::delete_branch(cx.repo(), name, cx)?;
    cx.report(&cx.ref_json(name, Some(&head))?, || {
        format!("Deleted the branch {name}, which was at revision {}", head.number)
    })
}
