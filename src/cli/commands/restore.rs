use std::path::PathBuf;

use serde_json::json;

use super::Command;
use crate::cli::Context;
use crate::cli::report::revision_json;
use crate::daemon::Exit;
use crate::error::Result;
use crate::object::TreePath;
use crate::repo::{self};

/// Put a revision's files back in work/, without copying data
///
/// The result is a pending edit. Pending edits that it would overwrite are committed first.
#[derive(clap::Args)]
pub(in crate::cli) struct Restore {
    /// The revision to take them from
    #[arg(value_name = "REV")]
    revision: String,

    /// The files and directories to restore [default: the whole tree]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl Command for Restore {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let paths = self.paths(cx)?;
        let occasion = format!("restoring from {}", self.revision);
        let ((from, is_changed), saved) = cx.rescuing(&occasion, |rescue| {
            repo::restore(cx.repo(), &cx.caller(), &self.revision, &paths, rescue)
        })?;
        let mut value = revision_json(&from, &cx.history().commit(&from)?);
        (value["changed"], value["saved"]) = (is_changed.into(), json!(saved));
        cx.report(&value, || match &paths[..] {
            _ if !is_changed => format!("Nothing differs from revision {}", from.number),
            [path] if path.is_root() => format!("Restored revision {}", from.number),
            [path] => format!("Restored {path} from revision {}", from.number),
            _ => format!("Restored {} paths from revision {}", paths.len(), from.number),
        })?;
        Ok(Exit::Done)
    }
}

impl Restore {
    fn paths(&self, cx: &Context) -> Result<Vec<TreePath>> {
        if self.paths.is_empty() {
            return Ok(vec![TreePath::root()]);
        }
        self.paths.iter().map(|path| cx.tree_path(path)).collect()
    }
}
