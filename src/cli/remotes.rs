//! What the commands that use remotes and bundles share: addresses, passwords and reports.

use std::ffi::OsStr;
use std::fs::{File, Permissions};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use serde_json::{Value, json};

use super::Context;
use crate::error::{Context as _, Error, Result};
use crate::history::RefKind;
use crate::paths::resolve;
use crate::progress::Progress;
use crate::remote::{Device, Exchanged, Location, Outcome, Password, S3Settings, Session, Update};
use crate::repo;
use crate::text::{MAX_TYPED_FILE, decode_typed};

/// This many things that have not arrived are named.
const MAX_WARNINGS: usize = 5;

#[derive(clap::Args)]
pub(super) struct PasswordArgs {
    /// Encrypt with the first line of this file [default: $REVFS_PASSWORD, or no encryption]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl PasswordArgs {
    pub fn read(&self, cx: &Context) -> Result<Option<Password>> {
        let Some(path) = &self.password_file else {
            // It is probably meant to be set, and what is sent in the clear cannot be called back.
            let is_empty = |(name, value): &(String, std::ffi::OsString)| {
                name == "REVFS_PASSWORD" && value.is_empty()
            };
            if cx.invocation.env.iter().any(is_empty) {
                return Err(Error::failed("REVFS_PASSWORD is set, but empty")
                    .with_hint("give it a password, or unset it to do without encryption"));
            }
            return Ok(cx.env("REVFS_PASSWORD").map(|text| Password(text.as_bytes().to_vec())));
        };
        let (file, mut bytes) = (cx.open(path, OFlag::O_RDONLY)?, Vec::new());
        let action = || format!("cannot read the password in {}", path.display());
        file.take(MAX_TYPED_FILE as u64 + 1).read_to_end(&mut bytes).context(action)?;
        // A space that nobody can see must not become part of the password.
        match decode_typed(&bytes).context(action)?.lines().next().map(str::trim) {
            None | Some("") => Err(Error::failed("its first line is empty").during(action())),
            Some(line) => Ok(Some(Password(line.into()))),
        }
    }
}

/// The folder that `remote` names, unless it is an address.
pub(super) fn as_folder(remote: &OsStr) -> Option<&Path> {
    let scheme = remote.to_str().and_then(|text| text.split_once("://")).map(|(scheme, _)| scheme);
    scheme.is_none_or(|scheme| scheme.contains('/')).then(|| Path::new(remote))
}

impl Context<'_> {
    pub fn device(&self) -> Result<Device> {
        let label = self.env("REVFS_DEVICE").map(OsStr::to_string_lossy);
        Device::of(self.store().dir(), label.as_deref())
    }

    /// Opens the remote that the user named. A folder that is missing is made if `create`.
    pub fn session(
        &self,
        remote: &OsStr,
        password: &PasswordArgs,
        create: bool,
    ) -> Result<Session<'_>> {
        let (password, device) = (password.read(self)?, self.device()?);
        Session::open(
            &self.repo().branches,
            self.location(remote, create)?,
            device,
            password.as_ref(),
            self,
        )
    }

    fn location(&self, remote: &OsStr, create: bool) -> Result<Location> {
        if let Some(path) = as_folder(remote) {
            self.require_outside_repository(path)?;
            return Ok(Location::folder(self.open_folder(path, create)?));
        }
        let address = remote.to_str().and_then(|text| text.strip_prefix("s3://"));
        let address = address.ok_or_else(|| {
            Error::usage("a remote is a folder or s3://bucket/prefix").with_hint(
                "mount other storage as a folder; an S3 endpoint goes in AWS_ENDPOINT_URL",
            )
        })?;
        let env = |name: &str| self.env(name).map(|value| value.to_string_lossy().into_owned());
        Location::bucket(S3Settings::new(address, &env)?)
    }

    /// A new folder is the owner's alone, as the repository is: it holds every file's content.
    fn open_folder(&self, path: &Path, create: bool) -> Result<File> {
        match self.open_dir(path, false) {
            Err(error) if create && error.is(Errno::ENOENT) => {
                let folder = self.open_dir(path, true)?;
                // FAT has no modes.
                _ = folder.set_permissions(Permissions::from_mode(0o700));
                Ok(folder)
            }
            opened => opened,
        }
    }

    fn require_outside_repository(&self, folder: &Path) -> Result<()> {
        let real = resolve(&Path::new(&self.invocation.cwd).join(folder))?;
        let flaw = if repo::is_inside(self.store().dir(), &real)? {
            "it is inside the repository or its mount"
        } else if crate::store::RepoDir::exists_at(&real) {
            "it is a repository"
        } else {
            return Ok(());
        };
        Err(Error::failed(format!("{} cannot be a remote: {flaw}", folder.display()))
            .with_hint("a remote is a folder of its own, with which each repository syncs"))
    }

    pub fn report_exchange(&self, done: &Exchanged) -> Result<()> {
        done.waiting.iter().take(MAX_WARNINGS).for_each(|what| self.warn(what));
        if !done.waiting.is_empty() {
            self.tell("hint: a later sync takes what has arrived by then")?;
        }
        if self.json {
            return self.line(exchange_json(done, &self.device()?));
        }
        done.updates.iter().try_for_each(|update| self.line(describe(update)))?;
        self.line(format_args!(
            "Received {}, sent {}",
            amount(done.revisions_received, done.bytes_received),
            amount(done.revisions_sent, done.bytes_sent),
        ))
    }
}

pub(super) fn amount(revisions: usize, bytes: u64) -> String {
    let plural = if revisions == 1 { "" } else { "s" };
    format!("{revisions} revision{plural} ({})", HumanBytes(bytes))
}

fn describe(Update { kind, name, revision, outcome }: &Update) -> String {
    let remark = match (kind, outcome) {
        (_, Outcome::Created) => "new",
        (_, Outcome::FastForwarded) => "fast-forwarded",
        (RefKind::Tag, _) => "differs from the tag here",
        (_, Outcome::Diverged) => "diverged; ready for `revfs merge`",
        (_, Outcome::PendingEdits) => "pending edits are in the way; snapshot, then `revfs merge`",
    };
    let kind = if *kind == RefKind::Branch { "branches" } else { "tags" };
    format!("{kind}/{name} -> revs/{} ({remark})", revision.number)
}

pub(super) fn exchange_json(done: &Exchanged, device: &Device) -> Value {
    let update = |Update { kind, name, revision, outcome }: &Update| {
        let (number, id) = (revision.number, revision.id.to_string());
        json!({ "kind": kind, "name": name, "number": number, "id": id, "outcome": outcome })
    };
    json!({
        "device": device,
        "revisions_received": done.revisions_received,
        "revisions_sent": done.revisions_sent,
        "bytes_received": done.bytes_received,
        "bytes_sent": done.bytes_sent,
        "updates": done.updates.iter().map(update).collect::<Value>(),
        "waiting": done.waiting,
    })
}
