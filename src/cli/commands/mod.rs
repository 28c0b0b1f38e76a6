//! The commands. Each has a file here, with its arguments and an `impl CliCommand`.
//!
//! The doc comments of a command and of its arguments are its help, its man page and its part of
//! `docs/commands.md`. So the first of them also serves as the file's header.

mod adopt;
mod bisect;
mod blame;
mod branch;
mod bundle;
mod cat;
mod catalog;
mod checkout;
mod clone;
mod compact;
mod complete;
mod completions;
mod daemon;
mod device;
mod diff;
mod du;
mod export;
mod find;
mod forget;
mod fork;
mod grep;
mod import;
mod init;
mod keeper;
mod key;
mod log;
mod ls;
mod manual;
mod merge;
mod mount;
mod prune;
mod purge;
mod repair;
mod restart;
mod restore;
mod run;
mod serve;
mod show;
mod snapshot;
mod stats;
mod status;
mod switch;
mod sync;
mod tag;
mod track;
mod trial;
mod undo;
mod unmount;
mod verify;

use super::command::CliCommand;

/// Makes the enum that clap parses, with a variant for each `module::Type`. A command's name is
/// that of its type, in lower case.
macro_rules! commands {
    ($($module:ident::$name:ident,)*) => {
        #[derive(clap::Subcommand)]
        pub(super) enum Commands {
            $($name($module::$name),)*
        }

        impl Commands {
            pub fn get(&self) -> &dyn CliCommand {
                match self {
                    $(Self::$name(command) => command,)*
                }
            }
        }
    };
}

// In the order in which the manual lists them.
commands! {
    init::Init,
    adopt::Adopt,
    mount::Mount,
    unmount::Unmount,
    restart::Restart,
    snapshot::Snapshot,
    status::Status,
    checkout::Checkout,
    restore::Restore,
    undo::Undo,
    run::Run,
    bisect::Bisect,
    fork::Fork,
    tag::Tag,
    branch::Branch,
    switch::Switch,
    merge::Merge,
    import::Import,
    export::Export,
    verify::Verify,
    repair::Repair,
    log::Log,
    show::Show,
    diff::Diff,
    blame::Blame,
    ls::Ls,
    cat::Cat,
    find::Find,
    grep::Grep,
    forget::Forget,
    purge::Purge,
    compact::Compact,
    stats::Stats,
    du::Du,
    sync::Sync,
    clone::Clone,
    bundle::Bundle,
    prune::Prune,
    key::Key,
    device::Device,
    track::Track,
    catalog::Catalog,
    serve::Serve,
    completions::Completions,
    manual::Manual,
    complete::Complete,
    trial::Trial,
    keeper::Keeper,
    daemon::Daemon,
}
