use super::Command;
use crate::cli::Context;
use crate::cli::refs::{RefAction, RefArgs};
use crate::daemon::Exit;
use crate::error::{Error, Result};
use crate::history::{self, RefName, Revision};
use crate::store::{Durability, Table};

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
    let history = cx.history();
    let mut transaction = history.begin()?;
    history.check_new_name(name)?;
    // It may have been forgotten since it was resolved.
    let target = history.revision(target.number)?;
    transaction.set_tag(name, &history::Tag { target: target.number, annotations: vec![] })?;
    transaction.commit(Durability::PowerLoss)?;
    if cx.json { cx.line(cx.ref_json(name, Some(&target))?) } else { Ok(()) }
}

fn delete(cx: &Context, name: &RefName) -> Result<()> {
    let mut transaction = cx.history().begin()?;
    let tag = cx.history().tag(name)?.ok_or_else(|| {
        Error::not_found(format!("there is no tag {name}")).with_hint("`revfs tag` lists the tags")
    })?;
    let target = cx.history().revision(tag.target)?;
    transaction.batch.delete(Table::Tags, name.key());
    transaction.commit(Durability::PowerLoss)?;
    cx.report(&cx.ref_json(name, Some(&target))?, || {
        format!("Deleted the tag {name}, which named revision {}", target.number)
    })
}
