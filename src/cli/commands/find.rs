use globset::{GlobBuilder, GlobSet};

use super::Command;
use crate::cli::Context;
use crate::cli::browsing::{SearchArea, occurrence_json};
use crate::cli::changes::kind_name;
use crate::daemon::Exit;
use crate::error::{Error, Result};
use crate::object::{TreePath, quote};

/// List every version of the paths that match, in all of history, as REVISION:PATH
#[derive(clap::Args)]
pub(in crate::cli) struct Find {
    /// A pattern for the name, such as '*.txt', or with a slash for the whole path: 'src/**/*.rs'
    glob: String,

    /// Ignore the case of ASCII letters
    #[arg(short, long)]
    ignore_case: bool,

    #[command(flatten)]
    area: SearchArea,
}

impl Command for Find {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let (glob, is_for_names) = (self.matcher()?, !self.glob.contains('/'));
        let matches = |path: &TreePath| match path.as_path().file_name() {
            Some(name) if is_for_names => glob.is_match(name),
            _ => glob.is_match(path.as_path()),
        };
        for found in self.area.occurrences(cx, &matches)? {
            if cx.json {
                let mut value = occurrence_json(&found);
                value["kind"] = kind_name(&found.content).into();
                value["size"] = found.content.size().into();
                cx.line(value)?;
            } else {
                cx.line(format_args!("{}:{}", found.revision, found.path))?;
            }
        }
        Ok(Exit::Done)
    }
}

impl Find {
    fn matcher(&self) -> Result<GlobSet> {
        let mut builder = GlobBuilder::new(self.glob.trim_start_matches("./").trim_matches('/'));
        let refuse = |error: globset::Error| {
            Error::usage(format!("{} is not a glob: {}", quote(self.glob.as_bytes()), error.kind()))
                .with_hint("put a backslash before a `[`, `{`, `*` or `?` that stands for itself")
        };
        let glob = builder.literal_separator(true).case_insensitive(self.ignore_case).build();
        // Unlike a single glob's matcher, a set refuses a vast pattern and does not panic.
        GlobSet::new([glob.map_err(refuse)?]).map_err(refuse)
    }
}
