//! The commands, in the order in which `--help` lists them.

use super::{Context, Launcher};
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, Result};

pub(super) trait Command {
    /// The part that runs in the user's process. For most commands it only finds the repository.
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        launcher.dispatch(launcher.target()?, Hosting::Here)
    }

    /// The part that runs where the repository is open. A command that needs none has no such part.
    fn run(&self, _: &Context) -> Result<Exit> {
        Err(Error::usage("this command does not run in a repository"))
    }
}

macro_rules! commands {
    ($($module:ident::$name:ident,)*) => {
        #[derive(clap::Subcommand)]
        pub(super) enum Commands {
            $($name($module::$name),)*
        }

        impl Commands {
            pub fn get(&self) -> &dyn Command {
                match self {
                    $(Self::$name(command) => command,)*
                }
            }
        }
    };
}

mod branch;
mod bundle;
mod catalog;
mod checkout;
mod clone;
mod compact;
mod completions;
mod daemon;
mod diff;
mod export;
mod find;
mod forget;
mod grep;
mod import;
mod init;
mod log;
mod manual;
mod merge;
mod mount;
mod prune;
mod purge;
mod restore;
mod serve;
mod show;
mod snapshot;
mod stats;
mod status;
mod switch;
mod sync;
mod tag;
mod track;
mod unmount;
mod verify;

commands! {
    init::Init,
    mount::Mount,
    unmount::Unmount,
    snapshot::Snapshot,
    status::Status,
    checkout::Checkout,
    restore::Restore,
    tag::Tag,
    branch::Branch,
    switch::Switch,
    merge::Merge,
    import::Import,
    export::Export,
    verify::Verify,
    log::Log,
    show::Show,
    diff::Diff,
    find::Find,
    grep::Grep,
    forget::Forget,
    purge::Purge,
    compact::Compact,
    stats::Stats,
    sync::Sync,
    clone::Clone,
    bundle::Bundle,
    prune::Prune,
    track::Track,
    catalog::Catalog,
    serve::Serve,
    completions::Completions,
    manual::Manual,
    daemon::Daemon,
}
