//! What a running command has at hand: the repository, and the user who is waiting.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use jiff::ZonedDateTime;
use jiff::tz::TimeZone;
use nix::fcntl::OFlag;
use serde::Serialize;

use crate::config::{Config, login_author};
use crate::daemon::{Call, Client, Host, Invocation, Mount};
use crate::error::{Context as _, Error, Result};
use crate::history::{History, RefName, Revision};
use crate::lock::{Mutex, Rank};
use crate::mount_table::MountDevice;
use crate::object::{Author, Owner, TreePath};
use crate::paths::normalize;
use crate::progress::{Progress, Unit};
use crate::repo::{Caller, Repo};
use crate::store::Store;
use crate::work::{CommitNote, Work};

const OUTPUT_BUFFER_BYTES: usize = 32 << 10;
const REPORT_EVERY: Duration = Duration::from_millis(100);

pub(super) struct Context<'a> {
    pub host: &'a Arc<Host>,
    pub invocation: &'a Invocation,
    pub client: &'a dyn Client,
    pub json: bool,
    /// Output that has not been sent, and when some last was.
    output: Mutex<(Vec<u8>, Instant)>,
    position: AtomicU64,
    reported: Mutex<Instant>,
}

impl<'a> Context<'a> {
    pub fn new(
        host: &'a Arc<Host>,
        invocation: &'a Invocation,
        client: &'a dyn Client,
        json: bool,
    ) -> Self {
        let (output, reported) = (
            Mutex::new(Rank::Output, (Vec::new(), Instant::now())),
            Mutex::new(Rank::Output, Instant::now()),
        );
        Self { host, invocation, client, json, output, position: AtomicU64::new(0), reported }
    }

    pub fn repo(&self) -> &'a Repo {
        &self.host.repo
    }

    pub fn store(&self) -> &'a Store {
        &self.host.repo.store
    }

    pub fn history(&self) -> &'a History {
        &self.host.repo.history
    }

    /// The live mount through which the repository was named.
    pub fn mount(&self) -> Option<Arc<Mount>> {
        self.host.mount_on(self.mount_device()?)
    }

    fn mount_device(&self) -> Option<MountDevice> {
        self.invocation.mount.as_ref().map(|(device, _)| *device)
    }

    pub fn caller(&self) -> Caller<'_> {
        Caller { mount: self.mount_device(), zone: self.now().time_zone().clone(), progress: self }
    }

    /// The branch of that mount, or else the repository's current branch.
    pub fn branch(&self) -> Result<RefName> {
        self.repo().branch_of(self.mount_device())
    }

    pub fn work(&self) -> Result<Arc<Work>> {
        self.repo().work_of(self.mount_device())
    }

    pub fn resolve(&self, name: &str) -> Result<Revision> {
        self.repo().resolve(&self.caller(), name)
    }

    /// A path in a revision. As in Git it starts from the current directory, if that is inside
    /// `work/`, `history/` or a revision. Otherwise it starts from the revision's root.
    pub fn tree_path(&self, typed: &Path) -> Result<TreePath> {
        let absolute = normalize(&Path::new(&self.invocation.cwd).join(typed));
        let whole = self.invocation.mount.as_ref().and_then(|(_, point)| {
            let rest = absolute.strip_prefix(point).ok()?;
            Some(
                self.mount()
                    .map_or_else(|| rest.into(), |mount| mount.connection.view.whole_path(rest)),
            )
        });
        let inside = whole.as_ref().and_then(|whole| {
            let mut rest = whole.components();
            match rest.next()?.as_os_str().as_bytes() {
                b"work" | b"latest" | b"history" => Some(rest.as_path()),
                b"revs" => rest.next().map(|_| rest.as_path()),
                _ => None,
            }
        });
        TreePath::parse(inside.unwrap_or(typed).as_os_str().as_bytes())
    }

    /// One of the user's environment variables, unless it is empty.
    pub fn env(&self, name: &str) -> Option<&'a OsStr> {
        let found =
            self.invocation.env.iter().find(|(other, value)| other == name && !value.is_empty());
        found.map(|(_, value)| value.as_os_str())
    }

    /// The present, in the user's time zone.
    pub fn now(&self) -> ZonedDateTime {
        let name = self.env("TZ").and_then(OsStr::to_str).map(|name| name.trim_start_matches(':'));
        let zone =
            name.and_then(|name| TimeZone::get(name).or_else(|_| TimeZone::posix(name)).ok());
        ZonedDateTime::new(jiff::Timestamp::now(), zone.unwrap_or_else(TimeZone::system))
    }

    pub fn user(&self) -> Owner {
        Owner { uid: self.invocation.uid, gid: self.invocation.gid }
    }

    /// The repository's settings as they are now.
    pub fn config(&self) -> Result<Config> {
        self.repo().config()
    }

    /// A note by the user: `REVFS_AUTHOR`, the setting `author`, or the login name at this host.
    pub fn note(&self, message: impl Into<Vec<u8>>) -> CommitNote {
        let author = self.env("REVFS_AUTHOR").map(|author| author.to_string_lossy().into_owned());
        // A mistake in the settings must not keep edits from being committed at an unmount.
        let configured =
            || self.config().inspect_err(|error| self.warn(&error.to_string())).ok()?.author;
        let author =
            author.or_else(configured).unwrap_or_else(|| login_author(self.invocation.uid));
        let (message, utc_offset) = (message.into().into(), self.now().offset().seconds());
        CommitNote { author: Author::parse(&author), message, utc_offset, ..CommitNote::default() }
    }

    /// Opens one of the user's files, with the user's rights and from the user's directory.
    pub fn open(&self, path: &Path, flags: OFlag) -> Result<File> {
        let call = Call::Open { path: path.into(), flags: flags.bits(), mode: 0o666 };
        self.descriptor(call).context(|| format!("cannot open {}", path.display()))
    }

    /// Opens one of the user's directories, which is first made if `create` and it is missing.
    pub fn open_dir(&self, path: &Path, create: bool) -> Result<File> {
        if create {
            let made = self.client.perform(Call::MakeDir(OsString::from(path)));
            made.context(|| format!("cannot create {}", path.display()))?;
        }
        self.open(path, OFlag::O_RDONLY | OFlag::O_DIRECTORY)
    }

    pub fn stdin(&self) -> Result<File> {
        self.descriptor(Call::Stdin)
    }

    fn descriptor(&self, call: Call) -> Result<File> {
        self.client
            .perform(call)?
            .fd
            .map(File::from)
            .ok_or_else(|| Error::failed("no file was passed"))
    }

    /// Writes to the user's standard output. Hold no lock that a request needs: it may be a file in the mount.
    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        let mut output = self.output.lock();
        output.0.extend_from_slice(bytes);
        let is_due = output.0.len() >= OUTPUT_BUFFER_BYTES || output.1.elapsed() > REPORT_EVERY;
        drop(output);
        if is_due { self.flush() } else { Ok(()) }
    }

    pub fn line(&self, line: impl Display) -> Result<()> {
        self.write(format!("{line}\n").as_bytes())
    }

    /// One line of JSON with `--json`, and the text otherwise.
    pub fn report<D: Display>(
        &self,
        value: &impl Serialize,
        text: impl FnOnce() -> D,
    ) -> Result<()> {
        if self.json {
            self.line(serde_json::to_string(value).map_err(Error::failed)?)
        } else {
            self.line(text())
        }
    }

    /// A line on standard error.
    pub fn tell(&self, line: impl Display) -> Result<()> {
        self.flush()?;
        self.client.perform(Call::Tell(line.to_string())).map(|_| ())
    }

    pub fn flush(&self) -> Result<()> {
        let mut output = self.output.lock();
        let (bytes, _) = std::mem::replace(&mut *output, (Vec::new(), Instant::now()));
        if bytes.is_empty() { Ok(()) } else { self.client.perform(Call::Output(bytes)).map(|_| ()) }
    }
}

/// The user's standard output.
impl io::Write for &Context<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Context::write(self, bytes)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(Context::flush(self)?)
    }
}

impl Progress for Context<'_> {
    fn stage(&self, label: &str, unit: Unit, total: Option<u64>) {
        self.position.store(0, Relaxed);
        // If the user has gone, the next `advance` says so.
        _ = self.client.perform(Call::Stage { label: label.to_owned(), unit, total });
    }

    fn advance(&self, amount: u64) -> Result<()> {
        let position = self.position.fetch_add(amount, Relaxed) + amount;
        if let Some(mut reported) =
            self.reported.try_lock().filter(|at| at.elapsed() > REPORT_EVERY)
        {
            *reported = Instant::now();
            self.client.perform(Call::Position(position))?;
        }
        Ok(())
    }

    fn warn(&self, message: &str) {
        _ = self.tell(format_args!("warning: {message}"));
    }
}
