use std::collections::BTreeSet;

use super::Command;
use crate::cli::Context;
use crate::daemon::Exit;
use crate::error::{Error, Result};
use crate::history::RefName;

/// List the branches, or start one at a revision
#[derive(clap::Args)]
pub(in crate::cli) struct Branch {
    /// The new branch
    name: Option<String>,

    /// The revision to start from
    #[arg(value_name = "REV", default_value = "latest")]
    revision: String,

    /// Delete these branches; their revisions stay
    #[arg(short, long, value_name = "NAME", num_args = 1.., conflicts_with = "name")]
    delete: Vec<String>,

    /// List each branch with its newest revision
    #[arg(short, long, conflicts_with_all = ["name", "delete"])]
    verbose: bool,
}

impl Command for Branch {
    fn run(&self, cx: &Context) -> Result<Exit> {
        match &self.name {
            Some(name) => self.create(cx, &RefName::new(name)?)?,
            None if self.delete.is_empty() => self.list(cx)?,
            None => self.delete.iter().try_for_each(|name| delete(cx, &RefName::new(name)?))?,
        }
        Ok(Exit::Done)
    }
}

impl Branch {
    fn list(&self, cx: &Context) -> Result<()> {
        let (history, current) = (cx.history(), cx.branch()?);
        // The current branch is listed even before its first revision.
        let names = history.branches("").map(|row| Ok(row?.0)).chain([Ok(current.clone())]);
        for name in names.collect::<Result<BTreeSet<_>>>()? {
            let mut value = cx.ref_json(&name, history.head(&name)?.as_ref())?;
            value["current"] = (name == current).into();
            let mark = if name == current { '*' } else { ' ' };
            cx.report(&value, || format!("{mark} {}", cx.ref_line(&value, self.verbose)))?;
        }
        Ok(())
    }

    fn create(&self, cx: &Context, name: &RefName) -> Result<()> {
        let start = cx.resolve(&self.revision)?;
        cx.repo().create_branch(name, &start, cx)?;
        if cx.json { cx.line(cx.ref_json(name, Some(&start))?) } else { Ok(()) }
    }
}

fn delete(cx: &Context, name: &RefName) -> Result<()> {
    let arranging = cx.host.arranging.lock();
    if let Some(mount) = cx.host.mounts().iter().find(|mount| mount.work().branch() == *name) {
        let point = mount.plan.point.display();
        return Err(Error::failed(format!("cannot delete {name}: it is mounted at {point}"))
            .with_hint("unmount it, or switch that mount to another branch"));
    }
    let head = cx.repo().delete_branch(name, cx)?;
    drop(arranging);
    cx.report(&cx.ref_json(name, Some(&head))?, || {
        format!("Deleted the branch {name}, which was at revision {}", head.number)
    })
}
