//! The mount life cycle, the control socket and timers.
//!
//! RocksDB admits one process, so a command runs wherever the repository is open: in the daemon if
//! there is one, and in its own process if not. Either way it reaches the user through a [`Client`].

mod connect;
#[cfg(test)]
mod fuzz;
mod host;
mod launch;
mod mount;
mod protocol;
mod readiness;
mod server;
mod stranger;

pub(crate) use connect::{Hosting, run};
pub(crate) use host::{Handler, Host};
pub(crate) use launch::be_daemon;
pub(crate) use mount::{Mount, MountPlan};
pub(crate) use protocol::{Answer, Call, Client, Exit, Invocation};
pub(crate) use readiness::announce_readiness;
