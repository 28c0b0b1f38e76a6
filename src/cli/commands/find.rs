use std::ffi::OsString;

use globset::{GlobBuilder, GlobSet};

use crate::cli::args::search::SearchArea;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::entries::{kind_name, occurrence_json};
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, Result};
use crate::object::{TreePath, quote};

/// List every version of the paths that match, in all of history, as REVISION:PATH
#[derive(clap::Args)]
pub(in crate::cli) struct Find {
    /// A pattern for the name, such as '*.txt', or with a slash for the whole path: 'src/**/*.rs'
    glob: String,

    /// Search only these; after `--`, no revision need have them
    #[arg(value_name = "PATH")]
    words: Vec<OsString>,

    /// Ignore the case of ASCII letters
    #[arg(short, long)]
    ignore_case: bool,

    #[command(flatten)]
    area: SearchArea,
}

impl CliCommand for Find {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn is_paged(&self) -> bool {
        true
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let glob = self.matcher()?;
        let is_for_names = !self.glob.contains('/');
        let matches = |path: &TreePath| match path.as_path().file_name() {
            Some(name) if is_for_names => glob.is_match(name),
            _ => glob.is_match(path.as_path()),
        };
        for found in self.area.occurrences(cx, &self.words, &matches)? {
            if cx.console.is_json() {
                let mut value = occurrence_json(&found);
                value["kind"] = kind_name(&found.content).into();
                value["size"] = found.content.size().into();
                cx.console.line(value)?;
            } else {
                cx.console.line(format_args!("{}:{}", found.revision, found.path))?;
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
