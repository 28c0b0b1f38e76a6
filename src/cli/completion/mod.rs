//! What may be typed at the end of a command line. The shells' scripts here ask `revfs complete`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use clap::{Arg, Command};

pub(super) const BASH_SCRIPT: &str = include_str!("revfs.bash");
pub(super) const ZSH_SCRIPT: &str = include_str!("revfs.zsh");
pub(super) const FISH_SCRIPT: &str = include_str!("revfs.fish");

/// A kind of word that an argument takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Wanted {
    OneOf(Vec<String>),
    Branch,
    Tag,
    /// Any name of a revision, or a range.
    Revision,
    /// `REV:PATH`, once the colon is there.
    Place,
    /// A path that some revision has.
    TreePath,
    Mount,
    /// One of the user's own files, which the shell completes.
    File,
}

/// The end of a command line.
#[derive(Debug, Default)]
pub(super) struct Cursor {
    /// The start of the last word that is no part of the value, such as `--rev=`.
    pub flag: Vec<u8>,
    /// What has been typed of the value.
    pub typed: Vec<u8>,
    pub wanted: Vec<Wanted>,
    /// What `-R` names.
    pub repo: Option<OsString>,
}

impl Cursor {
    /// `revfs` must have been built, so that its subcommands have the global arguments.
    pub fn at_end_of(revfs: &Command, line: &[u8]) -> Self {
        let mut words = split_line(line);
        let last = words.pop().unwrap_or_default().into_vec();
        let mut cursor = Self::default();
        let mut command = revfs;
        let mut awaited: Option<&Arg> = None;
        let mut position = 0;
        let mut is_after_dashes = false;
        for word in words.into_iter().skip(1) {
            let text = word.to_string_lossy();
            if let Some(arg) = awaited.take() {
                if arg.get_id() == "global-repo" {
                    cursor.repo = Some(word);
                }
            } else if is_after_dashes || text == "--" {
                is_after_dashes = true;
            } else if let Some(repo) = text.strip_prefix("--repo=") {
                cursor.repo = Some(repo.into());
            } else if text.starts_with('-') {
                awaited = find_flag(command, &text).filter(|arg| arg.get_action().takes_values());
            } else if let Some(subcommand) = command.find_subcommand(&word) {
                command = subcommand;
            } else {
                position += 1;
            }
        }

        let text = String::from_utf8_lossy(&last);
        let is_flag = awaited.is_none() && !is_after_dashes && text.starts_with('-');
        if is_flag && let Some((flag, _)) = text.split_once('=') {
            awaited = find_flag(command, flag);
            cursor.flag = format!("{flag}=").into_bytes();
        }
        cursor.wanted = match awaited {
            Some(arg) => wanted_by(command, arg),
            None if is_flag => vec![flags_of(command)],
            None if command.has_subcommands() => vec![subcommands_of(command)],
            None => positional(command, position, is_after_dashes)
                .map_or_else(Vec::new, |arg| wanted_by(command, arg)),
        };
        cursor.typed = last.get(cursor.flag.len()..).unwrap_or_default().to_vec();
        cursor
    }
}

fn find_flag<'a>(command: &'a Command, word: &str) -> Option<&'a Arg> {
    command.get_arguments().find(|arg| match word.strip_prefix("--") {
        Some(long) => arg.get_long() == Some(long),
        None => arg.get_short().is_some_and(|letter| word == format!("-{letter}")),
    })
}

fn flags_of(command: &Command) -> Wanted {
    let visible = command.get_arguments().filter(|arg| !arg.is_hide_set());
    Wanted::OneOf(visible.filter_map(Arg::get_long).map(|long| format!("--{long}")).collect())
}

fn subcommands_of(command: &Command) -> Wanted {
    let visible = command.get_subcommands().filter(|command| !command.is_hide_set());
    Wanted::OneOf(visible.map(|command| command.get_name().to_owned()).collect())
}

fn positional(command: &Command, position: usize, is_after_dashes: bool) -> Option<&Arg> {
    if is_after_dashes {
        return command.get_positionals().last();
    }
    let all = Vec::from_iter(command.get_positionals().filter(|arg| !arg.is_last_set()));
    let takes_many = |arg: &&&Arg| matches!(arg.get_action(), clap::ArgAction::Append);
    all.get(position).or(all.last().filter(takes_many)).copied()
}

/// It goes by the name that the help gives to the value.
fn wanted_by(command: &Command, arg: &Arg) -> Vec<Wanted> {
    let choices = arg.get_possible_values();
    if !choices.is_empty() {
        return vec![Wanted::OneOf(choices.iter().map(|it| it.get_name().to_owned()).collect())];
    }
    let value_name = arg.get_value_names().and_then(<[_]>::first).map_or("", |name| name.as_str());
    match (command.get_name(), arg.get_id().as_str(), value_name) {
        (_, "global-repo", _) | ("unmount", _, "MNT") => vec![Wanted::Mount, Wanted::File],
        (_, "branch", _) | ("branch", "name" | "delete", _) => vec![Wanted::Branch],
        ("tag", "delete", _) => vec![Wanted::Tag],
        (_, _, "REV|PATH") => {
            vec![Wanted::Revision, Wanted::Place, Wanted::TreePath]
        }
        (_, _, "REV:PATH" | "REV[:PATH]") | ("checkout", _, "REV") => {
            vec![Wanted::Revision, Wanted::Place]
        }
        (_, _, "REV" | "A..B" | "GOOD..BAD") => vec![Wanted::Revision],
        (_, _, "PATH") if arg.is_positional() => vec![Wanted::TreePath],
        (_, _, "PATH" | "FILE" | "DIR" | "REPO" | "MNT" | "REMOTE" | "SOURCE" | "CMD") => {
            vec![Wanted::File]
        }
        _ => Vec::new(),
    }
}

/// The words of a line, less their quoting. The last may be unfinished, or empty. Nothing is expanded.
pub(super) fn split_line(line: &[u8]) -> Vec<OsString> {
    let mut words = Vec::new();
    let mut word = None::<Vec<u8>>;
    let mut quote = None;
    let mut bytes = line.iter().copied();
    while let Some(byte) = bytes.next() {
        match (byte, quote) {
            (b' ' | b'\t' | b'\n', None) => words.extend(word.take()),
            (b'\\', None | Some(b'"')) => word.get_or_insert_default().extend(bytes.next()),
            (b'\'' | b'"', None) => {
                quote = Some(byte);
                word.get_or_insert_default();
            }
            _ if quote == Some(byte) => quote = None,
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.push(word.unwrap_or_default());
    words.into_iter().map(OsString::from_vec).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::entry::definition;

    #[test]
    fn a_line_is_split_as_a_shell_would() {
        assert_eq!(split_line(br#"a\ b  'c "d' "" "e\"f"#), ["a b", "c \"d", "", "e\"f"]);
        assert_eq!(split_line(b"a "), ["a", ""]);
    }

    #[test]
    fn each_argument_wants_its_kind() {
        let mut revfs = definition();
        revfs.build();
        let cursor = |line: &str| Cursor::at_end_of(&revfs, line.as_bytes());
        for (line, first) in [
            ("revfs -R x switch ", Wanted::Branch),
            ("revfs mount --branch=d", Wanted::Branch),
            ("revfs mount a ", Wanted::File),
            ("revfs tag -d ", Wanted::Tag),
            ("revfs tag v1 ", Wanted::Revision),
            ("revfs log -n 3 -- a ", Wanted::TreePath),
            ("revfs purge ", Wanted::TreePath),
            ("revfs bundle create f ", Wanted::Revision),
            ("revfs log -R ", Wanted::Mount),
        ] {
            assert_eq!(cursor(line).wanted.first(), Some(&first), "{line}");
        }
        assert_eq!(cursor("revfs -R 'a b' log ").repo.unwrap(), "a b");
        assert_eq!(cursor("revfs mount --branch=d").typed, b"d");
    }
}
