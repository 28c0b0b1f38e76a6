//! From the remote that a user names to a session with it.
//!
//! A folder is opened with the user's rights, and a bucket with the keys in the user's environment.

use std::ffi::OsStr;
use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::errno::Errno;

use super::args::password::PasswordArgs;
use super::context::CommandContext;
use super::user::User;
use crate::error::{Error, Result};
use crate::paths::resolve;
use crate::remote::{DeviceName, Location, S3Settings, Session};
use crate::repo;
use crate::store::RepoDir;

/// A new folder is the owner's alone, as the repository is: it holds every file's content.
const NEW_FOLDER_MODE: u32 = 0o700;

/// What to do if a remote's folder does not exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfMissing {
    Create,
    Fail,
}

pub(super) fn open_session<'a>(
    cx: &'a CommandContext,
    remote: &OsStr,
    password: &PasswordArgs,
    if_missing: IfMissing,
) -> Result<Session<'a>> {
    let password = password.read(&cx.user)?;
    let device = this_device(cx)?;
    let location = match as_folder(remote) {
        Some(path) => {
            require_own_folder(cx, path)?;
            Location::folder(open_folder(&cx.user, path, if_missing)?)
        }
        None => open_bucket(&cx.user, remote)?,
    };
    Session::open(&cx.repo().branches, location, device, password.as_ref(), cx.progress())
}

/// What this replica is called in remotes and bundles.
pub(super) fn this_device(cx: &CommandContext) -> Result<DeviceName> {
    let label = cx.user.env("REVFS_DEVICE").map(OsStr::to_string_lossy);
    DeviceName::of(cx.store().dir(), label.as_deref())
}

/// The folder that `remote` names, unless it is an address such as `s3://bucket`.
pub(super) fn as_folder(remote: &OsStr) -> Option<&Path> {
    match remote.to_str().and_then(|text| text.split_once("://")) {
        Some((scheme, _)) if !scheme.contains('/') => None,
        _ => Some(Path::new(remote)),
    }
}

fn open_bucket(user: &User, remote: &OsStr) -> Result<Location> {
    let Some(address) = remote.to_str().and_then(|text| text.strip_prefix("s3://")) else {
        return Err(Error::usage("a remote is a folder or s3://bucket/prefix").with_hint(
            "mount other storage as a folder; an S3 endpoint goes in AWS_ENDPOINT_URL",
        ));
    };
    let env = |name: &str| user.env(name).map(|value| value.to_string_lossy().into_owned());
    Location::bucket(S3Settings::new(address, &env)?)
}

fn open_folder(user: &User, path: &Path, if_missing: IfMissing) -> Result<File> {
    match user.open_dir(path) {
        Err(error) if if_missing == IfMissing::Create && error.is(Errno::ENOENT) => {
            let folder = user.open_or_create_dir(path)?;
            // FAT has no modes.
            _ = folder.set_permissions(Permissions::from_mode(NEW_FOLDER_MODE));
            Ok(folder)
        }
        opened => opened,
    }
}

/// Refuses a folder that is a repository, or is in this one or its mounts.
fn require_own_folder(cx: &CommandContext, folder: &Path) -> Result<()> {
    let real = resolve(&cx.user.absolute(folder))?;
    let flaw = if repo::is_inside(cx.repo(), &real)? {
        "it is inside the repository or its mount"
    } else if RepoDir::exists_at(&real) {
        "it is a repository"
    } else {
        return Ok(());
    };
    Err(Error::failed(format!("{} cannot be a remote: {flaw}", folder.display()))
        .with_hint("a remote is a folder of its own, with which each repository syncs"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_scheme_at_the_start_makes_an_address() {
        for folder in ["backup", "/media/disk", "host:dir", "./s3://bucket"] {
            assert_eq!(as_folder(folder.as_ref()), Some(Path::new(folder)));
        }
        for address in ["s3://bucket/prefix", "sftp://host/dir"] {
            assert_eq!(as_folder(address.as_ref()), None);
        }
    }
}
