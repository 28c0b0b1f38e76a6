//! How revisions, paths and users' text are shown.

use std::fmt::Display;

use serde_json::{Value, json};

use super::Context;
use crate::error::Result;
use crate::history::Revision;
use crate::object::{Commit, TreePath};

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

/// Sets `key` to the bytes as text. If they are not UTF-8, `KEY_hex` has them exactly.
pub(super) fn set_bytes(object: &mut Value, key: &str, bytes: &[u8]) {
    object[key] = String::from_utf8_lossy(bytes).into();
    if str::from_utf8(bytes).is_err() {
        object[format!("{key}_hex")] = hex::encode(bytes).into();
    }
}

/// `object` with the field `path`.
pub(super) fn with_path(mut object: Value, path: &TreePath) -> Value {
    set_bytes(&mut object, "path", path.as_bytes());
    object
}

pub(super) fn revision_json(revision: &Revision, commit: &Commit) -> Value {
    let parents: Vec<String> = commit.parents.iter().map(ToString::to_string).collect();
    let mut value = json!({
        "number": revision.number,
        "id": revision.id.to_string(),
        "parents": parents,
        "parent_numbers": revision.parents,
        "time": commit.time.timestamp().to_string(),
    });
    let (name, email) = (&commit.author.name[..], &commit.author.email[..]);
    let author = if email.is_empty() { name.to_vec() } else { [name, b" <", email, b">"].concat() };
    set_bytes(&mut value, "author", &author);
    set_bytes(&mut value, "message", &commit.message);
    if let Some(id) = commit.git_id() {
        value["git_id"] = id.to_string().into();
    }
    value
}
