//! Kernel requests in, replies out. The only layer that names fuser.

mod attach;
mod connection;
mod directories;
mod files;
mod ownership;
mod pacer;
mod prefill;
mod replies;
mod requests;
mod serving;
#[cfg(test)]
mod tests;

pub(crate) use attach::{AttachOptions, attach, detach, open_device};
pub(crate) use connection::Connection;
pub(crate) use ownership::Ownership;
