//! A remote on an SFTP server. `draft-ietf-secsh-filexfer-02` has the protocol, and OpenSSH's file
//! `PROTOCOL` the extensions that make a write atomic and durable.

use std::collections::HashMap;
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::process::Child;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use nix::errno::Errno;
use russh_sftp::client::RawSftpSession;
use russh_sftp::client::error::Error as SftpError;
use russh_sftp::protocol::{FileAttributes, OpenFlags, Packet, StatusCode};
use tokio::runtime::Runtime;

use super::contract::{Backend, ListedFile, MAX_DEPTH, MAX_FILES, Traffic, too_many_files};
use super::retry::Patience;
use super::ssh::SftpAddress;
use crate::error::{Context, Error, Result};
use crate::lock::Mutex;
use crate::remote::local_file::PARTIAL_FILE;

/// Every server takes reads and writes of this size.
const REQUEST_BYTES: usize = 32 << 10;
const REQUESTS_UNDER_WAY: usize = 64;
/// The user may have a password to type.
const LOGIN_SECONDS: u64 = 300;
const RENAME: &str = "posix-rename@openssh.com";
const FSYNC: &str = "fsync@openssh.com";

pub(super) struct SftpBackend {
    address: SftpAddress,
    patience: Patience,
    /// Whether it starts `ssh` itself, when it has no connection.
    is_unattended: bool,
    connection: Mutex<Option<Arc<Connection>>>,
    runtime: Runtime,
    traffic: Traffic,
}

struct Connection {
    session: RawSftpSession,
    extensions: HashMap<String, String>,
    _ssh: Option<OwnSsh>,
}

/// Ends with its connection, even if the network hangs.
struct OwnSsh(Child);

impl Drop for OwnSsh {
    fn drop(&mut self) {
        // It may have ended already.
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl SftpBackend {
    /// Over a connection that the user has made.
    pub fn over(address: SftpAddress, stream: UnixStream) -> Result<Self> {
        let backend =
            Self { is_unattended: false, ..Self::unattended(address, Patience::Command)? };
        let connection = backend.log_in(stream, None, LOGIN_SECONDS)?;
        *backend.connection.lock() = Some(connection);
        Ok(backend)
    }

    /// It connects when it is first used, and again after a failure.
    pub fn unattended(address: SftpAddress, patience: Patience) -> Result<Self> {
        Ok(Self {
            address,
            patience,
            is_unattended: true,
            connection: Mutex::default(),
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build()?,
            traffic: Traffic::default(),
        })
    }

    /// How long one request may take, with all that are ahead of it.
    fn request_seconds(&self) -> u64 {
        if self.patience == Patience::Reader { 15 } else { 120 }
    }

    fn log_in(
        &self,
        stream: UnixStream,
        ssh: Option<OwnSsh>,
        seconds: u64,
    ) -> Result<Arc<Connection>> {
        stream.set_nonblocking(true)?;
        self.runtime.block_on(async {
            let session = RawSftpSession::new(tokio::net::UnixStream::from_std(stream)?);
            session.set_timeout(seconds);
            let extensions =
                session.init().await.map(|version| version.extensions).map_err(|_| {
                    Error::failed(format!("no SFTP server answers at {}", self.address))
                        .with_hint("check that `sftp` reaches it; REVFS_SSH_COMMAND replaces `ssh`")
                })?;
            session.set_timeout(self.request_seconds());
            Ok(Arc::new(Connection { session, extensions, _ssh: ssh }))
        })
    }

    fn connect(&self) -> Result<Arc<Connection>> {
        if let Some(connection) = self.connection.lock().clone() {
            return Ok(connection);
        }
        // Of two threads that get here at once, the later one's connection stays.
        let (stream, ssh) = self.address.start_ssh_unattended()?;
        let connection = self.log_in(stream, Some(OwnSsh(ssh)), self.request_seconds())?;
        *self.connection.lock() = Some(connection.clone());
        Ok(connection)
    }

    /// Runs `request` on the server's path for `path`.
    fn run<T>(
        &self,
        verb: &str,
        path: &str,
        request: impl AsyncFn(&Connection, &str) -> Result<T>,
    ) -> Result<T> {
        let on_server = format!("{}/{path}", self.address.root());
        let attempt = || self.runtime.block_on(request(&*self.connect()?, &on_server));
        let mut outcome = attempt();
        // A connection that has been idle for long may have been dropped on the way.
        if self.is_unattended && outcome.as_ref().is_err_and(|error| error.is(Errno::ECONNRESET)) {
            self.connection.lock().take();
            outcome = attempt();
        }
        outcome.context(|| format!("cannot {verb} {path}"))
    }
}

impl Backend for SftpBackend {
    fn list(&self, dir: &str) -> Result<Vec<ListedFile>> {
        self.run("list", dir, async |connection, top| {
            let mut files = Vec::new();
            let mut folders = vec![String::new()];
            for _ in 0..MAX_DEPTH {
                let list = async |folder: String| {
                    Ok::<_, Error>((connection.entries(&format!("{top}{folder}")).await?, folder))
                };
                let level = stream::iter(std::mem::take(&mut folders)).map(list);
                let listings: Vec<_> = level.buffered(REQUESTS_UNDER_WAY / 4).try_collect().await?;
                for (entries, folder) in listings {
                    for (name, attributes) in entries {
                        if attributes.file_type().is_dir() {
                            folders.push(format!("{folder}/{name}"));
                        } else if attributes.file_type().is_file() {
                            let path = format!("{dir}{folder}/{name}");
                            files.push(ListedFile { path, size: attributes.len() });
                        }
                    }
                }
                if files.len() + folders.len() > MAX_FILES {
                    return Err(too_many_files());
                }
            }
            Ok(files)
        })
    }

    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        let bytes = self.run("read", path, async |connection, path| {
            let file = connection.open(path, OpenFlags::READ).await?;
            connection.close(&file, connection.read(&file, range.clone()).await).await
        })?;
        self.traffic.count_received(&bytes);
        Ok(bytes)
    }

    fn read_all(&self, path: &str, limit: u64) -> Result<Option<Bytes>> {
        let bytes = self.run("read", path, async |connection, path| {
            let file = connection.open(path, OpenFlags::READ).await?;
            let read = async {
                let size = connection.session.fstat(&file).await.map_err(explain)?.attrs.len();
                if size > limit {
                    Ok(None)
                } else {
                    connection.read(&file, 0..size).await.map(Some)
                }
            };
            connection.close(&file, read.await).await
        })?;
        if let Some(bytes) = &bytes {
            self.traffic.count_received(bytes);
        }
        Ok(bytes)
    }

    fn write(&self, path: &str, bytes: Bytes) -> Result<()> {
        let root = self.address.root();
        self.run("write", path, async |connection, path| {
            let folder = parent(path);
            let partial = format!("{folder}/{PARTIAL_FILE}");
            let mut filled = connection.fill(&partial, &bytes).await;
            if filled.as_ref().is_err_and(|error| error.is(Errno::ENOENT)) {
                connection.make_folders(folder, &root).await;
                filled = connection.fill(&partial, &bytes).await;
            }
            if let Err(error) = filled {
                let is_full = connection.lacks_room(folder).await;
                // This frees the room. If it fails too, the next write replaces the file.
                _ = connection.session.remove(&partial).await;
                return Err(if is_full { Errno::ENOSPC.into() } else { error });
            }
            connection.rename(&partial, path).await?;
            connection.sync_folder(folder).await;
            Ok(())
        })?;
        self.traffic.count_sent(&bytes);
        Ok(())
    }

    fn delete(&self, path: &str) -> Result<()> {
        self.run("delete", path, async |connection, path| connection.remove(path).await)
    }

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }
}

impl Connection {
    /// A folder that is not there has none.
    async fn entries(&self, folder: &str) -> Result<Vec<(String, FileAttributes)>> {
        let handle = match self.session.opendir(folder).await.map_err(explain) {
            Err(error) if error.is(Errno::ENOENT) => return Ok(Vec::new()),
            opened => opened?.handle,
        };
        let mut entries = Vec::new();
        let outcome = loop {
            match self.session.readdir(&handle).await {
                Ok(_) if entries.len() > MAX_FILES => break Err(too_many_files()),
                Ok(names) => {
                    entries.extend(names.files.into_iter().map(|it| (it.filename, it.attrs)))
                }
                Err(SftpError::Status(end)) if end.status_code == StatusCode::Eof => break Ok(()),
                Err(error) => break Err(explain(error)),
            }
        };
        self.close(&handle, outcome).await?;
        entries.retain(|(name, _)| name != "." && name != "..");
        Ok(entries)
    }

    async fn open(&self, path: &str, flags: OpenFlags) -> Result<String> {
        Ok(self.session.open(path, flags, FileAttributes::empty()).await.map_err(explain)?.handle)
    }

    /// Returns the `outcome` of what was done with the handle, unless closing it fails.
    async fn close<T>(&self, handle: &str, outcome: Result<T>) -> Result<T> {
        if outcome.as_ref().is_err_and(|error| error.is(Errno::ECONNRESET)) {
            return outcome;
        }
        let closed = self.session.close(handle).await.map_err(explain);
        outcome.and_then(|value| closed.map(|_| value))
    }

    async fn read(&self, file: &str, range: Range<u64>) -> Result<Bytes> {
        let read_part = async |start: u64| {
            let len = (range.end - start).min(REQUEST_BYTES as u64) as usize;
            let mut part = Vec::new();
            // A server may give less than it is asked for.
            while part.len() < len {
                let answer =
                    self.session.read(file, start + part.len() as u64, (len - part.len()) as u32);
                let data = answer.await.map_err(explain)?.data;
                if data.is_empty() || part.len() + data.len() > len {
                    return Err(Error::failed("the server gave other bytes than were asked for"));
                }
                part.extend(data);
            }
            Ok(part)
        };
        let starts = stream::iter(range.clone().step_by(REQUEST_BYTES));
        Ok(starts.map(read_part).buffered(REQUESTS_UNDER_WAY).try_concat().await?.into())
    }

    async fn fill(&self, path: &str, bytes: &[u8]) -> Result<()> {
        let file =
            self.open(path, OpenFlags::WRITE | OpenFlags::CREATE | OpenFlags::TRUNCATE).await?;
        let write_part = async |(offset, part): (u64, &[u8])| {
            self.session.write(&file, offset, part.to_vec()).await.map(drop)
        };
        let parts = stream::iter((0..).step_by(REQUEST_BYTES).zip(bytes.chunks(REQUEST_BYTES)));
        let mut outcome = parts.map(write_part).buffered(REQUESTS_UNDER_WAY).try_collect().await;
        if outcome.is_ok() && self.extensions.contains_key(FSYNC) {
            outcome = self.session.fsync(&file).await.map(drop);
        }
        self.close(&file, outcome.map_err(explain)).await
    }

    /// Makes `folder` and those above it. Most are there, and the write that follows reports the rest.
    async fn make_folders(&self, folder: &str, root: &str) {
        let ends = folder.match_indices('/').map(|(end, _)| end).chain([folder.len()]);
        for path in ends.filter(|end| *end > 0).map(|end| &folder[..end]) {
            // The root is for its owner alone, as a folder remote is.
            let permissions = (path == root).then_some(0o700);
            let attributes = FileAttributes { permissions, ..FileAttributes::empty() };
            if self.session.mkdir(path, attributes).await.is_ok() {
                self.sync_folder(parent(path)).await;
            }
        }
    }

    async fn rename(&self, from: &str, to: &str) -> Result<()> {
        if !self.extensions.contains_key(RENAME) {
            // The plain rename replaces nothing. The files that get replaced have a second copy.
            self.remove(to).await?;
            return self.session.rename(from, to).await.map(drop).map_err(explain);
        }
        let as_string = |path: &str| [&(path.len() as u32).to_be_bytes(), path.as_bytes()].concat();
        match self.session.extended(RENAME, [from, to].map(as_string).concat()).await {
            Ok(Packet::Status(status)) if status.status_code == StatusCode::Ok => Ok(()),
            Ok(Packet::Status(status)) => Err(explain(status.into())),
            Ok(_) => Err(explain(SftpError::UnexpectedPacket)),
            Err(error) => Err(explain(error)),
        }
    }

    /// The protocol has no such request. OpenSSH opens a folder as a file, and other servers refuse.
    async fn sync_folder(&self, folder: &str) {
        if self.extensions.contains_key(FSYNC)
            && let Ok(handle) = self.open(folder, OpenFlags::READ).await
        {
            _ = self.close(&handle, self.session.fsync(&handle).await.map_err(explain)).await;
        }
    }

    async fn remove(&self, path: &str) -> Result<()> {
        match self.session.remove(path).await.map_err(explain) {
            Err(error) if !error.is(Errno::ENOENT) => Err(error),
            Ok(_) | Err(_) => Ok(()),
        }
    }

    /// The protocol has one status for a full disk and for most other failures.
    async fn lacks_room(&self, folder: &str) -> bool {
        let disk = self.session.statvfs(folder).await;
        disk.is_ok_and(|disk| disk.blocks_avail.saturating_mul(disk.fragment_size) < 1 << 20)
    }
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or(".", |(parent, _)| parent)
}

fn explain(error: SftpError) -> Error {
    match error {
        SftpError::Status(status) => match status.status_code {
            StatusCode::NoSuchFile => Errno::ENOENT.into(),
            StatusCode::PermissionDenied => Errno::EACCES.into(),
            StatusCode::Eof => Error::failed("it is shorter than was listed"),
            _ => Error::failed(format!("the server says: {}", status.error_message)),
        },
        lost => Error::from(Errno::ECONNRESET)
            .during(format!("ssh ({lost})"))
            .with_hint("check the network; a sync or a clone resumes where it stopped"),
    }
}
