//! Kernel requests in, replies out. The only layer that names fuser.

mod attach;
mod connection;
mod directories;
mod files;
mod open_files;
mod ownership;
mod pacer;
mod prefill;
mod replies;
mod requests;
mod serving;
mod session;
#[cfg(test)]
mod tests;

pub(crate) use attach::{AttachOptions, attach, detach, open_device};
pub(crate) use connection::{Connection, MountPlace};
pub(crate) use ownership::Ownership;
pub(crate) use session::connect;
