use crate::cli::args::refs::{RefAction, RefArgs};
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::refs::{RefDetail, RefReport};
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::history::{RefName, Revision};
use crate::repo;

/// List the tags, or give a revision a lasting name
#[derive(clap::Args)]
pub(in crate::cli) struct Tag {
    #[command(flatten)]
    args: RefArgs,
}

impl CliCommand for Tag {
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
    for row in cx.history().tags("") {
        let (name, tag) = row?;
        let target = cx.history().revision(tag.target)?;
        let report = RefReport::read(cx.history(), &name, Some(&target))?;
        cx.console.report(&report.to_json(), || report.to_line(&cx.console, detail))?;
    }
    Ok(())
}

fn create(cx: &CommandContext, name: &RefName, target: &Revision) -> Result<()> {
    let target = repo::create_tag(cx.repo(), name, target)?;
    if cx.console.is_json() {
        cx.console.line(RefReport::read(cx.history(), name, Some(&target))?.to_json())?;
    }
    Ok(())
}

fn delete(cx: &CommandContext, name: &RefName) -> Result<()> {
    let target = repo::delete_tag(cx.repo(), name)?;
    let report = RefReport::read(cx.history(), name, Some(&target))?;
    cx.console.report(&report.to_json(), || {
        format!("Deleted the tag {name}, which named revision {}", target.number)
    })
}
