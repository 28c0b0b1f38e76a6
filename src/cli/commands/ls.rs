use std::ffi::OsString;

use jiff::tz::TimeZone;
use serde_json::{Value, json};

use crate::cli::args::place::Place;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::entries::kind_name;
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::history::walk_tree;
use crate::object::{Content, Entry, Kind, Owner, TreePath, quote};
use crate::publish::{set_bytes, with_path};

/// List a directory of a revision, with no mount
#[derive(clap::Args)]
pub(in crate::cli) struct Ls {
    /// Such as latest:etc
    #[arg(value_name = "REV[:PATH]", default_value = "latest")]
    place: OsString,

    /// Give each mode, owner, size and mtime
    #[arg(short, long)]
    long: bool,

    /// List all that is below it too
    #[arg(short, long)]
    recursive: bool,
}

impl CliCommand for Ls {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn is_paged(&self) -> bool {
        true
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let Place { path: top, entry } = Place::find(cx, &self.place)?;
        let zone = cx.user.zone();
        walk_tree(cx.store(), &top, entry, &mut |path, entry| {
            if *path == top && entry.as_dir().is_some() {
                return Ok(true);
            }
            let shown = path.strip_prefix(&top).filter(|rest| !rest.is_root());
            let shown = shown.as_ref().unwrap_or(path);
            if cx.console.is_json() {
                cx.console.line(entry_json(path, entry))?;
            } else if self.long {
                cx.console.line(long_line(shown, entry, cx.user.owner(), &zone))?;
            } else {
                cx.console.line(shown)?;
            }
            Ok(self.recursive)
        })?;
        Ok(Exit::Done)
    }
}

fn entry_json(path: &TreePath, Entry { attrs, content, .. }: &Entry) -> Value {
    let mut value = json!({
        "type": kind_name(content),
        "size": content.size(),
        "mode": attrs.mode,
        "uid": attrs.owner.map(|owner| owner.uid),
        "gid": attrs.owner.map(|owner| owner.gid),
        "mtime": attrs.mtime.timestamp().to_string(),
    });
    if let Content::Symlink(target) = content {
        set_bytes(&mut value, "target", target);
    }
    with_path(value, path)
}

/// An entry with no owner is shown as the `user`'s, as in a mount.
fn long_line(
    path: &TreePath,
    Entry { attrs, content, .. }: &Entry,
    user: Owner,
    zone: &TimeZone,
) -> String {
    let Owner { uid, gid } = attrs.owner.unwrap_or(user);
    let time = zone.to_datetime(attrs.mtime.timestamp()).strftime("%F %T");
    let mode = mode_letters(content.kind(), attrs.mode);
    let line = format!("{mode} {uid:>5} {gid:>5} {:>12} {time} {path}", content.size());
    match content {
        Content::Symlink(target) => format!("{line} -> {}", quote(target)),
        _ => line,
    }
}

/// As in `drwxr-sr-x`.
fn mode_letters(kind: Kind, mode: u16) -> String {
    let mut letters = String::from(match kind {
        Kind::File => '-',
        Kind::Dir => 'd',
        Kind::Symlink => 'l',
        Kind::Fifo => 'p',
        Kind::Socket => 's',
        Kind::CharDevice => 'c',
        Kind::BlockDevice => 'b',
    });
    for (shift, special_bit, special) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let has = |bit: u16| (mode >> shift) & bit != 0;
        letters.push(if has(4) { 'r' } else { '-' });
        letters.push(if has(2) { 'w' } else { '-' });
        letters.push(match (mode & special_bit != 0, has(1)) {
            (true, true) => special,
            (true, false) => special.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    letters
}
