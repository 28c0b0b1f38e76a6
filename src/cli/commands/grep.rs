use std::ffi::OsString;

use regex::bytes::{Regex, RegexBuilder};

use crate::cli::args::search::SearchArea;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::entries::occurrence_json;
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, ErrorKind, Result};
use crate::history::{Hit, Occurrence, Searcher};
use crate::object::Content;
use crate::progress::{Progress, Unit};
use crate::publish::set_bytes;

/// Search every version of every file, and print REVISION:PATH:LINE:TEXT
#[derive(clap::Args)]
pub(in crate::cli) struct Grep {
    /// A regular expression, much as for `grep -E`
    #[arg(required_unless_present = "regexp")]
    pattern: Option<String>,

    /// Search only these; after `--`, no revision need have them
    #[arg(value_name = "PATH")]
    words: Vec<OsString>,

    /// The pattern, which may begin with a hyphen; give several to match any
    #[arg(short = 'e', long, value_name = "PATTERN", allow_hyphen_values = true)]
    regexp: Vec<String>,

    /// Ignore case
    #[arg(short, long)]
    ignore_case: bool,

    /// Take the pattern as plain text
    #[arg(short = 'F', long)]
    fixed_strings: bool,

    /// Print only REVISION:PATH, once for each version that matches
    #[arg(short = 'l', long)]
    files_with_matches: bool,

    /// Accepted for the sake of habit: lines are always numbered
    #[arg(short = 'n', long = "line-number", hide = true)]
    _line_number: bool,

    #[command(flatten)]
    area: SearchArea,
}

impl CliCommand for Grep {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn is_paged(&self) -> bool {
        true
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let searcher =
            Searcher::new(cx.store(), cx.progress(), self.regex()?, self.files_with_matches);
        let occurrences = self.area.occurrences(cx, &self.words, &|_| true)?;
        cx.progress().stage("Searching", Unit::Bytes, Some(data_bytes(&occurrences)));
        let mut has_match = false;
        let mut has_damage = false;
        for found in &occurrences {
            let Content::File(file) = found.content else { continue };
            let searched = searcher.search(file, &mut |hit| {
                has_match = true;
                self.print(cx, found, hit)
            });
            match searched {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::Damage => {
                    let Occurrence { revision, path, .. } = found;
                    cx.console.warn(&format!("cannot search {revision}:{path}: {error}"));
                    has_damage = true;
                }
                Err(error) => return Err(error),
            }
        }
        if has_damage {
            return Ok(Exit::Damaged);
        }
        Ok(if has_match { Exit::Done } else { Exit::Negative })
    }
}

impl Grep {
    fn regex(&self) -> Result<Regex> {
        let refuse = |error| {
            Error::usage(format!("the pattern cannot be used: {error}"))
                .with_hint("pass -F to search for the text as it is")
        };
        let build = |pattern: &str| {
            let mut builder = RegexBuilder::new(pattern);
            builder.multi_line(true).case_insensitive(self.ignore_case).build().map_err(refuse)
        };
        let mut choices = Vec::new();
        for typed in self.pattern.iter().chain(&self.regexp) {
            let pattern = if self.fixed_strings { regex::escape(typed) } else { typed.clone() };
            // Each is tried alone, so that an error points into what was typed.
            build(&pattern)?;
            choices.push(format!("(?:{pattern})"));
        }
        build(&choices.join("|"))
    }

    fn print(&self, cx: &CommandContext, found: &Occurrence, hit: &Hit) -> Result<()> {
        if cx.console.is_json() {
            let mut value = occurrence_json(found);
            value["binary"] = matches!(hit, Hit::Binary).into();
            if let Hit::Line(number, text) = hit
                && !self.files_with_matches
            {
                value["line"] = (*number).into();
                set_bytes(&mut value, "text", text);
            }
            return cx.console.line(value);
        }
        let place = format!("{}:{}", found.revision, found.path);
        match hit {
            _ if self.files_with_matches => cx.console.line(place),
            Hit::Binary => cx.console.line(format_args!("{place}: binary file matches")),
            Hit::Line(number, text) => {
                let prefix = format!("{place}:{number}:");
                cx.console.content_line(None, &[prefix.as_bytes(), text].concat())
            }
        }
    }
}

/// The size of all the files, without their holes.
fn data_bytes(occurrences: &[Occurrence]) -> u64 {
    let mut total = 0u64;
    for found in occurrences {
        if let Content::File(file) = found.content {
            total = total.saturating_add(file.size - file.holes);
        }
    }
    total
}
