//! The names of a remote's files.

use std::collections::BTreeMap;

use super::identity::Device;
use super::pack::PackName;
use super::volume::{Listed, Volume};
use crate::error::{Error, Result};
use crate::store::RepoId;

const SYNC_TYPE: &str = "revfs";
const ENCRYPTED: &str = "-encrypted";
pub(super) const KEY_FILE: &str = "key";

/// One repository's part of a remote, which is a DecSync collection.
#[derive(Clone)]
pub(super) struct Collection {
    pub repository: RepoId,
    /// Every path shows it, so that no half-copied remote can pass for a plain one.
    pub is_encrypted: bool,
    /// Each device's files, by their paths in its directory.
    pub devices: BTreeMap<Device, BTreeMap<String, Listed>>,
}

impl Collection {
    pub fn new(repository: RepoId, is_encrypted: bool) -> Self {
        Self { repository, is_encrypted, devices: BTreeMap::new() }
    }

    /// All that have any file on the volume. Files of other programs are passed over.
    pub fn all(volume: &dyn Volume) -> Result<Vec<Self>> {
        let mut all = BTreeMap::new();
        for file in volume.list(SYNC_TYPE)? {
            let parts: Vec<&str> = file.path.splitn(5, '/').collect();
            let [_, name, "v2", device, rest] = parts[..] else { continue };
            let Some(device) = Device::parse(device) else { continue };
            let collection = all.entry(name.to_owned()).or_insert(Self::named(name)?);
            collection.devices.entry(device).or_default().insert(rest.to_owned(), file);
        }
        Ok(all.into_values().collect())
    }

    fn named(name: &str) -> Result<Self> {
        let (digits, mut id) = (name.strip_suffix(ENCRYPTED).unwrap_or(name), [0; 16]);
        if hex::decode_to_slice(digits, &mut id).is_err() {
            let message = format!("{SYNC_TYPE}/{name} is not in a layout that this revfs knows");
            return Err(Error::failed(message).with_hint("upgrade revfs"));
        }
        Ok(Self::new(RepoId(id), digits != name))
    }

    pub fn path(&self, device: &Device, file: &str) -> String {
        let suffix = if self.is_encrypted { ENCRYPTED } else { "" };
        format!("{SYNC_TYPE}/{}{suffix}/v2/{device}/{file}", self.repository)
    }

    pub fn pack_path(&self, device: &Device, name: PackName) -> String {
        self.path(device, &format!("packs/{name}.pack"))
    }

    pub fn file(&self, device: &Device, name: &str) -> Option<&Listed> {
        self.devices.get(device)?.get(name)
    }

    pub fn packs(&self) -> impl Iterator<Item = &Listed> {
        let is_pack = |name: &str| {
            let digits = name.strip_prefix("packs/").and_then(|name| name.strip_suffix(".pack"));
            digits.is_some_and(|digits| hex::decode_to_slice(digits, &mut [0; 16]).is_ok())
        };
        let files = self.devices.values().flatten();
        files.filter(move |(name, _)| is_pack(name)).map(|(_, file)| file)
    }
}
