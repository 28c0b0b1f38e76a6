use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::Arg;

use crate::cli::command::CliCommand;
use crate::cli::launcher::Launcher;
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

impl CliCommand for Manual {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let revfs = (launcher.program.definition)().disable_help_subcommand(true);
        match &self.man {
            Some(dir) => write_man_pages(revfs, dir)
                .context(|| format!("cannot write man pages into {}", dir.display()))?,
            None => launcher.terminal.print(reference(revfs).as_bytes())?,
        }
        Ok(Exit::Done)
    }
}

fn write_man_pages(revfs: clap::Command, dir: &Path) -> io::Result<()> {
    fs::create_dir_all(dir)?;
    clap_mangen::generate_to(revfs, dir)
}

/// The whole of `docs/commands.md`.
fn reference(mut revfs: clap::Command) -> String {
    // This gives each subcommand its full name and the global arguments.
    revfs.build();
    let mut page = format!("{PREFACE}\n| Command | Does |\n|---|---|\n");
    for command in visible_subcommands(&revfs) {
        let name = command.get_name();
        let about = command.get_about().unwrap_or_default().to_string();
        page += &format!("| [`{name}`](#revfs-{name}) | {} |\n", table_cell(&about));
    }
    page += "\nEvery command takes these:\n";
    page += &argument_table(revfs.get_arguments().filter(|arg| arg.is_global_set()));
    for command in visible_subcommands(&revfs) {
        page += &section(command);
    }
    page
}

fn visible_subcommands(parent: &clap::Command) -> impl Iterator<Item = &clap::Command> {
    parent.get_subcommands().filter(|command| !command.is_hide_set())
}

/// The section of a command, followed by those of its subcommands.
fn section(command: &clap::Command) -> String {
    let name = command.get_bin_name().unwrap_or(command.get_name());
    let about = command.get_long_about().or(command.get_about()).unwrap_or_default().to_string();
    let about = escape_markup(about.trim_end_matches('.'));
    let mut text = format!("\n## {name}\n\n{about}.\n\n```text\n{}\n```\n", usage(command));
    for alias in command.get_visible_aliases() {
        text += &format!("\nAlias: `{alias}`.\n");
    }
    let is_own = |arg: &&Arg| !arg.is_global_set() && !arg.is_hide_set() && arg.get_id() != "help";
    text += &argument_table(command.get_arguments().filter(is_own));
    if let Some(examples) = command.get_after_help().filter(|_| !command.has_subcommands()) {
        let examples = examples.to_string();
        let lines = Vec::from_iter(examples.lines().skip(1).map(str::trim));
        text += &format!("\n```sh\n{}\n```\n", lines.join("\n"));
    }
    for subcommand in visible_subcommands(command) {
        text += &section(subcommand);
    }
    text
}

fn usage(command: &clap::Command) -> String {
    let usage = command.clone().render_usage().to_string();
    let lines: Vec<_> = usage.trim_start_matches("Usage:").lines().map(str::trim).collect();
    lines.join("\n")
}

/// Empty if there are no arguments.
fn argument_table<'a>(args: impl Iterator<Item = &'a Arg>) -> String {
    let rows: String = args.map(argument_row).collect();
    if rows.is_empty() { rows } else { format!("\n| Argument | Meaning |\n|---|---|\n{rows}") }
}

fn argument_row(arg: &Arg) -> String {
    // An argument displays as its long form, if it has one.
    let forms = match (arg.get_short(), arg.get_long()) {
        (Some(letter), Some(_)) => format!("`-{letter}, {arg}`"),
        _ => format!("`{arg}`"),
    };
    format!("| {} | {} |\n", table_cell(&forms), table_cell(&argument_help(arg)))
}

fn argument_help(arg: &Arg) -> String {
    let mut help = arg.get_long_help().or(arg.get_help()).unwrap_or_default().to_string();
    if arg.get_action().takes_values() {
        let choices = arg.get_possible_values();
        if !choices.is_empty() {
            let names: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
            help += &format!(": {}", names.join(", "));
        }
        for value in arg.get_default_values() {
            help += &format!(" [default: {}]", value.display());
        }
    }
    if let Some(variable) = arg.get_env() {
        help += &format!(" [env: {}]", variable.display());
    }
    help
}

fn table_cell(text: &str) -> String {
    let words: Vec<_> = text.split_whitespace().collect();
    escape_markup(&words.join(" ")).replace('|', "\\|")
}

/// Keeps Markdown from finding markup in help text, outside its code spans.
fn escape_markup(text: &str) -> String {
    let mut escaped = String::new();
    let mut is_in_code = false;
    for character in text.chars() {
        match character {
            '`' => is_in_code = !is_in_code,
            '*' | '<' if !is_in_code => escaped.push('\\'),
            _ => {}
        }
        escaped.push(character);
    }
    escaped
}
