use std::ffi::OsString;

use serde_json::json;

use crate::cli::args::password::PasswordArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::exchange::print_exchange;
use crate::cli::output::text::counted;
use crate::cli::remotes::{IfMissing, open_session, remote_or_default};
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::remote::DeviceInfo;

/// List the devices of a remote, or retire one that is lost
#[derive(clap::Args)]
pub(in crate::cli) struct Device {
    #[command(subcommand)]
    action: DeviceAction,
}

#[derive(clap::Subcommand)]
enum DeviceAction {
    /// List the devices that have written to a remote; * marks this one
    List {
        /// A folder, s3://bucket/prefix or sftp://host/path [default: the setting `remote`]
        remote: Option<OsString>,

        #[command(flatten)]
        password: PasswordArgs,
    },
    /// Sync, and then let a device's branches and tags keep nothing from being pruned
    ///
    /// A device that syncs again counts again. A lazy clone may by then have lost contents.
    Retire {
        /// A folder, s3://bucket/prefix or sftp://host/path
        remote: OsString,

        /// Its name, as `list` shows it
        device: String,

        #[command(flatten)]
        password: PasswordArgs,
    },
}

impl CliCommand for Device {
    fn hosting(&self) -> Hosting {
        match self.action {
            DeviceAction::List { .. } => Hosting::Reading,
            DeviceAction::Retire { .. } => Hosting::Here,
        }
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let names_a_remote = matches!(self.action, DeviceAction::List { remote: Some(_), .. });
        if names_a_remote && !launcher.names_a_repo()? {
            return launcher.dispatch_without_repo(self.hosting());
        }
        launcher.dispatch(launcher.find_repo()?, self.hosting())
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        match &self.action {
            DeviceAction::List { remote, password } => {
                let remote = remote_or_default(cx, remote.as_ref())?;
                for device in open_session(cx, &remote, password, IfMissing::Fail)?.devices()? {
                    show(cx, &device)?;
                }
                Ok(Exit::Done)
            }
            DeviceAction::Retire { remote, device, password } => {
                let done = open_session(cx, remote, password, IfMissing::Fail)?.retire(device)?;
                cx.console.tell(format_args!("Retired {device}"))?;
                print_exchange(cx, &done)
            }
        }
    }
}

fn show(cx: &CommandContext, device: &DeviceInfo) -> Result<()> {
    let time = device.last_wrote.map(|time| time.timestamp().to_string());
    let report = json!({
        "name": device.name,
        "this": device.is_this_one,
        "lazy": device.is_lazy,
        "retired": device.is_retired,
        "last_wrote": time,
        "refs": device.refs,
    });
    cx.console.report(&report, || {
        let mut facts = vec![counted(device.refs as u64, "name")];
        facts.extend(time.as_ref().map(|time| format!("last wrote at {time}")));
        facts.extend(device.is_lazy.then(|| "lazy".to_owned()));
        facts.extend(device.is_retired.then(|| "retired".to_owned()));
        let mark = if device.is_this_one { '*' } else { ' ' };
        format!("{mark} {}  {}", device.name, facts.join(", "))
    })
}
