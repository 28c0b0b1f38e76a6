use std::path::PathBuf;

use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::launcher::Launcher;
use crate::daemon::Exit;
use crate::error::Result;
use crate::publish::set_bytes;
use crate::store::{RepoDir, RepoId};

/// Create an empty repository
#[derive(clap::Args)]
pub(in crate::cli) struct Init {
    /// A new or empty directory
    repo: PathBuf,
}

impl CliCommand for Init {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let dir = RepoDir::create(&self.repo, RepoId::random()?)?;
        if launcher.is_json {
            let mut report = json!({ "id": dir.id().to_string() });
            set_bytes(&mut report, "repository", dir.path().as_os_str().as_encoded_bytes());
            launcher.terminal.print(format!("{report}\n").as_bytes())?;
        }
        Ok(Exit::Done)
    }
}
