//! Kernel requests in, replies out. The only layer that names fuser.

mod attach;
mod connection;
mod directories;
mod files;
mod flushing;
mod inotify;
mod notifier;
mod ownership;
mod pacer;
mod prefill;
mod privileges;
mod processes;
mod refusing;
mod replies;
mod requests;
mod serving;
mod session;
#[cfg(test)]
mod tests;
mod warm_up;
mod write_cache;

pub(crate) use attach::{AttachOptions, attach, detach, open_device, remount};
pub(crate) use connection::{Connection, MountPlace};
pub(crate) use ownership::Ownership;
pub(crate) use processes::users_of;
pub(crate) use refusing::refuse_requests;
pub(crate) use session::{Beginning, Terms, connect};
