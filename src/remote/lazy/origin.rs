//! `lazy/origin.json`: a lazy clone's remote, with all that it takes to read it when no user is
//! there to ask. It holds secrets, so only the repository's owner may read it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};

use super::dir::{LAZY_DIR, ORIGIN_FILES, is_lazy};
use crate::error::{Context, Error, Result};
use crate::remote::backend::address::RemoteAddress;
use crate::remote::crypto::key::Key;
use crate::remote::local_file::write_durably;
use crate::store::{RepoDir, if_exists, sync_dir};

const HINT: &str = "`revfs sync --lazy REMOTE` says where the remote is";

/// Raised whenever an origin or its catalog is saved, by the process that has the repository open.
static GENERATION: AtomicU64 = AtomicU64::new(0);

/// The names of the fields are those of the file, and so are fixed.
#[derive(Serialize, Deserialize)]
pub(crate) struct LazyOrigin {
    pub address: RemoteAddress,
    pub keys: Vec<Key>,
    /// The size of each file of a pack that the last sync found cut short, or 0 if it was missing.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub short_files: BTreeMap<String, u64>,
}

impl LazyOrigin {
    /// An origin that was loaded is out of date once this has changed.
    pub fn generation() -> u64 {
        GENERATION.load(Relaxed)
    }

    /// Has the repository's fallback load the origin and the catalog again.
    pub fn outdate_readers() {
        GENERATION.fetch_add(1, Relaxed);
    }

    /// As `load_existing`, for one who will run what the address names.
    pub fn load_to_connect(repository: &RepoDir) -> Result<Self> {
        let origin = Self::load_existing(repository)?;
        let metadata = repository.handle().metadata()?;
        let is_own = [0, geteuid().as_raw()].contains(&metadata.uid());
        if origin.address.runs_a_program() && !is_own {
            return Err(Error::failed("only its owner can have a lazy clone run its ssh command")
                .with_hint("run the command as that user"));
        }
        Ok(origin)
    }

    /// `None` if the repository has none. Either of its two files will do.
    pub fn load(repository: &RepoDir) -> Result<Option<Self>> {
        let [first, copy] = ORIGIN_FILES.map(|name| Self::read(repository, name));
        match (first, copy) {
            (Ok(Some(origin)), _) | (_, Ok(Some(origin))) => Ok(Some(origin)),
            (first, _) => first,
        }
    }

    fn read(repository: &RepoDir, name: &str) -> Result<Option<Self>> {
        let Some(bytes) = if_exists(fs::read(repository.file(name))).context(|| name)? else {
            return Ok(None);
        };
        // The parser's own message could quote a key.
        let damaged = |_| Error::damage(format!("{name} is damaged")).with_hint(HINT);
        serde_json::from_slice(&bytes).map(Some).map_err(damaged)
    }

    pub fn load_existing(repository: &RepoDir) -> Result<Self> {
        let missing = || Error::damage(format!("{} is missing", ORIGIN_FILES[0])).with_hint(HINT);
        Self::load(repository)?.ok_or_else(missing)
    }

    /// Durably makes the repository a lazy clone of this remote.
    pub fn save(&self, repository: &RepoDir) -> Result<()> {
        let bytes = serde_json::to_vec(self).map_err(Error::failed)?;
        let is_saved = |name| fs::read(repository.file(name)).is_ok_and(|old| old == bytes);
        for name in ORIGIN_FILES.into_iter().filter(|name| !is_saved(*name)) {
            write_privately(repository, &repository.file(name), &bytes)
                .context(|| format!("cannot write {name}"))?;
        }
        Self::outdate_readers();
        Ok(())
    }
}

/// A lazy clone's remote, as a user would type it.
pub(crate) fn origin_address(repository: &RepoDir) -> Result<Option<OsString>> {
    Ok(LazyOrigin::load(repository)?.map(|origin| match origin.address {
        RemoteAddress::Folder(path) => path,
        other => other.to_string().into(),
    }))
}

/// What is wrong with the files that say where a lazy clone's remote is.
pub(crate) fn origin_flaws(repository: &RepoDir) -> Vec<String> {
    if !is_lazy(repository) {
        return Vec::new();
    }
    if let Err(error) = LazyOrigin::load_existing(repository) {
        return vec![format!("{error}; {HINT}")];
    }
    let flaw = |name| match LazyOrigin::read(repository, name) {
        Ok(Some(_)) => None,
        // Format 1 has no copy.
        Ok(None) if name == ORIGIN_FILES[1] => None,
        Ok(None) => Some(format!("{name} is missing")),
        Err(error) => Some(error.to_string()),
    };
    ORIGIN_FILES.into_iter().filter_map(flaw).collect()
}

/// Writes both files again from the one that is left, if one is.
pub(crate) fn mend_origin(repository: &RepoDir) -> Result<()> {
    match LazyOrigin::load(repository) {
        Ok(Some(origin)) if !origin_flaws(repository).is_empty() => origin.save(repository),
        // `origin_flaws` goes on reporting it.
        Ok(_) | Err(_) => Ok(()),
    }
}

fn write_privately(repository: &RepoDir, path: &Path, bytes: &[u8]) -> io::Result<()> {
    // The directory is closed to others first, since the file gets its own mode only afterwards.
    let dir = repository.file(LAZY_DIR);
    fs::create_dir_all(&dir)?;
    // Many shares, and exFAT, have no modes to set. Their mount options say who may read.
    _ = fs::set_permissions(&dir, Permissions::from_mode(0o700));
    write_durably(path, bytes)?;
    _ = fs::set_permissions(path, Permissions::from_mode(0o600));
    // This makes the name of the directory durable too.
    sync_dir(&repository.file(""))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::LazyOrigin;

    #[test]
    fn the_names_in_the_file_are_fixed() {
        let in_folder = json!({ "address": { "folder": { "Unix": b"/r" } }, "keys": ["plain"] });
        let in_bucket = json!({
            "address": { "s3": {
                "bucket": "b", "prefix": "p/", "region": "r", "endpoint": "e",
                "keys": { "id": "i", "secret": "s", "token": "t" },
            } },
            "keys": [{ "secret": vec![7; 32] }],
        });
        for (stored, address) in [(in_folder, "/r"), (in_bucket, "s3://b/p")] {
            let origin: LazyOrigin = serde_json::from_value(stored.clone()).unwrap();
            assert_eq!(origin.address.to_string(), address);
            assert_eq!(json!(origin), stored);
        }
    }
}
