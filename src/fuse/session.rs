//! Greeting the kernel, and starting the threads that serve it.

use std::num::NonZero;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use fuser::{Config, Session, SessionACL};

use super::connection::{Connection, MountPlace};
use super::ownership::Ownership;
use super::pacer::Pacer;
use super::serving::Requests;
use crate::error::{Context, Result};
use crate::mount_table::MountDevice;
use crate::view::View;

const READ_AHEAD_KIB: &str = "1024";

/// Greets the kernel on `fd`. The function that is returned serves until the mount ends.
pub(crate) fn connect(
    view: View,
    fd: OwnedFd,
    place: MountPlace,
    ownership: Ownership,
) -> Result<(Arc<Connection>, impl FnOnce() -> Result<()> + Send)> {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let threads = (2 * cores).clamp(4, 16);
    let pacer = Pacer::new(fd.try_clone()?, threads, cores);
    let connection = Arc::new(Connection::new(view, place, ownership, pacer)?);

    let mut config = Config::default();
    config.n_threads = Some(threads);
    // The kernel decides who may use the mount.
    let session = Session::from_fd(Requests::new(connection.clone()), fd, SessionACL::All, config)
        .context(|| "the kernel refused the connection")?;
    connection.start_notifying(session.notifier());
    widen_read_ahead(connection.device);
    Ok((connection, move || Ok(session.run()?)))
}

fn widen_read_ahead(device: MountDevice) {
    let major = libc::major(device.0);
    let minor = libc::minor(device.0);
    // Only root may raise it. The default of 128 KiB makes large reads slower, and no more.
    _ = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READ_AHEAD_KIB);
}
