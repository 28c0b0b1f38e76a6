//! The text of a shell session: each command, and below it all that it must print.
//!
//! ```text
//! $ revfs snapshot
//! 1 …
//! $ for n in 1 2; do
//! >     printf $n
//! > done
//! 12 (no-eol)
//! ```
//!
//! Lines with `> ` straight after a command continue it. A final `…` stands for the rest of a line,
//! and ` (no-eol)` for a missing newline. The indentation of the first command is taken off every
//! line, and blank lines count.

pub struct Exchange {
    pub command: String,
    pub expected: String,
}

impl Exchange {
    pub fn accepts(&self, stdout: &str) -> bool {
        let expected: Vec<&str> = self.expected.split('\n').collect();
        let actual: Vec<&str> = stdout.split('\n').collect();
        let agrees = |(expected, actual): (&&str, &&str)| match expected.strip_suffix('…') {
            Some(start) => actual.starts_with(start),
            None => actual == expected,
        };
        expected.len() == actual.len() && expected.iter().zip(&actual).all(agrees)
    }
}

#[track_caller]
pub fn parse(transcript: &str) -> Vec<Exchange> {
    let transcript = transcript.trim_start_matches('\n').trim_end_matches(' ');
    let indentation = &transcript[..transcript.len() - transcript.trim_start().len()];
    let mut exchanges: Vec<Exchange> = Vec::new();
    for line in transcript.lines() {
        assert!(line.is_empty() || line.starts_with(indentation), "badly indented: {line:?}");
        let line = line.strip_prefix(indentation).unwrap_or_default();
        if let Some(command) = line.strip_prefix("$ ") {
            exchanges.push(Exchange { command: command.to_owned(), expected: String::new() });
            continue;
        }
        let last = exchanges.last_mut().expect("a transcript starts with `$ `");
        if let Some(more) = line.strip_prefix("> ").filter(|_| last.expected.is_empty()) {
            last.command += &format!("\n{more}");
        } else if let Some(text) = line.strip_suffix(" (no-eol)") {
            last.expected += text;
        } else {
            last.expected += &format!("{line}\n");
        }
    }
    assert!(!exchanges.is_empty(), "a transcript starts with `$ `");
    exchanges
}
