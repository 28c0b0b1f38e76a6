//! The arguments of `branch` and `tag`.

use crate::cli::context::CommandContext;
use crate::cli::output::refs::RefDetail;
use crate::daemon::Hosting;
use crate::error::Result;
use crate::history::{RefName, Revision};

#[derive(clap::Args)]
pub(in crate::cli) struct RefArgs {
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

pub(in crate::cli) enum RefAction {
    List(RefDetail),
    Create(RefName, Revision),
    Delete(Vec<RefName>),
}

impl RefArgs {
    pub fn hosting(&self) -> Hosting {
        if self.name.is_none() && self.delete.is_empty() { Hosting::Reading } else { Hosting::Here }
    }

    pub fn action(&self, cx: &CommandContext) -> Result<RefAction> {
        if let Some(name) = &self.name {
            return Ok(RefAction::Create(RefName::new(name)?, cx.resolve(&self.revision)?));
        }
        if !self.delete.is_empty() {
            let names = self.delete.iter().map(|name| RefName::new(name));
            return Ok(RefAction::Delete(names.collect::<Result<_>>()?));
        }
        Ok(RefAction::List(if self.verbose { RefDetail::WithRevision } else { RefDetail::Name }))
    }
}
