//! Taking connections, each on a thread of its own, until told to stop.

use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};

use super::Viewer;
use super::http::{Request, Response};
use crate::error::{Context, Error, ErrorKind, Result};

/// Further clients wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 64;
const TICK_MILLISECONDS: u8 = 50;
/// A download that its client does not read for this long is dropped.
const SEND_TIME_LIMIT: Duration = Duration::from_secs(300);
const LINGER_TIME_LIMIT: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 1 << 20;

pub(crate) struct Server {
    listener: TcpListener,
    viewer: Viewer,
}

impl Server {
    pub fn bind(address: SocketAddr, viewer: Viewer) -> Result<Self> {
        let hint = "choose another address with --listen; port 0 takes any free port";
        let listener =
            TcpListener::bind(address).map_err(|error| Error::from(error).with_hint(hint));
        let listener = listener.context(|| format!("cannot listen on {address}"))?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, viewer })
    }

    /// The URL of the first page, with the token.
    pub fn url(&self) -> Result<String> {
        let mut address = self.listener.local_addr()?;
        match address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        Ok(format!("http://{address}{}", self.viewer.links().home()))
    }

    /// Serves until `should_stop` says so, and then cuts off the responses that are under way.
    pub fn run(self, should_stop: impl Fn() -> bool) {
        let Self { listener, viewer } = self;
        std::thread::scope(|scope| {
            let mut open: Vec<Weak<TcpStream>> = Vec::new();
            while !should_stop() {
                open.retain(|socket| socket.strong_count() > 0);
                let Some(socket) = accept(&listener, open.len() < MAX_CONNECTIONS) else {
                    continue;
                };
                let (socket, viewer) = (Arc::new(socket), &viewer);
                open.push(Arc::downgrade(&socket));
                let thread = std::thread::Builder::new().name("web".into());
                if let Err(error) = thread.spawn_scoped(scope, move || converse(viewer, &socket)) {
                    tracing::warn!("cannot answer a browser: {error}");
                }
            }
            drop(listener);
            open.iter()
                .filter_map(Weak::upgrade)
                .for_each(|open| _ = open.shutdown(Shutdown::Both));
        });
    }
}

/// Waits one tick at most for a connection.
fn accept(listener: &TcpListener, has_room: bool) -> Option<TcpStream> {
    match has_room.then(|| listener.accept()) {
        Some(Ok((socket, _))) => return Some(socket),
        Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {
            _ = poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], TICK_MILLISECONDS);
        }
        _ => std::thread::sleep(Duration::from_millis(TICK_MILLISECONDS.into())),
    }
    None
}

fn converse(viewer: &Viewer, socket: &TcpStream) {
    // Browsers hang up all the time, and that is not worth a line in the log.
    if let Err(error) = answer(viewer, socket)
        && error.kind() == ErrorKind::Damage
    {
        tracing::warn!("a download was cut short: {error}");
    }
}

fn answer(viewer: &Viewer, socket: &TcpStream) -> Result<()> {
    socket.set_nodelay(true)?;
    socket.set_write_timeout(Some(SEND_TIME_LIMIT))?;
    match Request::read(socket)? {
        Ok(request) => viewer.respond(&request).send(&request, socket)?,
        Err(status) => Response::refusal(status, status.1).send(&Request::default(), socket)?,
    }
    // Closing with bytes unread would reset the connection, and could take the response with it.
    socket.shutdown(Shutdown::Write)?;
    socket.set_read_timeout(Some(LINGER_TIME_LIMIT))?;
    io::copy(&mut socket.take(LINGER_BYTES), &mut io::sink())?;
    Ok(())
}
