use std::path::PathBuf;

use crate::backup::checkout;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::problems::{problems_json, tell_problems, warn_of_lesser_rights};
use crate::daemon::{Exit, Hosting};
use crate::error::{Context, Error, Result};
use crate::history::Revision;
use crate::object::{Entry, TreePath};
use crate::publish::revision_json;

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

impl CliCommand for Checkout {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let repo = launcher.find_repo()?;
        let hint = "choose another directory; `revfs restore` puts old content back in work/";
        repo.require_outside(&self.dir, hint).context(|| self.action())?;
        launcher.dispatch(repo, self.hosting())
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let revision = cx.resolve(&self.rev)?;
        let commit = cx.history().commit(&revision)?;
        let root = commit.root();
        let only = self.existing_paths(cx, &revision, &root)?;
        let target = cx.user.open_or_create_dir(&self.dir)?;
        warn_of_lesser_rights(&cx.console, cx.user.owner());
        let problems =
            checkout(cx.store(), &root, &only, &target, cx.progress()).context(|| self.action())?;
        if cx.console.is_json() {
            let mut report = revision_json(&revision, &commit);
            report["problems"] = problems_json(&problems);
            cx.console.line(report)?;
        }
        tell_problems(&cx.console, &problems, "written")
    }
}

impl Checkout {
    fn action(&self) -> String {
        format!("cannot check out into {}", self.dir.display())
    }

    /// The paths that the user named. One that the revision lacks is an error.
    fn existing_paths(
        &self,
        cx: &CommandContext,
        revision: &Revision,
        root: &Entry,
    ) -> Result<Vec<TreePath>> {
        let mut paths = Vec::new();
        for typed in &self.paths {
            let path = cx.tree_path(typed)?;
            if root.find(cx.store(), &path)?.is_none() {
                return Err(Error::not_found(format!(
                    "revision {} has no {path}",
                    revision.number
                ))
                .with_hint("`revfs find` searches all history"));
            }
            paths.push(path);
        }
        Ok(paths)
    }
}
