//! The command line: arguments in, text or JSON out.
//!
//! Commands parse and print. What may be done, and under which locks, is decided in `repo/` and
//! `daemon/`. A command has two parts, which may run in different processes: see [`command`].
//!
//! | Part | Files |
//! |---|---|
//! | From `main` to a command | `entry`, `mount_helper`, `command`; `help`, `habits`, `completion/` |
//! | The commands | `commands/`, and `args/` for the arguments that several share |
//! | In the user's process | `launcher`, `terminal`, `pager`, `programs`; for `run`, `trial`, `cover` and `child`; `adoption` |
//! | Where the repository is open | `context`, `user`, `pipe`, `remotes`, `rescue`, `output/` |

mod adoption;
mod args;
mod child;
mod command;
mod commands;
mod completion;
mod context;
mod cover;
mod entry;
mod habits;
mod help;
mod launcher;
mod mount_helper;
mod output;
mod pager;
mod pipe;
mod programs;
mod remotes;
mod rescue;
mod terminal;
mod trial;
mod user;

pub use entry::run_cli;
