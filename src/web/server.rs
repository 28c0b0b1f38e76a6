//! Taking connections, each on a thread of its own, until told to stop.

use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};

use super::http::request::Request;
use super::http::response::Response;
use super::router::respond;
use super::viewer::Viewer;
use crate::error::{Context, Error, ErrorKind, Result};

/// Further clients wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 64;
/// How often the server looks whether it should stop.
const TICK_MILLISECONDS: u8 = 50;
/// A download that its client does not read for this long is dropped.
const SEND_TIME_LIMIT: Duration = Duration::from_secs(300);
/// After a response, each read of what the client still sends waits this long at most.
const LINGER_TIME_LIMIT: Duration = Duration::from_secs(1);
const MAX_LINGER_BYTES: u64 = 1 << 20;

pub(crate) struct Server {
    listener: TcpListener,
    viewer: Viewer,
}

impl Server {
    pub fn bind(address: SocketAddr, viewer: Viewer) -> Result<Self> {
        let hint = "choose another address with --listen; port 0 takes any free port";
        let listener = TcpListener::bind(address)
            .map_err(|error| Error::from(error).with_hint(hint))
            .context(|| format!("cannot listen on {address}"))?;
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
        Ok(format!("http://{address}{}", self.viewer.urls().home()))
    }

    /// Serves until `should_stop` says so, and then cuts off the responses that are under way.
    pub fn run(self, should_stop: impl Fn() -> bool) {
        let Self { listener, viewer } = self;
        let viewer = &viewer;
        thread::scope(|scope| {
            // Each thread owns its socket, so those that are still alive here are being served.
            let mut connections: Vec<Weak<TcpStream>> = Vec::new();
            while !should_stop() {
                connections.retain(|socket| socket.strong_count() > 0);
                if connections.len() >= MAX_CONNECTIONS {
                    sleep_one_tick();
                    continue;
                }
                let Some(socket) = accept(&listener) else { continue };
                let socket = Arc::new(socket);
                connections.push(Arc::downgrade(&socket));
                let builder = thread::Builder::new().name("web".into());
                if let Err(error) = builder.spawn_scoped(scope, move || serve(viewer, &socket)) {
                    tracing::warn!("cannot answer a browser: {error}");
                }
            }
            drop(listener);
            // This wakes the threads that wait on a client, so that the scope can end.
            for socket in connections.iter().filter_map(Weak::upgrade) {
                // It fails only if the connection has ended already.
                _ = socket.shutdown(Shutdown::Both);
            }
        });
    }
}

/// A connection that is waiting. If there is none, this waits up to one tick and returns `None`.
fn accept(listener: &TcpListener) -> Option<TcpStream> {
    match listener.accept() {
        Ok((socket, _)) => return Some(socket),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            // However the wait ends, the caller tries again.
            _ = poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], TICK_MILLISECONDS);
        }
        // A client that gave up, or a lack of descriptors, is no reason to stop or to spin.
        Err(_) => sleep_one_tick(),
    }
    None
}

fn sleep_one_tick() {
    thread::sleep(Duration::from_millis(TICK_MILLISECONDS.into()));
}

fn serve(viewer: &Viewer, socket: &TcpStream) {
    // Browsers hang up all the time, and that is not worth a line in the log.
    if let Err(error) = answer_one_request(viewer, socket)
        && error.kind() == ErrorKind::Damage
    {
        tracing::warn!("a download was cut short: {error}");
    }
}

fn answer_one_request(viewer: &Viewer, socket: &TcpStream) -> Result<()> {
    socket.set_nodelay(true)?;
    socket.set_write_timeout(Some(SEND_TIME_LIMIT))?;
    match Request::read(socket)? {
        Ok(request) => respond(viewer, &request).send(&request, socket)?,
        Err(status) => {
            Response::refusal(status, status.reason).send(&Request::default(), socket)?
        }
    }
    // Closing with bytes unread would reset the connection, and could take the response with it.
    socket.shutdown(Shutdown::Write)?;
    socket.set_read_timeout(Some(LINGER_TIME_LIMIT))?;
    io::copy(&mut socket.take(MAX_LINGER_BYTES), &mut io::sink())?;
    Ok(())
}
