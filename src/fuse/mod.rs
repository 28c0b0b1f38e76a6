//! Kernel requests in, replies out. The only layer that names fuser.

mod attach;
mod connection;
mod directories;
mod files;
mod inotify;
mod notifier;
mod ownership;
mod pacer;
mod prefill;
mod privileges;
mod refusing;
mod replies;
mod requests;
mod serving;
mod session;
#[cfg(test)]
mod tests;
mod warm_up;

pub(crate) use attach::{AttachOptions, attach, detach, open_device, remount, users_of};
pub(crate) use connection::{Connection, MountPlace};
pub(crate) use ownership::Ownership;
pub(crate) use refusing::refuse_requests;
pub(crate) use session::{Beginning, Terms, connect};
