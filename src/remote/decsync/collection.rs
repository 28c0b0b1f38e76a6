//! The names of a remote's files: `revfs/COLLECTION/v2/DEVICE/FILE`.

use std::collections::BTreeMap;

use crate::error::{Error, Result};
use crate::remote::backend::contract::{Backend, ListedFile};
use crate::remote::crypto::key::Salt;
use crate::remote::device::DeviceName;
use crate::remote::pack::table::PackName;
use crate::store::RepoId;

const MARKER_FILE: &str = ".decsync-info";
const MARKER: &str = r#"{"version":2}"#;
/// What DecSync calls the top directory of one kind of data.
const SYNC_TYPE: &str = "revfs";
const ENCRYPTED_SUFFIX: &str = "-encrypted";

/// One repository's part of a remote, as it was when it was listed.
#[derive(Clone)]
pub(crate) struct DecSyncCollection {
    pub repository: RepoId,
    /// Every path shows it, so that no half-copied remote can pass for a plain one.
    pub is_encrypted: bool,
    /// Each device's files, by their paths in its directory.
    pub devices: BTreeMap<DeviceName, BTreeMap<String, ListedFile>>,
}

impl DecSyncCollection {
    /// One that has no file yet.
    pub fn new(repository: RepoId, is_encrypted: bool) -> Self {
        Self { repository, is_encrypted, devices: BTreeMap::new() }
    }

    /// All that have any file on the backend. Files of other programs are passed over.
    pub fn list_all(backend: &dyn Backend) -> Result<Vec<Self>> {
        let mut by_name = BTreeMap::new();
        for file in backend.list(SYNC_TYPE)? {
            let parts: Vec<&str> = file.path.splitn(5, '/').collect();
            let [_, name, "v2", device, path_in_device] = parts[..] else { continue };
            let Some(device) = DeviceName::parse(device) else { continue };
            let collection = by_name.entry(name.to_owned()).or_insert(Self::from_name(name)?);
            collection.devices.entry(device).or_default().insert(path_in_device.to_owned(), file);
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

    /// Whether no device had written to it.
    pub fn is_empty(&self) -> bool {
        self.devices.is_empty()
    }

    /// The backend's path for a file in a device's directory.
    pub fn path(&self, device: &DeviceName, file: &str) -> String {
        let suffix = if self.is_encrypted { ENCRYPTED_SUFFIX } else { "" };
        format!("{SYNC_TYPE}/{}{suffix}/v2/{device}/{file}", self.repository)
    }

    pub fn pack_path(&self, device: &DeviceName, name: PackName) -> String {
        self.path(device, &format!("packs/{name}.pack"))
    }

    pub fn file(&self, device: &DeviceName, name: &str) -> Option<&ListedFile> {
        self.devices.get(device)?.get(name)
    }

    /// The packs of all devices.
    pub fn packs(&self) -> impl Iterator<Item = &ListedFile> {
        let files = self.devices.values().flatten();
        files.filter(|(name, _)| is_pack(name)).map(|(_, file)| file)
    }
}

fn is_pack(path_in_device: &str) -> bool {
    let Some(file_name) = path_in_device.strip_prefix("packs/") else { return false };
    let Some(digits) = file_name.strip_suffix(".pack") else { return false };
    hex::decode_to_slice(digits, &mut Salt::default()).is_ok()
}

/// Marks the remote as a DecSync directory, unless it is one. This is the one file that belongs to
/// no device, and every device would write the same bytes.
pub(crate) fn write_marker(backend: &dyn Backend) -> Result<()> {
    if !backend.exists(MARKER_FILE)? {
        backend.write(MARKER_FILE, MARKER.into())?;
    }
    Ok(())
}
