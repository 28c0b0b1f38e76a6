//! Writing the module into a directory, which may be a catalog with other modules already.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::lint::files_below;
use super::schema::{self, Labels, ModuleFile, Release};
use super::{Catalog, CatalogFile, MIRRORS_FILE, MODULE_FILE, OWN_ITEM, RELEASES_DIR};
use crate::error::{Context, Error, Result};
use crate::history::History;
use crate::progress::Progress;

impl Catalog {
    /// Brings the module below `root` up to date with the tags. Its mirrors and metadata stay.
    pub fn export(&self, history: &History, root: &Path, progress: &dyn Progress) -> Result<()> {
        let module = Path::new(&self.module.0);
        let metadata = existing_metadata(root, &module.join(MODULE_FILE))?;
        let mut stale = exported_releases(root, &module.join(RELEASES_DIR))?;
        self.files.keys().for_each(|path| _ = stale.remove(path.as_path()));
        for path in &stale {
            fs::remove_file(root.join(path)).context(|| path.display())?;
            _ = path.ancestors().skip(1).try_for_each(|dir| fs::remove_dir(root.join(dir)));
        }
        let has_mirrors = root.join(module).join(MIRRORS_FILE).exists();
        for (path, file) in &self.files {
            progress.advance(1)?;
            match file {
                CatalogFile::Module => {}
                CatalogFile::Mirrors if has_mirrors => {}
                _ => replace(root, path.as_path(), &self.render(history, file)?)?,
            }
        }
        // Last, so that a reader finds each release that it lists.
        let listing = schema::to_json(&self.module_file(history, metadata)?)?;
        replace(root, &module.join(MODULE_FILE), &listing)
    }
}

fn existing_metadata(root: &Path, path: &Path) -> Result<Labels> {
    match schema::read::<ModuleFile>(&root.join(path)) {
        Err(error) if error.is(Errno::ENOENT) => Ok(Labels::default()),
        read => read.map(|file| file.module.metadata).context(|| path.display()),
    }
}

/// The release files in `dir`. Fails if one holds anything that an export could not write again.
fn exported_releases(root: &Path, dir: &Path) -> Result<BTreeSet<PathBuf>> {
    let files = files_below(&root.join(dir)).context(|| dir.display())?;
    let paths: BTreeSet<_> = files.iter().map(|file| dir.join(file)).collect();
    for path in &paths {
        let Release { items, metadata, .. } =
            schema::read(&root.join(path)).context(|| path.display())?;
        let is_ours = items.0.contains_key(OWN_ITEM)
            && items.0.keys().all(|label| label == OWN_ITEM || label == "src")
            && metadata.0.keys().all(|key| key == "tag");
        if !is_ours {
            let message = format!("{} holds something that revfs did not write", path.display());
            return Err(Error::failed(message).with_hint("move it away, or use another --module"));
        }
    }
    Ok(paths)
}

/// Replaces a file in one step, unless it has these bytes already.
fn replace(root: &Path, path: &Path, bytes: &[u8]) -> Result<()> {
    let full = root.join(path);
    if fs::read(&full).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    let write = || {
        let dir = full.parent().unwrap_or(root);
        fs::create_dir_all(dir)?;
        let readable = Permissions::from_mode(0o644);
        let mut file = tempfile::Builder::new().permissions(readable).tempfile_in(dir)?;
        file.write_all(bytes)?;
        file.persist(&full).map(drop).map_err(|failure| failure.error)
    };
    write().context(|| path.display())
}
