use std::path::PathBuf;

use super::Command;
use crate::backup::checkout;
use crate::cli::report::revision_json;
use crate::cli::{Context, Launcher};
use crate::daemon::{Exit, Hosting};
use crate::error::{Context as _, Error, Result};
use crate::history::Revision;
use crate::object::{Entry, TreePath};

/// Write a revision out as ordinary files, with all their metadata
#[derive(clap::Args)]
pub(in crate::cli) struct Checkout {
    /// The revision
    rev: String,

    /// A new or empty directory
    dir: PathBuf,

    /// Write only these paths, and the directories above them
    #[arg(last = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl Command for Checkout {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let target = launcher.target()?;
        let hint = "choose another directory; `revfs restore` puts old content back in work/";
        target.require_outside(&self.dir, hint).context(|| self.action())?;
        launcher.dispatch(target, Hosting::Here)
    }

    fn run(&self, cx: &Context) -> Result<Exit> {
        let revision = cx.resolve(&self.rev)?;
        let commit = cx.history().commit(&revision)?;
        let only = self.wanted(cx, &revision, &commit.root())?;
        let target = cx.open_dir(&self.dir, true)?;
        cx.warn_of_lesser_rights();
        let problems = checkout(cx.store(), &commit.root(), &only, &target, cx);
        let problems = problems.context(|| self.action())?;
        if cx.json {
            cx.report_with_problems(revision_json(&revision, &commit), &problems)?;
        }
        cx.conclude(&problems, "written")
    }
}

impl Checkout {
    fn action(&self) -> String {
        format!("cannot check out into {}", self.dir.display())
    }

    fn wanted(&self, cx: &Context, revision: &Revision, root: &Entry) -> Result<Vec<TreePath>> {
        let existing = |typed: &PathBuf| {
            let path = cx.tree_path(typed)?;
            if root.find(cx.store(), &path)?.is_none() {
                let message = format!("revision {} has no {path}", revision.number);
                return Err(
                    Error::not_found(message).with_hint("`revfs find` searches all history")
                );
            }
            Ok(path)
        };
        self.paths.iter().map(existing).collect()
    }
}
