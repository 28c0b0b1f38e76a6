//! Meeting what people type out of habit from Git, restic and borg.

use std::ffi::OsString;

use clap::error::{ContextKind, ErrorKind as ClapKind};

use crate::error::Error;

/// Verbs that revfs lacks, and what to do instead.
const VERBS: [(&[&str], &str); 24] = [
    (
        &["add", "stage"],
        "there is nothing to add: `revfs snapshot` commits all of work/ that is not ignored",
    ),
    (
        &["rm", "mv"],
        "use the ordinary command in work/; `revfs purge` removes a file from all of history",
    ),
    (&["backup", "create"], "`revfs snapshot --from DIR` backs up a directory"),
    (&["snapshots", "list", "shortlog", "whatchanged"], "`revfs log` lists the revisions"),
    (&["reflog"], "`revfs log --all` lists every revision, on a branch or not"),
    (&["annotate"], "`revfs blame PATH` shows which revision brought each line"),
    (&["push", "pull", "fetch", "copy"], "`revfs sync REMOTE` sends and receives"),
    (&["remote", "config"], "the settings, such as `remote`, are in the repository's config.toml"),
    (&["check", "fsck"], "`revfs verify` checks the repository, or with --remote a remote"),
    (&["gc", "repack"], "`revfs compact` frees space"),
    (&["dump", "cat-file"], "`revfs cat REV:PATH` prints a file"),
    (&["ls-files", "ls-tree"], "`revfs ls -r REV` lists the files"),
    (&["extract", "archive"], "`revfs checkout REV DIR` writes a revision out"),
    (
        &["reset"],
        "`revfs restore REV` puts files back, and `revfs branch -f NAME REV` moves a branch",
    ),
    (&["clean"], "`revfs restore latest` drops the pending edits, new files too"),
    (
        &["stash"],
        "`revfs restore latest` sets the pending edits aside as a revision, and says how to get them back",
    ),
    (&["worktree"], "`revfs fork NAME DIR` makes a second writable copy"),
    (&["rebase"], "`revfs merge REV` joins two lines of history; revisions are not rewritten"),
    (&["cherry-pick", "apply", "am"], "in work/, run `revfs show REV | git apply`"),
    (
        &["rewrite", "filter-branch", "filter-repo"],
        "`revfs purge PATH` removes a file from all of history",
    ),
    (&["delete"], "`revfs forget REV` drops a revision"),
    (
        &["unlock", "break-lock"],
        "there is nothing to unlock: a lock ends with the process that holds it",
    ),
    (&["rebuild-index", "recover"], "`revfs repair` rebuilds what it can"),
    (
        &["version", "info"],
        "`revfs --version` names the program, and `revfs stats` describes the repository",
    ),
];

/// A command, a flag that it lacks, and what to do instead.
const FLAGS: [(&str, &[&str], &str); 8] = [
    ("checkout", &["-b", "-B"], "`revfs switch -c BRANCH` starts a branch"),
    (
        "restore",
        &["--target", "-t", "--include"],
        "`revfs checkout REV DIR -- PATH` writes files into a directory",
    ),
    ("restore", &["--source", "-s"], "write `revfs restore REV PATH`"),
    ("commit", &["-a", "--all"], "leave it out: all of work/ that is not ignored is committed"),
    (
        "commit",
        &["--amend"],
        "revisions are not rewritten; make another, and `revfs forget` the old one",
    ),
    (
        "diff",
        &["--cached", "--staged"],
        "nothing is staged; `revfs diff` shows all that a snapshot would commit",
    ),
    ("forget", &["--prune"], "run `revfs compact` afterwards"),
    ("log", &["--graph"], "`revfs serve` draws the graph"),
];

const GIT_CHECKOUT: &str = "`revfs checkout REV DIR` writes a revision into a directory. As in Git, \
    `revfs switch BRANCH` changes the branch, and `revfs restore REV PATH` puts files back";

/// Writes the `-5` of `log` as `-n5`.
pub(super) fn with_count_spelled_out(mut args: Vec<OsString>) -> Vec<OsString> {
    let Some(start) = command_position(&args).filter(|at| args[*at] == "log") else { return args };
    for at in start + 1..args.len() {
        if args[at] == "--" {
            break;
        }
        let digits = args[at].to_str().and_then(|word| word.strip_prefix('-'));
        let is_value =
            ["-S", "--grep", "-n", "--max-count"].iter().any(|flag| args[at - 1] == *flag);
        if let Some(count) =
            digits.and_then(|digits| digits.parse::<usize>().ok()).filter(|_| !is_value)
        {
            args[at] = format!("-n{count}").into();
        }
    }
    args
}

/// A better error than the parser's, if the command line is another tool's.
pub(super) fn explain(args: &[OsString], error: &clap::Error) -> Option<Error> {
    let command = args[command_position(args)?].to_str()?;
    let (message, hint) = match error.kind() {
        ClapKind::InvalidSubcommand => {
            let (_, hint) = VERBS.iter().find(|(verbs, _)| verbs.contains(&command))?;
            (format!("there is no command `{command}`"), *hint)
        }
        ClapKind::UnknownArgument => {
            let flag = error.get(ContextKind::InvalidArg)?.to_string();
            let (.., hint) = FLAGS
                .iter()
                .find(|(name, flags, _)| *name == command && flags.contains(&flag.as_str()))?;
            (format!("`{command}` has no {flag}"), *hint)
        }
        ClapKind::MissingRequiredArgument if command == "checkout" => {
            error.get(ContextKind::InvalidArg)?.to_string().find("<DIR>")?;
            ("`checkout` needs a revision and a directory".to_owned(), GIT_CHECKOUT)
        }
        _ => return None,
    };
    Some(Error::usage(message).with_hint(hint))
}

/// Where the command's name is, after the program's and any global arguments.
fn command_position(args: &[OsString]) -> Option<usize> {
    (1..args.len()).find(|at| {
        let is_value = ["-R", "-r", "--repo"].iter().any(|flag| args[at - 1] == *flag);
        !is_value && !args[*at].as_encoded_bytes().starts_with(b"-")
    })
}
