use super::Command;
use crate::cli::Context;
use crate::daemon::Exit;
use crate::error::{Error, Result};
use crate::history::{self, RefName};
use crate::store::{Durability, Table};

/// List the tags, or give a revision a lasting name
#[derive(clap::Args)]
pub(in crate::cli) struct Tag {
    /// The new tag
    name: Option<String>,

    /// The revision to name
    #[arg(value_name = "REV", default_value = "latest")]
    revision: String,

    /// Delete these tags; their revisions stay
    #[arg(short, long, value_name = "NAME", num_args = 1.., conflicts_with = "name")]
    delete: Vec<String>,

    /// List each tag with its revision
    #[arg(short, long, conflicts_with_all = ["name", "delete"])]
    verbose: bool,
}

impl Command for Tag {
    fn run(&self, cx: &Context) -> Result<Exit> {
        match &self.name {
            Some(name) => self.create(cx, &RefName::new(name)?)?,
            None if self.delete.is_empty() => self.list(cx)?,
            None => self.delete.iter().try_for_each(|name| delete(cx, &RefName::new(name)?))?,
        }
        Ok(Exit::Done)
    }
}

impl Tag {
    fn list(&self, cx: &Context) -> Result<()> {
        cx.history().tags("").try_for_each(|row| {
            let (name, tag) = row?;
            let target = cx.history().revision(tag.target)?;
            let value = cx.ref_json(&name, Some(&target))?;
            cx.report(&value, || cx.ref_line(&value, self.verbose))
        })
    }

    fn create(&self, cx: &Context, name: &RefName) -> Result<()> {
        let (history, target) = (cx.history(), cx.resolve(&self.revision)?);
        let mut transaction = history.begin()?;
        history.check_new_name(name)?;
        // It may have been forgotten since it was resolved.
        let target = history.revision(target.number)?;
        transaction.set_tag(name, &history::Tag { target: target.number, annotations: vec![] })?;
        transaction.commit(Durability::PowerLoss)?;
        if cx.json { cx.line(cx.ref_json(name, Some(&target))?) } else { Ok(()) }
    }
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
