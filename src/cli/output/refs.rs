//! How a branch or a tag is shown.

use serde_json::{Value, json};

use super::console::{Colour, Console};
use super::text::printable;
use crate::error::Result;
use crate::history::{History, RefName, Revision};
use crate::object::Commit;
use crate::publish::revision_json;

/// How much the line of a branch or a tag says.
#[derive(Clone, Copy)]
pub(in crate::cli) enum RefDetail {
    Name,
    WithRevision,
}

/// A branch or a tag, and what it leads to.
pub(in crate::cli) struct RefReport<'a> {
    name: &'a RefName,
    /// `None` for a branch that has no revision yet.
    target: Option<(&'a Revision, Commit)>,
}

impl<'a> RefReport<'a> {
    pub fn read(
        history: &History,
        name: &'a RefName,
        target: Option<&'a Revision>,
    ) -> Result<Self> {
        let target = match target {
            Some(revision) => Some((revision, history.commit(revision)?)),
            None => None,
        };
        Ok(Self { name, target })
    }

    /// The fields of the revision, with `name` added.
    pub fn to_json(&self) -> Value {
        let mut value = match &self.target {
            Some((revision, commit)) => revision_json(revision, commit),
            None => json!({ "number": null, "id": null }),
        };
        value["name"] = self.name.as_str().into();
        value
    }

    pub fn to_line(&self, console: &Console, detail: RefDetail) -> String {
        let name = self.name.as_str();
        let (RefDetail::WithRevision, Some((revision, commit))) = (detail, &self.target) else {
            return name.to_owned();
        };
        let number_and_id = format!("{:>5} {:.10}", revision.number, revision.id);
        let message = String::from_utf8_lossy(&commit.message);
        let subject = printable(message.lines().next().unwrap_or_default().as_bytes());
        format!("{name:20} {} {subject}", console.paint(Colour::Yellow, number_and_id))
    }
}
