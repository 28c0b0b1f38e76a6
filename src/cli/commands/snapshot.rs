use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::Command;
use crate::cli::report::revision_json;
use crate::cli::{Context, Launcher};
use crate::config::Config;
use crate::daemon::{Exit, Hosting};
use crate::error::{Context as _, Result};
use crate::history::{RefName, parse_when};
use crate::object::Author;
use crate::paths::normalize;
use crate::repo::{self, Backup};
use crate::work::CommitNote;

/// Commit the edits in work/ or an ordinary directory, and print the revision's number and id
#[derive(clap::Args)]
#[command(visible_alias = "commit")]
pub(in crate::cli) struct Snapshot {
    /// Describe the revision
    #[arg(short, long, value_name = "MSG", allow_hyphen_values = true)]
    message: Option<OsString>,

    /// Give the revision a new tag
    #[arg(long, value_name = "NAME")]
    tag: Option<String>,

    /// Add a revision even if nothing changed
    #[arg(long)]
    allow_empty: bool,

    /// Record this author, as `Name <address>` [default: $REVFS_AUTHOR, the setting, or the login name]
    #[arg(long)]
    author: Option<String>,

    /// Record this time instead of now
    #[arg(long, value_name = "WHEN")]
    time: Option<String>,

    /// Commit this directory in place of work/
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,

    /// Leave out what matches this pattern, written as in .gitignore
    #[arg(short, long, value_name = "PATTERN", requires = "from")]
    exclude: Vec<String>,

    /// Do not enter other filesystems
    #[arg(short = 'x', long, requires = "from")]
    one_file_system: bool,

    /// Read every file, even those whose metadata has not changed
    #[arg(long, requires = "from")]
    reread: bool,
}

impl Command for Snapshot {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let target = launcher.target()?;
        if let Some(dir) = &self.from {
            let hint = "to commit work/, run `revfs snapshot` without --from";
            target.require_outside(dir, hint).context(|| action(dir))?;
        }
        launcher.dispatch(target, Hosting::Here)
    }

    fn run(&self, cx: &Context) -> Result<Exit> {
        let config = cx.config()?;
        match &self.from {
            Some(dir) => self.commit_directory(cx, dir, config),
            None => self.commit_edits(cx),
        }
    }
}

impl Snapshot {
    fn commit_edits(&self, cx: &Context) -> Result<Exit> {
        let work = cx.work()?;
        let snapshot = repo::snapshot(&work, self.note(cx)?, cx)?;
        if let Some(mount) = cx.mount() {
            *mount.failure.lock() = None;
        }
        snapshot.head.iter().try_for_each(|head| cx.report_head(head, snapshot.is_new))?;
        Ok(Exit::Done)
    }

    fn commit_directory(&self, cx: &Context, dir: &Path, config: Config) -> Result<Exit> {
        let note = self.note(cx)?;
        let source = cx.open_dir(dir, false)?;
        let absolute = normalize(&Path::new(&cx.invocation.cwd).join(dir));
        let request = Backup {
            source: &source,
            path: &absolute,
            excludes: &self.exclude,
            one_file_system: self.one_file_system,
            reread: self.reread,
        };
        cx.warn_of_lesser_rights();
        let snapshot = repo::snapshot_directory(cx.repo(), &cx.caller(), &config, &request, &note);
        let snapshot = snapshot.context(|| action(dir))?;
        if cx.json {
            let mut report = revision_json(&snapshot.head, &cx.history().commit(&snapshot.head)?);
            report["created"] = snapshot.is_new.into();
            cx.report_with_problems(report, &snapshot.problems)?;
        } else {
            cx.report_head(&snapshot.head, snapshot.is_new)?;
        }
        cx.conclude(&snapshot.problems, "read")
    }

    fn note(&self, cx: &Context) -> Result<CommitNote> {
        let mut note = cx.note(self.message.clone().unwrap_or_default().into_vec());
        note.allow_empty = self.allow_empty;
        note.is_deliberate = true;
        note.tag = self.tag.as_deref().map(RefName::new).transpose()?;
        note.author = self.author.as_deref().map_or(note.author, Author::parse);
        if let Some(when) = &self.time {
            note.time = Some(crate::object::Time::from_secs(parse_when(when, &cx.now())?.secs));
        }
        Ok(note)
    }
}

fn action(dir: &Path) -> String {
    format!("cannot snapshot {}", dir.display())
}
