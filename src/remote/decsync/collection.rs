//! The names of a remote's files. `docs/remote-format.md` has the layout.

use std::collections::{BTreeMap, BTreeSet};

use crate::error::{Error, Result};
use crate::remote::backend::contract::{Backend, ListedFile};
use crate::remote::crypto::key::Key;
use crate::remote::device::DeviceName;
use crate::remote::pack::table::PackName;
use crate::store::RepoId;

/// It marks a DecSync directory, and every device would write the same bytes.
pub(crate) const MARKER_FILE: &str = ".decsync-info";
pub(crate) const MARKER: &str = r#"{"version":2}"#;
/// What DecSync calls the top directory of one kind of data.
const SYNC_TYPE: &str = "revfs";
const ENCRYPTED_SUFFIX: &str = "-encrypted";
/// Ends the name of the directory with the states. It is small, and so quick to list; and the first
/// release, which does not know the name, refuses a remote that has it. To other DecSync readers, a
/// name with this character is no collection.
const STATES_SUFFIX: &str = "@2";
const STATE_FILES: [&str; 2] = ["state", "state.copy"];
const PACK_SUFFIXES: [&str; 2] = [".pack", ".copy"];
const INDEX_SUFFIX: &str = ".index";

/// One repository's part of a remote, as it was when it was listed.
#[derive(Clone)]
pub(crate) struct DecSyncCollection {
    pub repository: RepoId,
    /// Every path shows it, so that no half-copied remote can pass for a plain one.
    pub is_encrypted: bool,
    pub devices: BTreeSet<DeviceName>,
    /// The size of each file, by its path.
    files: BTreeMap<String, u64>,
}

/// The files of one pack.
pub(crate) struct ListedPack {
    pub device: DeviceName,
    pub files: Vec<ListedFile>,
}

/// Listing.
impl DecSyncCollection {
    /// One that has no file yet.
    pub fn new(repository: RepoId, is_encrypted: bool) -> Self {
        Self { repository, is_encrypted, devices: BTreeSet::new(), files: BTreeMap::new() }
    }

    /// That of a lazy clone which has these keys, before it has been listed.
    pub fn of_origin(repository: RepoId, keys: &[Key]) -> Self {
        Self::new(repository, keys != [Key::Plain])
    }

    /// All that have any file on the backend. Files of other programs are passed over.
    pub fn list_all(backend: &dyn Backend) -> Result<Vec<Self>> {
        Self::list_below(backend, SYNC_TYPE)
    }

    /// The same collection as it is now.
    pub fn list_again(&self, backend: &dyn Backend) -> Result<Self> {
        Ok(self.pick_from(Self::list_all(backend)?))
    }

    /// As `list_again`, with the states alone.
    pub fn list_states(&self, backend: &dyn Backend) -> Result<Self> {
        Ok(self.pick_from(Self::list_below(backend, &format!("{}{STATES_SUFFIX}", self.top()))?))
    }

    fn pick_from(&self, all: Vec<Self>) -> Self {
        let found = all.into_iter().find(|other| other.top() == self.top());
        found.unwrap_or_else(|| Self::new(self.repository, self.is_encrypted))
    }

    fn list_below(backend: &dyn Backend, dir: &str) -> Result<Vec<Self>> {
        let mut by_name = BTreeMap::new();
        for file in backend.list(dir)? {
            let (name, device) = match Vec::from_iter(file.path.splitn(5, '/'))[..] {
                [_, name, "keys", _] => (name, None),
                [_, name, "v2", device, _] if DeviceName::parse(device).is_some() => {
                    (name, DeviceName::parse(device))
                }
                _ => continue,
            };
            let name = name.strip_suffix(STATES_SUFFIX).unwrap_or(name);
            let collection = by_name.entry(name.to_owned()).or_insert(Self::from_name(name)?);
            collection.devices.extend(device);
            collection.files.insert(file.path, file.size);
        }
        Ok(by_name.into_values().collect())
    }

    fn from_name(name: &str) -> Result<Self> {
        let digits = name.strip_suffix(ENCRYPTED_SUFFIX).unwrap_or(name);
        let mut repository = RepoId(Default::default());
        if hex::decode_to_slice(digits, &mut repository.0).is_err() {
            let message = format!("{SYNC_TYPE}/{name} is not in a layout that this revfs knows");
            return Err(Error::failed(message).with_hint("upgrade revfs"));
        }
        Ok(Self::new(repository, name.ends_with(ENCRYPTED_SUFFIX)))
    }
}

/// Paths.
impl DecSyncCollection {
    fn top(&self) -> String {
        let suffix = if self.is_encrypted { ENCRYPTED_SUFFIX } else { "" };
        format!("{SYNC_TYPE}/{}{suffix}", self.repository)
    }

    /// The backend's path for a file in a device's directory.
    pub fn path(&self, device: &DeviceName, file: &str) -> String {
        format!("{}/v2/{device}/{file}", self.top())
    }

    pub fn state_paths(&self, device: &DeviceName) -> [String; 2] {
        STATE_FILES.map(|file| format!("{}{STATES_SUFFIX}/v2/{device}/{file}", self.top()))
    }

    /// Of the pack, and of the copy that it has if it holds metadata.
    pub fn pack_paths(&self, device: &DeviceName, name: PackName) -> [String; 2] {
        PACK_SUFFIXES.map(|suffix| self.path(device, &format!("packs/{name}{suffix}")))
    }

    pub fn index_path(&self, device: &DeviceName, name: PackName) -> String {
        self.path(device, &format!("index/{name}{INDEX_SUFFIX}"))
    }

    pub fn key_path(&self, file: &str) -> String {
        format!("{}/keys/{file}", self.top())
    }
}

/// What was listed.
impl DecSyncCollection {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// `None` if there is no such file.
    pub fn size(&self, path: &str) -> Option<u64> {
        self.files.get(path).copied()
    }

    /// Whether devices have written to it, and all of them with the first release.
    pub fn has_format_1(&self) -> bool {
        let has_state = |device| self.state_paths(device).iter().any(|it| self.size(it).is_some());
        let has_entries = |device| self.size(&self.path(device, "sequences")).is_some();
        !self.devices.iter().any(has_state) && self.devices.iter().any(has_entries)
    }

    /// The files whose paths start with `prefix`, each with the rest of its path.
    pub fn files_from(&self, prefix: String) -> impl Iterator<Item = (&str, ListedFile)> {
        self.files.range(prefix.clone()..).map_while(move |(path, size)| {
            Some((path.strip_prefix(&prefix)?, ListedFile { path: path.clone(), size: *size }))
        })
    }

    /// The packs of all devices.
    pub fn packs(&self) -> BTreeMap<PackName, ListedPack> {
        let mut packs = BTreeMap::new();
        for suffix in PACK_SUFFIXES {
            for (name, device, file) in self.named(|device| self.path(device, "packs/"), suffix) {
                let pack = || ListedPack { device: device.clone(), files: Vec::new() };
                packs.entry(name).or_insert_with(pack).files.push(file);
            }
        }
        packs
    }

    pub fn indexes(&self) -> BTreeMap<PackName, (&DeviceName, ListedFile)> {
        let all = self.named(|device| self.path(device, "index/"), INDEX_SUFFIX);
        all.into_iter().map(|(name, device, file)| (name, (device, file))).collect()
    }

    /// The files in each device's `folder` that are called a name and then `suffix`.
    fn named(
        &self,
        folder: impl Fn(&DeviceName) -> String,
        suffix: &str,
    ) -> Vec<(PackName, &DeviceName, ListedFile)> {
        let mut found = Vec::new();
        for device in &self.devices {
            for (rest, file) in self.files_from(folder(device)) {
                let name = rest.strip_suffix(suffix).and_then(PackName::parse);
                found.extend(name.map(|name| (name, device, file)));
            }
        }
        found
    }
}
