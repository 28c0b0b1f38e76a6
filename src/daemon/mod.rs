//! The mount life cycle, the control socket and timers.
//!
//! One process may write, so a command runs wherever the repository is open: in the daemon if
//! there is one, and in its own process if not. That process is the [`Host`]. Either way the
//! command reaches the user through a [`Client`].
//!
//! | Part | Files |
//! |---|---|
//! | The user's process | `connect`, `restricted`, `launch`, `mount_point`, `readiness` |
//! | What passes between the two | `protocol`, `socket` |
//! | The daemon | `server`, `command_thread`, `host`, `logging` |
//! | A mount's life | `mount_plan`, `mounting`, `mount`, `unmounting`, `forking`, `lease` |
//! | The keeper, which outlives daemons | `keeper`, `retries`, `keeper_protocol` |
//! | From one daemon to the next | `keeper_link`, `restarting`, `takeover` |

mod command_thread;
mod connect;
mod forking;
#[cfg(test)]
mod fuzz;
mod host;
mod keeper;
mod keeper_link;
mod keeper_protocol;
mod launch;
mod lease;
mod logging;
mod mount;
mod mount_plan;
mod mount_point;
mod mounting;
mod protocol;
mod readiness;
mod restarting;
mod restricted;
mod retries;
mod server;
mod socket;
mod takeover;
#[cfg(test)]
pub(crate) mod testing;
mod unmounting;

pub(crate) use connect::{Hosting, Opening, run};
pub(crate) use forking::{hold_timers, mount_fork, plan_like, unmount_fork};
pub(crate) use host::{Handler, Host};
pub(crate) use launch::{be_daemon, be_keeper};
pub(crate) use lease::{Lease, fork_point};
pub(crate) use logging::log_path;
pub(crate) use mount::Mount;
pub(crate) use mount_plan::MountPlan;
pub(crate) use mount_point::{require_apart, require_vacant};
pub(crate) use mounting::{ADOPTION_MARKER, MountWait, mount, prepare_remount, rejoin};
pub(crate) use protocol::{Answer, Call, Client, Exit, Invocation, NamedMount};
pub(crate) use readiness::announce_readiness;
pub(crate) use restarting::{confirm_restart, restart};
pub(crate) use unmounting::{UnmountRequest, unmount};
