//! Importing any kind of Git repository. What gix cannot read goes through the user's `git`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use gix::bstr::ByteSlice;

use super::import::commits::import_git;
use super::import::left_behind::warn_of_unwanted_refs;
use super::import::ref_updates::{DETACHED_BRANCH, ImportOptions, ImportReport};
use super::program::Program;
use super::repository::GitRepository;
use super::stream::import_commits;
use crate::error::{Error, Result};
use crate::object::{TreePath, quote};
use crate::progress::{Progress, Unit};
use crate::work::Branches;

/// How each version of Git's bundles starts.
pub(crate) const BUNDLE_MAGICS: [&[u8]; 2] = [b"# v2 git bundle\n", b"# v3 git bundle\n"];

/// All paths that it is given are absolute.
pub(crate) struct GitImporter<'a> {
    pub branches: &'a Branches,
    pub options: ImportOptions,
    /// Where the user's shell looks for programs.
    pub search_path: Option<&'a OsStr>,
    pub progress: &'a dyn Progress,
}

impl GitImporter<'_> {
    /// `dir` is a work tree or a bare repository.
    pub fn import_dir(&self, dir: &Path) -> Result<ImportReport> {
        let refusal = match GitRepository::open(dir) {
            Ok(git) => return import_git(self.branches, &git, self.options, self.progress),
            Err(error) => error,
        };
        if !dir.join(".git").exists() && !dir.join("HEAD").exists() {
            return Err(refusal);
        }
        let git = Program::new("git", self.search_path)?;
        let query = ["--show-object-format", "--path-format=absolute", "--git-common-dir"];
        let answer = git.output(command_in(&git, dir, "rev-parse").args(query)).map_err(|error| {
            Error::failed(format!("{refusal}; and {error}")).with_hint(
                "with a `git` that reads it, run `git fast-export --all --use-done-feature | revfs import -`",
            )
        })?;
        let (format, common_dir) = answer.split_once_str("\n").unwrap_or_default();
        let common_dir = Path::new(OsStr::from_bytes(common_dir.trim_end_with(|end| end == '\n')));
        if format != b"sha1" {
            self.import_by_stream(&git, dir)
        } else if common_dir.join("reftable").is_dir() {
            let copy = git.scratch().join("copy.git");
            self.mirror(&git, &["--shared"], dir, &copy)?;
            symlink(common_dir.join("lfs"), copy.join("lfs"))?;
            import_git(self.branches, &GitRepository::open(&copy)?, self.options, self.progress)
        } else {
            Err(refusal)
        }
    }

    pub fn import_bundle(&self, file: &Path) -> Result<ImportReport> {
        let git = Program::new("git", self.search_path)?;
        let copy = git.scratch().join("copy.git");
        self.mirror(&git, &[], file, &copy).map_err(|error| match error.to_string().contains("prerequisite") {
            true => error.with_hint("the bundle has only a part of the history; `git fetch` it into a clone, and import that"),
            false => error,
        })?;
        self.import_dir(&copy)
    }

    /// Makes a bare repository with all the refs of `source`, which it keeps in files.
    fn mirror(&self, git: &Program, flags: &[&str], source: &Path, copy: &Path) -> Result<()> {
        self.progress.stage("Copying with git", Unit::Items, None);
        let mut clone = git.command("clone");
        // With no name for the first branch, Git advises one at length before any error.
        clone.env("GIT_CONFIG_PARAMETERS", "'init.defaultBranch=main'");
        clone.env("GIT_DEFAULT_REF_FORMAT", "files").args(["--mirror", "--quiet"]).args(flags);
        git.output(clone.arg("--").arg(source).arg(copy)).map(drop)
    }

    fn import_by_stream(&self, git: &Program, dir: &Path) -> Result<ImportReport> {
        let Self { branches, options, progress, .. } = *self;
        let names = git.output(command_in(git, dir, "for-each-ref").arg("--format=%(refname)"))?;
        warn_of_unwanted_refs(&Vec::from_iter(names.lines()), progress);
        let head = git.output(command_in(git, dir, "branch").arg("--show-current"))?;
        let is_detached = head.trim_ascii().is_empty();
        let head = if is_detached {
            DETACHED_BRANCH.into()
        } else {
            [b"refs/heads/", head.trim_ascii()].concat()
        };

        let mut export = command_in(git, dir, "fast-export");
        export.args(["--use-done-feature", "--signed-tags=verbatim", "--reencode=no"]);
        export.args(["--mark-tags", "--tag-of-filtered-object=drop", "--branches", "--tags"]);
        export
            .args(options.remotes.then_some("--remotes"))
            .args(is_detached.then_some("HEAD"))
            .arg("--");
        let mut running = git.start(&mut export)?;
        let imported = import_commits(branches, &mut running.output, progress);
        let imported = running.finish_with(imported)?;
        for tag in
            names.lines().filter(|name| name.starts_with(b"refs/tags/") && !imported.has_ref(name))
        {
            progress
                .warn(&format!("{} is left out: it names no commit, or another tag", quote(tag)));
        }
        progress.warn("its ids are SHA-256; here its commits have the SHA-1 ids of the same history, without signatures");
        imported.update_refs(branches, Some(&head), options, progress)
    }
}

/// The paths that the work tree at `dir` has under version control.
pub(crate) fn tracked_paths(dir: &Path, search_path: Option<&OsStr>) -> Result<Vec<TreePath>> {
    let git = Program::new("git", search_path)?;
    let listing =
        git.output(command_in(&git, dir, "ls-files").args(["-z", "--recurse-submodules"]))?;
    listing.split(|byte| *byte == 0).map(TreePath::parse).collect()
}

/// A command for the repository at `dir`, and for none above it. It fetches nothing.
fn command_in(git: &Program, dir: &Path, subcommand: &str) -> Command {
    let mut command = git.command(subcommand);
    command.current_dir(dir).env("GIT_CEILING_DIRECTORIES", dir.parent().unwrap_or(dir));
    command.env("GIT_NO_LAZY_FETCH", "1").env("GIT_NO_REPLACE_OBJECTS", "1");
    command
}
