//! How revisions, paths and users' text are shown.

use std::fmt::Display;

use serde_json::Value;

use super::Context;
use crate::error::Result;
use crate::history::Revision;
pub(super) use crate::publish::{revision_json, set_bytes, with_path};

/// Text for a terminal: control characters other than newline and tab are spelled out.
pub(super) fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for c in String::from_utf8_lossy(bytes).chars() {
        if c.is_control() && !matches!(c, '\n' | '\t') {
            text.extend(c.escape_default())
        } else {
            text.push(c)
        }
    }
    text
}

#[derive(Clone, Copy)]
pub(super) enum Colour {
    Red = 31,
    Green = 32,
    Yellow = 33,
}

impl Context<'_> {
    pub fn paint(&self, colour: Colour, text: impl Display) -> String {
        if self.invocation.colour {
            format!("\x1b[{}m{text}\x1b[0m", colour as u8)
        } else {
            text.to_string()
        }
    }

    /// Prints `NUMBER ID`, or the revision's JSON with `created` saying whether it is new.
    pub fn report_head(&self, revision: &Revision, is_new: bool) -> Result<()> {
        let mut value = Value::Null;
        if self.json {
            value = revision_json(revision, &self.history().commit(revision)?);
            value["created"] = is_new.into();
        }
        self.report(&value, || format!("{} {}", revision.number, revision.id))
    }
}

/// `1 file`, `2 files`.
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
