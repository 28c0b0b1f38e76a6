//! Writing into a directory that may be a catalog already, without losing what others put there.
//!
//! `root` is the top of the catalog, and other paths start from there, as they do in messages.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::disk::{files_below, read_json};
use super::schema::{GIT_ITEM, Labels, ModuleFile, OWN_ITEM, Release, TAG_KEY};
use crate::error::{Context, Error, Result};

/// The metadata in the module file at `path`. There is none if there is no such file.
pub(super) fn existing_metadata(root: &Path, path: &Path) -> Result<Labels> {
    match read_json::<ModuleFile>(&root.join(path)) {
        Ok(file) => Ok(file.module.metadata),
        Err(error) if error.is(Errno::ENOENT) => Ok(Labels::default()),
        Err(error) => Err(error.during(path.display())),
    }
}

/// Removes the release files in `dir` that are not among `current`, and the directories that this
/// empties. It fails, and removes none, if any there holds what an export could not write again.
pub(super) fn remove_stale_releases<'a>(
    root: &Path,
    dir: &Path,
    current: impl Iterator<Item = &'a Path>,
) -> Result<()> {
    let mut stale = exported_releases(root, dir)?;
    for path in current {
        stale.remove(path);
    }
    for path in &stale {
        fs::remove_file(root.join(path)).context(|| path.display())?;
        for above in path.ancestors().skip(1) {
            // This fails at the first that is not empty. An empty one that stays does no harm.
            if fs::remove_dir(root.join(above)).is_err() {
                break;
            }
        }
    }
    Ok(())
}

fn exported_releases(root: &Path, dir: &Path) -> Result<BTreeSet<PathBuf>> {
    let files = files_below(&root.join(dir)).context(|| dir.display())?;
    let paths: BTreeSet<_> = files.iter().map(|file| dir.join(file)).collect();
    for path in &paths {
        let release = read_json(&root.join(path)).context(|| path.display())?;
        if !is_ours(&release) {
            let message = format!("{} holds something that revfs did not write", path.display());
            return Err(Error::failed(message).with_hint("move it away, or use another --module"));
        }
    }
    Ok(paths)
}

fn is_ours(Release { items, metadata, .. }: &Release) -> bool {
    items.0.contains_key(OWN_ITEM)
        && items.0.keys().all(|label| label == OWN_ITEM || label == GIT_ITEM)
        && metadata.0.keys().all(|key| key == TAG_KEY)
}

/// Replaces a file in one step, unless it has these bytes already.
pub(super) fn replace_file(root: &Path, path: &Path, bytes: &[u8]) -> Result<()> {
    let full = root.join(path);
    // A file that cannot be read is replaced like one that differs.
    if fs::read(&full).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    write_and_rename(full.parent().unwrap_or(root), &full, bytes).context(|| path.display())
}

fn write_and_rename(dir: &Path, path: &Path, bytes: &[u8]) -> io::Result<()> {
    fs::create_dir_all(dir)?;
    // A temporary file is private by default, and a catalog is for others to read.
    let readable = Permissions::from_mode(0o644);
    let mut file = tempfile::Builder::new().permissions(readable).tempfile_in(dir)?;
    file.write_all(bytes)?;
    file.persist(path).map_err(|failure| failure.error)?;
    Ok(())
}
