use super::Command;
use crate::cli::Context;
use crate::cli::refs::{RefAction, RefArgs};
use crate::daemon::Exit;
use crate::error::Result;
use crate::history::{RefName, Revision};
use crate::repo::{self};

/// List the tags, or give a revision a lasting name
#[derive(clap::Args)]
pub(in crate::cli) struct Tag {
    #[command(flatten)]
    args: RefArgs,
}

impl Command for Tag {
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
    cx.history().tags("").try_for_each(|row| {
        let (name, tag) = row?;
        let target = cx.history().revision(tag.target)?;
        let value = cx.ref_json(&name, Some(&target))?;
        cx.report(&value, || cx.ref_line(&value, is_verbose))
    })
}

fn create(cx: &Context, name: &RefName, target: &Revision) -> Result<()> {
    let target = repo::create_tag(cx.repo(), name, target)?;
    if cx.json { cx.line(cx.ref_json(name, Some(&target))?) } else { Ok(()) }
}

fn delete(cx: &Context, name: &RefName) -> Result<()> {
    let target = repo::delete_tag(cx.repo(), name)?;
    cx.report(&cx.ref_json(name, Some(&target))?, || {
        format!("Deleted the tag {name}, which named revision {}", target.number)
    })
}
