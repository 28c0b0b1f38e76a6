//! Telling systemd that a mount answers, as sd_notify(3) does.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::error::{Context, Result};

/// Does nothing unless a service manager is waiting for this process.
pub(crate) fn announce_readiness() -> Result<()> {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match socket.as_encoded_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(&socket),
    };
    let sent = address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(b"READY=1\n", &to));
    sent.map(|_| ()).context(|| "cannot tell the service manager that the mount is ready")
}
