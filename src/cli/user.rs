//! The user who gave a command: identity, environment, time zone and files.
//!
//! A daemon has other rights and another directory than its user, and may be in another namespace.
//! So a user's file is opened by the user's own process, which passes the descriptor.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};
use nix::errno::Errno;
use nix::fcntl::OFlag;

use crate::backup::UserFiles;
use crate::daemon::{Call, Client, Invocation, NamedMount};
use crate::error::{Context, Error, Result};
use crate::mount_table::MountDevice;
use crate::object::Owner;
use crate::remote::UserSettings;
use crate::text::read_typed;

/// The mode of a file that is created, before the user's umask.
const NEW_FILE_MODE: u32 = 0o666;

pub(super) struct User<'a> {
    /// The user's process.
    pub client: &'a dyn Client,
    invocation: &'a Invocation,
}

impl<'a> User<'a> {
    pub fn new(invocation: &'a Invocation, client: &'a dyn Client) -> Self {
        Self { client, invocation }
    }

    pub fn owner(&self) -> Owner {
        Owner { uid: self.invocation.uid, gid: self.invocation.gid }
    }

    /// The mount through which the repository was named. Its daemon may have died.
    pub fn mount(&self) -> Option<&'a NamedMount> {
        self.invocation.mount.as_ref()
    }

    pub fn mount_device(&self) -> Option<MountDevice> {
        self.mount().map(|mount| mount.device)
    }

    /// The process in which the command began, if that has ended and it goes on in this one.
    pub fn former_daemon(&self) -> Option<u32> {
        self.invocation.former_daemon
    }

    /// One of the user's environment variables, unless it is empty. Only those that the launcher
    /// passes are known.
    pub fn env(&self, name: &str) -> Option<&'a OsStr> {
        self.values_of(name).find(|value| !value.is_empty())
    }

    pub fn has_empty_env(&self, name: &str) -> bool {
        self.values_of(name).any(OsStr::is_empty)
    }

    /// The zone in `TZ`, or else this process's.
    pub fn zone(&self) -> TimeZone {
        self.env("TZ").and_then(parse_zone).unwrap_or_else(TimeZone::system)
    }

    /// The present, in the user's time zone.
    pub fn now(&self) -> ZonedDateTime {
        ZonedDateTime::new(Timestamp::now(), self.zone())
    }

    /// A typed path, put after the user's current directory as text.
    pub fn absolute(&self, typed: &Path) -> PathBuf {
        Path::new(&self.invocation.cwd).join(typed)
    }

    /// Opens one of the user's files, with the user's rights and from the user's directory.
    pub fn open(&self, path: &Path, flags: OFlag) -> Result<File> {
        let call = Call::Open { path: path.into(), flags: flags.bits(), mode: NEW_FILE_MODE };
        self.ask_for_file(call).context(|| format!("cannot open {}", path.display()))
    }

    pub fn open_dir(&self, path: &Path) -> Result<File> {
        self.open(path, OFlag::O_RDONLY | OFlag::O_DIRECTORY)
    }

    /// As `open_dir`, after creating the directory and those above it if they are missing.
    pub fn open_or_create_dir(&self, path: &Path) -> Result<File> {
        self.client
            .perform(Call::MakeDir(path.into()))
            .context(|| format!("cannot create {}", path.display()))?;
        self.open_dir(path)
    }

    pub fn stdin(&self) -> Result<File> {
        self.ask_for_file(Call::Stdin)
    }

    /// The standard output of the program that ends the command line.
    pub fn start_program(&self) -> Result<File> {
        self.ask_for_file(Call::StartProgram)
    }

    /// A stream to the SFTP server of an address, which is what follows `sftp://`.
    pub fn start_ssh(&self, address: &str) -> Result<UnixStream> {
        Ok(OwnedFd::from(self.ask_for_file(Call::Ssh(address.to_owned()))?).into())
    }

    /// What the user's `REVFS_PASSWORD_COMMAND` has printed.
    pub fn run_password_command(&self) -> Result<File> {
        self.ask_for_file(Call::PasswordCommand)
    }

    fn values_of(&self, name: &str) -> impl Iterator<Item = &'a OsStr> {
        let variables = self.invocation.env.iter();
        variables.filter(move |(other, _)| other == name).map(|(_, value)| value.as_os_str())
    }

    fn ask_for_file(&self, call: Call) -> Result<File> {
        match self.client.perform(call)?.fd {
            Some(fd) => Ok(File::from(fd)),
            None => Err(Error::failed("no file was passed")),
        }
    }
}

impl UserFiles for User<'_> {
    fn open(&self, path: &Path, flags: OFlag) -> Result<File> {
        User::open(self, path, flags)
    }

    fn absolute(&self, typed: &Path) -> PathBuf {
        User::absolute(self, typed)
    }

    fn home(&self) -> Option<PathBuf> {
        self.env("HOME").map(PathBuf::from)
    }

    fn cache_dir(&self, creates: bool) -> Option<File> {
        let home = self.home()?;
        let chosen = self.env("XDG_CACHE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
        let path = chosen.unwrap_or_else(|| home.join(".cache")).join("revfs/checkouts");
        // An account with no home is given none, and any failure only costs time later.
        let may_create = creates && self.open_dir(&home).is_ok();
        if may_create { self.open_or_create_dir(&path).ok() } else { self.open_dir(&path).ok() }
    }
}

impl UserSettings for User<'_> {
    fn variable(&self, name: &str) -> Option<String> {
        self.env(name).map(|value| value.to_string_lossy().into_owned())
    }

    fn file(&self, path: &str) -> Result<Option<String>> {
        match self.open(Path::new(path), OFlag::O_RDONLY) {
            Err(error) if error.is(Errno::ENOENT) => Ok(None),
            opened => read_typed(opened?).map(Some).context(|| format!("cannot read {path}")),
        }
    }
}

/// Reads a value of `TZ`: a name such as `:Europe/Paris`, or a POSIX rule such as `EST5`.
fn parse_zone(value: &OsStr) -> Option<TimeZone> {
    let name = value.to_str()?.trim_start_matches(':');
    // A value that is neither counts as unset, and stops no command.
    TimeZone::get(name).or_else(|_| TimeZone::posix(name)).ok()
}
