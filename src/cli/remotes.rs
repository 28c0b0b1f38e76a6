//! From the remote that a user names to a session with it.
//!
//! A folder is opened with the user's rights, a bucket with the user's keys, and a server through
//! the user's own `ssh`.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::errno::Errno;

use super::args::password::PasswordArgs;
use super::context::CommandContext;
use super::user::User;
use crate::error::{Error, Result};
use crate::paths::resolve;
use crate::remote::{
    DeviceName, Location, Password, RemoteAddress, S3Settings, Session, SftpAddress, ThisDevice,
    UserSettings, is_lazy, origin_address, require_unknown,
};
use crate::repo;
use crate::store::RepoDir;

/// A new folder is the owner's alone, as the repository is: it holds every file's content.
const NEW_FOLDER_MODE: u32 = 0o700;

/// What to do if a remote's folder does not exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfMissing {
    Create,
    /// Unless the repository has used a remote there, whose disk is then likely to be away.
    CreateIfUnknown,
    Fail,
}

pub(super) fn open_session<'a>(
    cx: &'a CommandContext,
    remote: &OsStr,
    password: &PasswordArgs,
    if_missing: IfMissing,
) -> Result<Session<'a>> {
    open_session_with(cx, remote, password.read(&cx.user)?.as_ref(), if_missing)
}

pub(super) fn open_session_with<'a>(
    cx: &'a CommandContext,
    remote: &OsStr,
    password: Option<&Password>,
    if_missing: IfMissing,
) -> Result<Session<'a>> {
    open_session_as(cx, remote, password, if_missing, false)
}

/// `joins` is as for [`Session::open`].
pub(super) fn open_session_as<'a>(
    cx: &'a CommandContext,
    remote: &OsStr,
    password: Option<&Password>,
    if_missing: IfMissing,
    joins: bool,
) -> Result<Session<'a>> {
    // A bad label is refused before a folder is made.
    this_device(cx)?;
    let location = match as_folder(remote) {
        Some(path) => Location::folder(open_folder(cx, path, if_missing)?),
        None => open_address(&cx.user, remote)?,
    };
    let label = cx.user.variable("REVFS_DEVICE");
    Session::open(&cx.repo().branches, location, label.as_deref(), password, joins, cx.progress())
}

/// The remote that was `typed`, or else the one of the settings, or a lazy clone's own.
pub(super) fn remote_or_default(cx: &CommandContext, typed: Option<&OsString>) -> Result<OsString> {
    if let Some(typed) = typed {
        return Ok(typed.clone());
    }
    let of_settings = cx.repo().config()?.remote.map(OsString::from);
    of_settings.or(origin_address(cx.store().dir())?).ok_or_else(|| {
        let file = cx.store().dir().path().join("config.toml");
        Error::usage("no remote is named")
            .with_hint(format!("name one, or put `remote = \"…\"` into {}", file.display()))
    })
}

/// What this replica is called in remotes and bundles.
pub(super) fn this_device(cx: &CommandContext) -> Result<DeviceName> {
    Ok(ThisDevice::load(cx.store().dir(), cx.user.variable("REVFS_DEVICE").as_deref())?.name)
}

/// The folder that `remote` names, unless it is an address such as `s3://bucket`.
pub(super) fn as_folder(remote: &OsStr) -> Option<&Path> {
    match remote.to_str().and_then(|text| text.split_once("://")) {
        Some((scheme, _)) if !scheme.contains('/') => None,
        _ => Some(Path::new(remote)),
    }
}

fn open_address(user: &User, remote: &OsStr) -> Result<Location> {
    match remote.to_str().and_then(|text| text.split_once("://")) {
        Some(("s3", address)) => Location::bucket(S3Settings::new(address, user)?),
        Some(("sftp", text)) => {
            let mut address = SftpAddress::parse(text)?;
            address.command = user.variable("REVFS_SSH_COMMAND");
            address.agent = user.variable("SSH_AUTH_SOCK");
            Location::sftp(address, user.start_ssh(text)?)
        }
        _ => Err(Error::usage("a remote is a folder, s3://bucket/prefix or sftp://host/path")
            .with_hint("mount other storage as a folder; an S3 endpoint goes in AWS_ENDPOINT_URL")),
    }
}

fn open_folder(cx: &CommandContext, path: &Path, if_missing: IfMissing) -> Result<File> {
    let real = resolve(&cx.user.absolute(path))?;
    require_own_folder(cx, path, &real)?;
    match cx.user.open_dir(path) {
        Err(error) if if_missing != IfMissing::Fail && error.is(Errno::ENOENT) => {
            require_not_restics(path)?;
            if if_missing == IfMissing::CreateIfUnknown {
                require_unknown(cx.store(), &RemoteAddress::of_folder(&real))?;
            }
            let folder = cx.user.open_or_create_dir(path)?;
            // FAT has no modes.
            _ = folder.set_permissions(Permissions::from_mode(NEW_FOLDER_MODE));
            Ok(folder)
        }
        Err(error) if error.is(Errno::ENOENT) && is_lazy(cx.store().dir()) => Err(error.with_hint(
            "check that its disk is mounted; if it has moved, run `revfs sync --lazy PLACE`",
        )),
        Err(error) if error.is(Errno::ENOENT) => {
            Err(error.with_hint("check the address, and that its disk is mounted"))
        }
        opened => opened,
    }
}

/// Refuses to make a folder out of an address as restic or scp would take it.
fn require_not_restics(path: &Path) -> Result<()> {
    let text = path.to_string_lossy();
    let first = text.split('/').next().unwrap_or_default();
    if first.contains(':') {
        return Err(Error::usage(format!(
            "{text} looks like an address, and there is no such folder"
        ))
        .with_hint(
            "write s3://bucket/prefix or sftp://user@host/path; for a folder, put ./ before it",
        ));
    }
    Ok(())
}

/// Refuses a folder that is a repository, or is in this one or its mounts.
fn require_own_folder(cx: &CommandContext, typed: &Path, real: &Path) -> Result<()> {
    let flaw = if repo::is_inside(cx.repo(), real)? {
        "it is inside the repository or its mount"
    } else if RepoDir::exists_at(real) {
        "it is a repository"
    } else {
        return Ok(());
    };
    Err(Error::failed(format!("{} cannot be a remote: {flaw}", typed.display()))
        .with_hint("a remote is a folder of its own, with which each repository syncs"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_scheme_at_the_start_makes_an_address() {
        for folder in ["backup", "/media/disk", "./host:dir", "./s3://bucket"] {
            assert_eq!(as_folder(folder.as_ref()), Some(Path::new(folder)));
            require_not_restics(folder.as_ref()).unwrap();
        }
        for address in ["s3://bucket/prefix", "sftp://host/dir"] {
            assert_eq!(as_folder(address.as_ref()), None);
        }
        for foreign in ["sftp:host:/dir", "s3:example.org/bucket", "me@host:dir", "host:dir"] {
            require_not_restics(foreign.as_ref()).unwrap_err();
        }
    }
}
