//! Which directories may become mount points.
//!
//! These checks run in the user's process, since the daemon may see other mounts. Paths are
//! absolute and free of symlinks.

use std::io;
use std::path::Path;

use super::protocol::{Call, Client};
use crate::error::{Error, Result};
use crate::fuse::detach;
use crate::mount_table::MountRecord;
use crate::paths::is_empty_dir;

/// Refuses a point that overlaps the repository or lies in a revfs mount. A daemon whose store lay
/// under its own mount would wait for itself for ever.
pub(crate) fn require_apart(repo: &Path, point: &Path) -> Result<()> {
    if repo.starts_with(point) || point.starts_with(repo) {
        return Err(Error::failed(format!("it overlaps the repository {}", repo.display()))
            .with_hint("choose a directory that is neither inside the repository nor above it"));
    }
    if let Some(outer) = MountRecord::holding(point)?
        && outer.point != point
    {
        return Err(Error::failed(format!("it is inside the mount {}", outer.point.display()))
            .with_hint("choose a directory outside it"));
    }
    Ok(())
}

/// Clears any mounts there whose daemons have died, and refuses to hide anything else.
pub(crate) fn require_vacant(point: &Path, client: &dyn Client) -> Result<()> {
    while let Some(mount) = MountRecord::at(point)? {
        if !mount.is_stale() {
            let repository = mount.repository.display();
            return Err(Error::failed(format!("{repository} is already mounted there"))
                .with_hint("unmount it first, or choose another directory"));
        }
        detach(point, true)?;
        client.perform(Call::Tell(format!("Cleared the dead mount at {}", point.display())))?;
    }
    require_empty_or_missing(point)
        .map_err(|error| error.with_hint("name a new or empty directory"))
}

fn require_empty_or_missing(dir: &Path) -> Result<()> {
    match is_empty_dir(dir) {
        Ok(true) => Ok(()),
        Ok(false) => Err(Error::failed("the directory is not empty")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use nix::errno::Errno;

    use super::*;

    #[test]
    fn a_point_may_be_beside_the_repository_but_not_in_or_above_it() {
        let repo = Path::new("/nowhere/repo");
        for point in ["/nowhere", "/nowhere/repo", "/nowhere/repo/mnt"] {
            let error = require_apart(repo, Path::new(point)).unwrap_err();
            assert_eq!(error.to_string(), "it overlaps the repository /nowhere/repo");
        }
        require_apart(repo, Path::new("/nowhere/repo.mnt")).unwrap();
    }

    #[test]
    fn a_point_may_hide_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("file");
        require_empty_or_missing(dir.path()).unwrap();
        require_empty_or_missing(&file).unwrap();

        fs::write(&file, "").unwrap();
        let error = require_empty_or_missing(dir.path()).unwrap_err();
        assert_eq!(error.to_string(), "the directory is not empty");
        assert!(require_empty_or_missing(&file).unwrap_err().is(Errno::ENOTDIR));
    }
}
