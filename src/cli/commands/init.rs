use std::path::PathBuf;

use super::Command;
use crate::cli::Launcher;
use crate::cli::report::set_bytes;
use crate::daemon::Exit;
use crate::error::Result;
use crate::store::{RepoDir, RepoId};

/// Create an empty repository
#[derive(clap::Args)]
pub(in crate::cli) struct Init {
    /// A new or empty directory
    repo: PathBuf,
}

impl Command for Init {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let dir = RepoDir::create(&self.repo, RepoId::random()?)?;
        if launcher.json {
            let mut report = serde_json::json!({ "id": dir.id().to_string() });
            set_bytes(&mut report, "repository", dir.path().as_os_str().as_encoded_bytes());
            launcher.terminal.print(format!("{report}\n").as_bytes())?;
        }
        Ok(Exit::Done)
    }
}
