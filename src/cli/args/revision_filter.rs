//! The arguments of `log` that choose revisions by their time, author, message and parents.

use regex::bytes::{RegexSet, RegexSetBuilder};

use crate::cli::context::CommandContext;
use crate::error::{Error, Result};
use crate::history::{Revision, parse_since, parse_until};
use crate::object::{Commit, Time};

#[derive(clap::Args)]
#[command(next_help_heading = "Choosing revisions")]
pub(in crate::cli) struct FilterArgs {
    /// Only from this moment on, such as 2026-12-01 or '2 weeks ago'
    #[arg(long, visible_alias = "after", value_name = "WHEN")]
    since: Option<String>,

    /// Only up to this moment
    #[arg(long, visible_alias = "before", value_name = "WHEN")]
    until: Option<String>,

    /// Only those whose `Name <address>` matches; give several to match any
    #[arg(long, value_name = "PATTERN")]
    author: Vec<String>,

    /// Only those with a line of the message that matches; give several to match any
    #[arg(long, value_name = "PATTERN", allow_hyphen_values = true)]
    grep: Vec<String>,

    /// Ignore case in the patterns, and in -S
    #[arg(short = 'i', long = "regexp-ignore-case")]
    pub ignore_case: bool,

    /// The patterns are as for `grep -E`, and not for plain `grep`
    #[arg(short = 'E', long)]
    extended_regexp: bool,

    /// The patterns are plain text
    #[arg(short = 'F', long, conflicts_with = "extended_regexp")]
    fixed_strings: bool,

    /// Only merges
    #[arg(long)]
    merges: bool,

    /// No merges
    #[arg(long, conflicts_with = "merges")]
    no_merges: bool,
}

pub(in crate::cli) struct RevisionFilter {
    since: Option<Time>,
    until: Option<Time>,
    authors: RegexSet,
    messages: RegexSet,
    wants_merges: Option<bool>,
}

impl FilterArgs {
    pub fn filter(&self, cx: &CommandContext) -> Result<RevisionFilter> {
        let now = cx.user.now();
        Ok(RevisionFilter {
            since: self.since.as_deref().map(|text| parse_since(text, &now)).transpose()?,
            until: self.until.as_deref().map(|text| parse_until(text, &now)).transpose()?,
            authors: self.compile(&self.author)?,
            messages: self.compile(&self.grep)?,
            wants_merges: (self.merges || self.no_merges).then_some(self.merges),
        })
    }

    fn compile(&self, typed: &[String]) -> Result<RegexSet> {
        let patterns =
            typed.iter().map(|pattern| match (self.fixed_strings, self.extended_regexp) {
                (true, _) => regex::escape(pattern),
                (_, true) => pattern.clone(),
                _ => from_basic_syntax(pattern),
            });
        RegexSetBuilder::new(patterns).case_insensitive(self.ignore_case).build().map_err(|error| {
            Error::usage(format!("the pattern cannot be used: {error}"))
                .with_hint("pass -F to search for the text as it is")
        })
    }
}

impl RevisionFilter {
    /// What can be told without reading the commit.
    pub fn admits(&self, revision: &Revision) -> bool {
        self.since.is_none_or(|since| revision.time >= since)
            && self.until.is_none_or(|until| revision.time <= until)
            && self.wants_merges.is_none_or(|wanted| wanted == (revision.parents.len() > 1))
    }

    pub fn admits_commit(&self, Commit { author, message, .. }: &Commit) -> bool {
        let person = || [&author.name[..], b" <", &author.email, b">"].concat();
        let mut lines = message.strip_suffix(b"\n").unwrap_or(message).split(|byte| *byte == b'\n');
        (self.authors.is_empty() || self.authors.is_match(&person()))
            && (self.messages.is_empty() || lines.any(|line| self.messages.is_match(line)))
    }
}

/// A pattern of plain `grep`, in which `+?|(){}` are operators only after a backslash, for the regex crate.
fn from_basic_syntax(basic: &str) -> String {
    const SWAPPED: &str = "+?|(){}";
    let mut pattern = String::new();
    let mut rest = basic;
    let mut is_at_start = true;
    while let Some(first) = rest.chars().next() {
        rest = &rest[first.len_utf8()..];
        let was_at_start = std::mem::take(&mut is_at_start);
        match first {
            '\\' => {
                let Some(next) = rest.chars().next() else { return pattern + "\\" };
                rest = &rest[next.len_utf8()..];
                is_at_start = matches!(next, '(' | '|');
                if !SWAPPED.contains(next) && (!next.is_alphabetic() || "bBsSwW".contains(next)) {
                    pattern.push('\\');
                }
                pattern.push(next);
            }
            '[' => rest = copy_bracket(rest, &mut pattern),
            '^' if was_at_start => {
                pattern.push('^');
                is_at_start = rest.starts_with('*');
            }
            '$' if rest.is_empty() || rest.starts_with("\\)") || rest.starts_with("\\|") => {
                pattern.push('$')
            }
            '*' if !was_at_start => pattern.push('*'),
            '.' | ',' => pattern.push(first),
            _ => pattern += &regex::escape(first.encode_utf8(&mut [0; 4])),
        }
    }
    pattern
}

/// Copies the list that follows a `[`, in which a backslash is no escape. Returns what comes after it.
fn copy_bracket<'a>(list: &'a str, pattern: &mut String) -> &'a str {
    let mut rest = list.strip_prefix('^').unwrap_or(list);
    *pattern += if rest.len() < list.len() { "[^" } else { "[" };
    let mut is_first = true;
    while let Some(next) = rest.chars().next() {
        let class_bytes = rest.find(":]").filter(|_| rest.starts_with("[:")).map(|end| end + 2);
        let (item, later) = rest.split_at(class_bytes.unwrap_or(next.len_utf8()));
        rest = later;
        if item == "]" && !is_first {
            pattern.push(']');
            break;
        }
        if ["\\", "[", "]", "&", "~"].contains(&item) {
            pattern.push('\\');
        }
        *pattern += item;
        is_first = false;
    }
    rest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_basic_pattern_means_what_it_does_to_grep() {
        for (basic, matched, other) in [
            ("c++ (fix)", "c++ (fix)", "cc fix"),
            (r"^\(a\|b\)\+$", "abba", "abc"),
            (r"x\{2,3\}", "xx", "x"),
            ("*a^b$c", "*a^b$c", "abc"),
            (r"[]\[:digit:]]x", r"\x", "ax"),
            ("[^a-c]", "d", "b"),
            (r"\<an\>", "an end", "and"),
        ] {
            let regex = RegexSet::new([from_basic_syntax(basic)]).unwrap();
            assert!(
                regex.is_match(matched.as_bytes()) && !regex.is_match(other.as_bytes()),
                "{basic}"
            );
        }
    }
}
