//! How branches and tags are shown.

use serde_json::{Value, json};

use super::Context;
use super::report::{Colour, printable, revision_json};
use crate::error::Result;
use crate::history::{RefName, Revision};

impl Context<'_> {
    /// The fields of the revision that a branch or tag leads to, with `name` added.
    pub fn ref_json(&self, name: &RefName, target: Option<&Revision>) -> Result<Value> {
        let mut value = match target {
            Some(target) => revision_json(target, &self.history().commit(target)?),
            None => json!({ "number": null, "id": null }),
        };
        value["name"] = name.as_str().into();
        Ok(value)
    }

    /// The line for what `ref_json` returned: the name, and if `is_verbose` the revision too.
    pub fn ref_line(&self, value: &Value, is_verbose: bool) -> String {
        let text = |key: &str| value[key].as_str().unwrap_or_default();
        if !is_verbose || value["number"].is_null() {
            return text("name").to_owned();
        }
        let revision = format!("{:>5} {:.10}", value["number"].to_string(), text("id"));
        let subject = printable(text("message").lines().next().unwrap_or_default().as_bytes());
        format!("{:20} {} {subject}", text("name"), self.paint(Colour::Yellow, revision))
    }
}
