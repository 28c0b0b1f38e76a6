use regex::bytes::{Regex, RegexBuilder};

use super::Command;
use crate::cli::Context;
use crate::cli::browsing::{SearchArea, occurrence_json};
use crate::cli::report::set_bytes;
use crate::daemon::Exit;
use crate::error::{Error, ErrorKind, Result};
use crate::history::{Hit, Occurrence, Searcher};
use crate::object::Content;
use crate::progress::{Progress, Unit};

/// Search every version of every file, and print REVISION:PATH:LINE:TEXT
#[derive(clap::Args)]
pub(in crate::cli) struct Grep {
    /// A regular expression, much as for `grep -E`
    #[arg(required_unless_present = "regexp")]
    pattern: Option<String>,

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

impl Command for Grep {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let searcher = Searcher::new(cx.store(), cx, self.regex()?, self.files_with_matches);
        let occurrences = self.area.occurrences(cx, &|_| true)?;
        let files = occurrences.iter().filter_map(|found| match found.content {
            Content::File(file) => Some((found, file)),
            _ => None,
        });
        let total =
            files.clone().map(|(_, file)| file.size - file.holes).fold(0, u64::saturating_add);
        cx.stage("Searching", Unit::Bytes, Some(total));
        let (mut has_match, mut has_damage) = (false, false);
        for (found, file) in files {
            let searched = searcher.search(file, &mut |hit| {
                has_match = true;
                self.print(cx, found, hit)
            });
            match searched {
                Err(error) if error.kind() == ErrorKind::Damage => {
                    cx.warn(&format!("cannot search {}:{}: {error}", found.revision, found.path));
                    has_damage = true;
                }
                other => other?,
            }
        }
        Ok(match (has_damage, has_match) {
            (true, _) => Exit::Damaged,
            (false, true) => Exit::Done,
            (false, false) => Exit::Negative,
        })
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

    fn print(&self, cx: &Context, found: &Occurrence, hit: &Hit) -> Result<()> {
        if cx.json {
            let mut value = occurrence_json(found);
            value["binary"] = matches!(hit, Hit::Binary).into();
            if let (Hit::Line(number, text), false) = (hit, self.files_with_matches) {
                value["line"] = (*number).into();
                set_bytes(&mut value, "text", text);
            }
            return cx.line(value);
        }
        let place = format!("{}:{}", found.revision, found.path);
        match hit {
            _ if self.files_with_matches => cx.line(place),
            Hit::Binary => cx.line(format_args!("{place}: binary file matches")),
            Hit::Line(number, text) => {
                cx.content_line(None, &[format!("{place}:{number}:").as_bytes(), text].concat())
            }
        }
    }
}
