//! The flags that leave things out of a backup.

use std::path::PathBuf;

use nix::fcntl::OFlag;

use crate::backup::{Exclude, Exclusions, GivenIn, Marker};
use crate::cli::user::User;
use crate::config::Size;
use crate::error::{Context, Result};
use crate::text::read_typed;

#[derive(clap::Args)]
#[command(next_help_heading = "Leaving things out")]
#[group(requires = "from", multiple = true)]
pub(in crate::cli) struct ExclusionArgs {
    /// Leave out what matches this pattern, written as in .gitignore or as a path
    #[arg(short, long, value_name = "PATTERN")]
    exclude: Vec<String>,

    /// The same, in upper or lower case
    #[arg(long, value_name = "PATTERN")]
    iexclude: Vec<String>,

    /// Read such patterns from a file, one a line
    #[arg(long, value_name = "FILE")]
    exclude_file: Vec<PathBuf>,

    /// The same, in upper or lower case
    #[arg(long, value_name = "FILE")]
    iexclude_file: Vec<PathBuf>,

    /// Leave out all else in a directory that has a CACHEDIR.TAG
    #[arg(long)]
    exclude_caches: bool,

    /// Leave out all else in a directory that has this file, if it starts with any HEADER
    #[arg(long, value_name = "NAME[:HEADER]")]
    exclude_if_present: Vec<Marker>,

    /// Leave out files that are larger than this, such as 500M or 2G
    #[arg(long, value_name = "SIZE")]
    exclude_larger_than: Option<Size>,

    /// Do not enter other filesystems
    #[arg(short = 'x', long)]
    one_file_system: bool,
}

impl ExclusionArgs {
    pub fn read(&self, user: &User) -> Result<Exclusions> {
        let mut patterns = Vec::new();
        for (files, ignores_case) in [(&self.iexclude_file, true), (&self.exclude_file, false)] {
            for path in files {
                let text = read_typed(user.open(path, OFlag::O_RDONLY)?)
                    .context(|| format!("cannot read {}", path.display()))?;
                for line in
                    text.lines().map(trimmed).filter(|it| !it.is_empty() && !it.starts_with('#'))
                {
                    patterns.push(Exclude {
                        text: line.to_owned(),
                        ignores_case,
                        given_in: GivenIn::File,
                    });
                }
            }
        }
        for (texts, ignores_case) in [(&self.iexclude, true), (&self.exclude, false)] {
            for text in texts {
                patterns.push(Exclude {
                    text: text.clone(),
                    ignores_case,
                    given_in: GivenIn::Flag,
                });
            }
        }
        let mut markers = self.exclude_if_present.clone();
        if self.exclude_caches {
            markers.push(Marker::of_caches()?);
        }
        let max_size = self.exclude_larger_than.map(|Size(bytes)| bytes);
        Ok(Exclusions { patterns, markers, max_size, one_file_system: self.one_file_system })
    }
}

/// A line without the spaces around it, as restic reads it. One at the end stays after a backslash.
fn trimmed(line: &str) -> &str {
    if line.ends_with("\\ ") { line.trim_start() } else { line.trim() }
}
