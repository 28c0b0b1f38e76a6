use std::path::PathBuf;

use indicatif::HumanBytes;
use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::history::{PathUsage, usage_by_path, usage_by_revision};
use crate::object::TreePath;
use crate::progress::Progress;
use crate::publish::with_path;
use crate::remote::is_lazy;

/// Show what takes the space, and what forgetting would free
///
/// STORED is what a path takes on the disk, in all its versions. PAST is the part that no branch's head
/// or tag has.
#[derive(clap::Args)]
pub(in crate::cli) struct Du {
    /// Count only what this revision has [default: all history]
    rev: Option<String>,

    /// List the revisions instead, each with the space that it alone holds
    #[arg(long, conflicts_with_all = ["rev", "path"])]
    revisions: bool,

    /// The directory or file to break down [default: the root]
    #[arg(last = true)]
    path: Option<PathBuf>,
}

impl CliCommand for Du {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        if is_lazy(cx.store().dir()) {
            cx.console.warn("this is a lazy clone, and what only its remote has is not counted");
        }
        if self.revisions {
            print_revisions(cx)?
        } else {
            self.print_paths(cx)?
        }
        Ok(Exit::Done)
    }
}

impl Du {
    fn print_paths(&self, cx: &CommandContext) -> Result<()> {
        let only = self.rev.as_deref().map(|name| cx.resolve(name)).transpose()?;
        let path = self.path.as_ref().map_or(Ok(TreePath::root()), |path| cx.tree_path(path))?;
        let usages = usage_by_path(cx.history(), only.as_ref(), &path, cx.progress())?;
        print_heading(cx, format_args!("{:>11}  {:>11}  PATH", "STORED", "PAST"))?;
        for (path, PathUsage { stored, past }) in usages {
            let value = with_path(json!({ "stored_size": stored, "past_size": past }), &path);
            cx.console
                .report(&value, || format!("{}  {}  {path}", column(stored), column(past)))?;
        }
        Ok(())
    }
}

fn print_revisions(cx: &CommandContext) -> Result<()> {
    let usages = usage_by_revision(cx.history(), cx.progress())?;
    let names = cx.history().referenced()?;
    let zone = cx.user.zone();
    print_heading(cx, format_args!("{:>11}  REVISION  DATE", "ALONE"))?;
    for (revision, bytes) in usages {
        let number = revision.number;
        let time = revision.time.timestamp();
        let name = names.get(&number);
        let value = json!({ "number": number, "time": time.to_string(), "unique_size": bytes, "kept_as": name });
        cx.console.report(&value, || {
            let date = zone.to_datetime(time).strftime("%F %T");
            let name = name.map(|name| format!("  {name}")).unwrap_or_default();
            format!("{}  {number:>8}  {date}{name}", column(bytes))
        })?;
    }
    Ok(())
}

fn print_heading(cx: &CommandContext, heading: std::fmt::Arguments) -> Result<()> {
    if cx.console.is_json() { Ok(()) } else { cx.console.line(heading) }
}

fn column(bytes: u64) -> String {
    format!("{:>11}", HumanBytes(bytes).to_string())
}
