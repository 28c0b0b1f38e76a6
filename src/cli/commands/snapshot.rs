use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use super::Command;
use crate::cli::Context;
use crate::daemon::Exit;
use crate::error::Result;
use crate::history::{RefName, parse_when};
use crate::object::Author;
use crate::work::CommitNote;

/// Commit the edits in work/, and print the revision's number and id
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

    /// Record this author, as `Name <address>` [default: $REVFS_AUTHOR, or the login name]
    #[arg(long)]
    author: Option<String>,

    /// Record this time instead of now
    #[arg(long, value_name = "WHEN")]
    time: Option<String>,
}

impl Command for Snapshot {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let (work, mut note) = (cx.work()?, self.note(cx)?);
        let turn = work.turn();
        // There is no current revision to print until there is a first one.
        note.allow_empty |= turn.head()?.is_none();
        let snapshot = turn.snapshot(&note, cx)?;
        drop(turn);
        if let Some(mount) = cx.mount() {
            *mount.failure.lock() = None;
        }
        snapshot.head.iter().try_for_each(|head| cx.report_head(head, snapshot.is_new))?;
        Ok(Exit::Done)
    }
}

impl Snapshot {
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
