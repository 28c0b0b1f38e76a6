use std::ffi::OsString;
use std::path::PathBuf;

use serde_json::json;

use crate::cli::args::password::{PasswordArgs, password_in_file};
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::remotes::{IfMissing, open_session_with};
use crate::daemon::{Exit, Hosting};
use crate::error::Result;

/// List, add, remove or change the passwords of an encrypted remote
///
/// No data is sent again, and no repository is needed.
#[derive(clap::Args)]
pub(in crate::cli) struct Key {
    #[command(subcommand)]
    action: KeyAction,
}

#[derive(clap::Subcommand)]
enum KeyAction {
    /// List the keys, one for each password; * marks that of the password given
    List(Target),
    /// Let one more password open the remote
    Add(NewPassword),
    /// Remove a key, unless it is the last
    Remove {
        #[command(flatten)]
        target: Target,

        /// Its id, or the start of that [default: the key of the password given]
        id: Option<String>,
    },
    /// Put a new password in the place of the one given
    Change(NewPassword),
}

#[derive(clap::Args)]
struct Target {
    /// A folder, s3://bucket/prefix or sftp://host/path
    remote: OsString,

    #[command(flatten)]
    password: PasswordArgs,
}

#[derive(clap::Args)]
struct NewPassword {
    #[command(flatten)]
    target: Target,

    /// The new password is the first line of this file
    #[arg(long, value_name = "FILE")]
    new_password_file: PathBuf,
}

impl CliCommand for Key {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        launcher.dispatch_without_repo(self.hosting())
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let (target, new_password) = match &self.action {
            KeyAction::List(target) | KeyAction::Remove { target, .. } => (target, None),
            KeyAction::Add(new) | KeyAction::Change(new) => {
                (&new.target, Some(password_in_file(&cx.user, &new.new_password_file)?))
            }
        };
        let password = target.password.read(&cx.user)?;
        let session = open_session_with(cx, &target.remote, password.as_ref(), IfMissing::Fail)?;
        let mut keys = session.keys(password.as_ref())?;
        let removed = match &self.action {
            KeyAction::List(_) => {
                for key in keys.list() {
                    let mark = if key.is_current { '*' } else { ' ' };
                    let report = json!({ "id": key.id, "current": key.is_current });
                    cx.console.report(&report, || format!("{mark} {}", key.id))?;
                }
                return Ok(Exit::Done);
            }
            KeyAction::Add(_) => Vec::new(),
            KeyAction::Remove { id: Some(typed), .. } => vec![keys.find(typed)?],
            KeyAction::Remove { id: None, .. } | KeyAction::Change(_) => keys.current(),
        };
        // The new key is durable before the old one goes.
        let added = new_password.map(|new| keys.add(&new)).transpose()?.unwrap_or_default();
        keys.remove(&removed)?;
        cx.console.report(&json!({ "added": added, "removed": removed }), || {
            let added = added.iter().map(|id| format!("Added the key {id}"));
            let removed = removed.iter().map(|id| format!("Removed the key {id}"));
            Vec::from_iter(added.chain(removed)).join("\n")
        })?;
        Ok(Exit::Done)
    }
}
