use std::path::PathBuf;

use clap::{Arg, CommandFactory};

use super::Command;
use crate::cli::{Cli, Launcher};
use crate::daemon::Exit;
use crate::error::{Context, Result};

const PREFACE: &str = "# Commands

<!-- Generated: scripts/cargo run -q -- manual > docs/commands.md -->

`revfs help COMMAND` and `man revfs-COMMAND` say the same.
";

/// Print the reference for all commands as Markdown, or write it as man pages
#[derive(clap::Args)]
pub(in crate::cli) struct Manual {
    /// Write man pages into this directory, such as ~/.local/share/man/man1
    #[arg(long, value_name = "DIR")]
    man: Option<PathBuf>,
}

impl Command for Manual {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let revfs = Cli::command().disable_help_subcommand(true);
        match &self.man {
            Some(dir) => std::fs::create_dir_all(dir)
                .and_then(|()| clap_mangen::generate_to(revfs, dir))
                .context(|| format!("cannot write man pages into {}", dir.display()))?,
            None => launcher.terminal.print(reference(revfs).as_bytes())?,
        }
        Ok(Exit::Done)
    }
}

fn reference(mut revfs: clap::Command) -> String {
    revfs.build();
    let mut page = format!("{PREFACE}\n| Command | Does |\n|---|---|\n");
    for command in visible(&revfs) {
        let (name, about) = (command.get_name(), command.get_about().unwrap_or_default());
        page += &format!("| [`{name}`](#revfs-{name}) | {} |\n", cell(&about.to_string()));
    }
    page += "\nEvery command takes these:\n";
    page += &table(revfs.get_arguments().filter(|arg| arg.is_global_set()));
    page.extend(visible(&revfs).map(section));
    page
}

fn visible(parent: &clap::Command) -> impl Iterator<Item = &clap::Command> {
    parent.get_subcommands().filter(|command| !command.is_hide_set())
}

fn section(command: &clap::Command) -> String {
    let name = command.get_bin_name().unwrap_or(command.get_name());
    let about = command.get_long_about().or(command.get_about()).unwrap_or_default().to_string();
    let usage = command.clone().render_usage().to_string();
    let usage: Vec<_> = usage.trim_start_matches("Usage:").lines().map(str::trim).collect();
    let (about, usage) = (prose(about.trim_end_matches('.')), usage.join("\n"));
    let mut text = format!("\n## {name}\n\n{about}.\n\n```text\n{usage}\n```\n");
    text.extend(command.get_visible_aliases().map(|alias| format!("\nAlias: `{alias}`.\n")));
    let is_own = |arg: &&Arg| !arg.is_global_set() && !arg.is_hide_set() && arg.get_id() != "help";
    text += &table(command.get_arguments().filter(is_own));
    text.extend(visible(command).map(section));
    text
}

fn table<'a>(args: impl Iterator<Item = &'a Arg>) -> String {
    let rows: String = args.map(row).collect();
    if rows.is_empty() { rows } else { format!("\n| Argument | Meaning |\n|---|---|\n{rows}") }
}

fn row(arg: &Arg) -> String {
    let short = arg.get_short().filter(|_| arg.get_long().is_some());
    let short = short.map(|letter| format!("-{letter}, ")).unwrap_or_default();
    let mut help = arg.get_long_help().or(arg.get_help()).unwrap_or_default().to_string();
    if arg.get_action().takes_values() {
        let choices = arg.get_possible_values();
        let choices: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
        help.extend((!choices.is_empty()).then(|| format!(": {}", choices.join(", "))));
        let defaults = arg.get_default_values().iter();
        help.extend(defaults.map(|value| format!(" [default: {}]", value.display())));
    }
    help.extend(arg.get_env().map(|variable| format!(" [env: {}]", variable.display())));
    format!("| {} | {} |\n", cell(&format!("`{short}{arg}`")), cell(&help))
}

fn cell(text: &str) -> String {
    prose(&text.split_whitespace().collect::<Vec<_>>().join(" ")).replace('|', "\\|")
}

/// Keeps Markdown from finding markup in help text, outside its code spans.
fn prose(text: &str) -> String {
    let escape = |(index, part): (usize, &str)| match index % 2 {
        0 => part.replace('*', "\\*").replace('<', "\\<"),
        _ => part.to_owned(),
    };
    text.split('`').enumerate().map(escape).collect::<Vec<_>>().join("`")
}
