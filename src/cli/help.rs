//! What `--help` has beyond the commands' own doc comments: their groups, and examples.

use clap::Command;
use clap::builder::StyledStr;

/// Each group's title and commands.
const GROUPS: [(&str, &[&str]); 8] = [
    ("Start, and mount", &["init", "adopt", "mount", "unmount", "restart"]),
    ("Save, and get back", &["snapshot", "status", "restore", "undo", "checkout"]),
    ("Ask about history", &["log", "show", "diff", "blame", "grep", "find", "ls", "cat", "serve"]),
    ("Try things, and branch", &["run", "bisect", "fork", "branch", "switch", "merge", "tag"]),
    ("Keep a copy elsewhere", &["sync", "clone", "bundle", "prune", "key", "device"]),
    ("Check, and free space", &["verify", "repair", "forget", "purge", "compact", "du", "stats"]),
    ("Exchange with other tools", &["import", "export", "track", "catalog"]),
    ("Set up your shell", &["completions", "manual"]),
];

/// One a line. A command's help shows those that call it.
const EXAMPLES: &str = "\
revfs init docs.revfs
revfs adopt ~/project
revfs mount --init notes.revfs notes
revfs mount --root work --snapshot-every 15m notes.revfs notes
revfs unmount notes
revfs -R notes restart
revfs snapshot -m 'First plan'
revfs -R docs.revfs snapshot --from ~/docs --exclude '*.tmp'
revfs -R notes status
revfs restore plan.txt
revfs restore @yesterday docs
revfs undo 42
revfs checkout latest /tmp/restored -- thesis
revfs log --oneline -20
revfs log -p --since '2 weeks ago' plan.txt
revfs log -S timeout --author Ann
revfs show --stat 42
revfs show 42:plan.txt
revfs diff
revfs diff v1.0 latest src
revfs blame -L 40,60 plan.txt
revfs grep -i 'time ?out' src
revfs find '*.pdf'
revfs ls -l 42:docs
revfs cat @yesterday:plan.txt
revfs -R notes serve --listen 8080
revfs run --try -- ./migrate.sh
revfs bisect v1.0..latest -- make check
revfs fork experiment ../experiment
revfs branch draft
revfs switch -c draft
revfs merge draft
revfs tag v1.0 42
revfs sync /media/usb/docs
revfs clone --lazy s3://bucket/docs docs.revfs
revfs bundle create news.bundle v1.0..latest
revfs bundle apply news.bundle
revfs prune -n /media/usb/docs
revfs key list /media/usb/docs
revfs key add --new-password-file second.txt /media/usb/docs
revfs key change --new-password-file new.txt /media/usb/docs
revfs key remove /media/usb/docs
revfs device list /media/usb/docs
revfs device retire /media/usb/docs laptop
revfs verify
revfs verify --remote /media/usb/docs --sample 5%
revfs repair --from /media/usb/docs
revfs forget --keep-daily 30 --keep-monthly 12
revfs purge secrets.env
revfs compact
revfs du -- photos
revfs stats
revfs import ~/src/project
revfs export --git project.git
revfs track
revfs catalog export catalog
revfs catalog lint catalog
revfs completions bash
revfs manual --man ~/.local/share/man/man1";

pub(super) fn with_help(revfs: Command) -> Command {
    let template = format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n{}\n{}\n{{options}}\n\n\
         `revfs help COMMAND` has the details, and examples.\n",
        grouped_commands(&revfs),
        heading(&revfs, "Options"),
    );
    with_examples(revfs.help_template(StyledStr::from(template)), "")
}

fn heading(revfs: &Command, title: &str) -> String {
    let style = revfs.get_styles().get_header();
    format!("{style}{title}:{style:#}")
}

fn grouped_commands(revfs: &Command) -> String {
    let style = revfs.get_styles().get_literal();
    let mut text = String::new();
    for (title, names) in GROUPS {
        text += &format!("\n{}\n", heading(revfs, title));
        for name in names {
            let about = revfs.find_subcommand(name).and_then(Command::get_about).cloned();
            text += &format!("  {style}{name:12}{style:#} {}\n", about.unwrap_or_default());
        }
    }
    text
}

/// `prefix` is what comes before the names of `parent`'s subcommands, after `revfs`.
fn with_examples(parent: Command, prefix: &str) -> Command {
    parent.mut_subcommands(|command| {
        let name = format!("{prefix}{} ", command.get_name());
        let examples = Vec::from_iter(examples_of(&name));
        let title = heading(&command, if examples.len() > 1 { "Examples" } else { "Example" });
        let command = with_examples(command, &name);
        match examples.is_empty() {
            true => command,
            false => command.after_help(format!("{title}\n  {}", examples.join("\n  "))),
        }
    })
}

/// `name` is like `key add `, with a space at its end.
fn examples_of(name: &str) -> impl Iterator<Item = &'static str> {
    EXAMPLES.lines().filter(move |line| {
        let call = line.trim_start_matches("revfs ");
        let after_repo = call.strip_prefix("-R ").and_then(|rest| rest.split_once(' '));
        let call = after_repo.map_or(call, |(_, call)| call);
        call.starts_with(name) || call == name.trim_end()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::completion::split_line;
    use crate::cli::entry::definition;
    use crate::cli::habits::with_count_spelled_out;

    #[test]
    fn every_command_is_in_one_group() {
        let revfs = definition();
        let mut grouped =
            GROUPS.iter().flat_map(|(_, names)| names.iter().copied()).collect::<Vec<_>>();
        let visible = revfs.get_subcommands().filter(|command| !command.is_hide_set());
        let mut all = Vec::from_iter(visible.map(Command::get_name));
        grouped.sort();
        all.sort();
        assert_eq!(grouped, all);
    }

    #[test]
    fn every_command_has_an_example_that_parses() {
        let revfs = definition();
        for command in revfs.get_subcommands().filter(|command| !command.is_hide_set()) {
            for command in command.get_subcommands().chain([command]) {
                assert!(command.get_after_help().is_some(), "{}", command.get_name());
            }
        }
        for example in EXAMPLES.lines() {
            let args = with_count_spelled_out(split_line(example.as_bytes()));
            if let Err(error) = definition().try_get_matches_from(args) {
                panic!("{example}\n{error}");
            }
        }
    }
}
