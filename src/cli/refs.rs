//! What the commands for branches and tags share: their arguments, and how they are shown.

use serde_json::{Value, json};

use super::Context;
use super::report::{Colour, printable, revision_json};
use crate::error::Result;
use crate::history::{RefName, Revision};

#[derive(clap::Args)]
pub(super) struct RefArgs {
    /// The new name [default: list the names]
    name: Option<String>,

    /// The revision that it leads to
    #[arg(value_name = "REV", default_value = "latest")]
    revision: String,

    /// Delete these names; their revisions stay
    #[arg(short, long, value_name = "NAME", num_args = 1.., conflicts_with = "name")]
    delete: Vec<String>,

    /// List each name with its revision
    #[arg(short, long, conflicts_with_all = ["name", "delete"])]
    verbose: bool,
}

pub(super) enum RefAction {
    List { is_verbose: bool },
    Create(RefName, Revision),
    Delete(Vec<RefName>),
}

impl RefArgs {
    pub fn action(&self, cx: &Context) -> Result<RefAction> {
        Ok(match &self.name {
            Some(name) => RefAction::Create(RefName::new(name)?, cx.resolve(&self.revision)?),
            None if self.delete.is_empty() => RefAction::List { is_verbose: self.verbose },
            None => RefAction::Delete(
                self.delete.iter().map(|name| RefName::new(name)).collect::<Result<_>>()?,
            ),
        })
    }
}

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
