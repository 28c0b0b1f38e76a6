//! An index file: the records of some packs, so that a reader need not ask each for its own.
//!
//! It also shows what is missing. It names its packs, and each index file is named by the next one
//! of its device or by that device's state.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::object::{Decoder, Encode, Encoder};
use crate::remote::crypto::key::Key;
use crate::remote::crypto::sealed_file::{Magic, Unsealed, seal_file, unseal_file};
use crate::remote::device::DeviceName;
use crate::remote::pack::record::PackRecord;
use crate::remote::pack::table::PackName;

const MAGIC: &Magic = b"revfsix2";
/// An index file is written once it has this many objects.
pub(crate) const FULL_OBJECTS: usize = 1 << 18;
/// Far above what a full one takes.
pub(crate) const MAX_INDEX_BYTES: u64 = 256 << 20;

/// How one file names an index file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexLink {
    pub name: PackName,
    /// In whose directory it lies.
    pub device: DeviceName,
    /// Those of its packs that list commits. If it is lost, these show whether any commit is.
    pub listings: Vec<PackName>,
}

/// An index file without its records.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct IndexInfo {
    pub name: PackName,
    pub follows: Vec<IndexLink>,
    pub packs: Vec<PackName>,
}

pub(crate) struct IndexFile {
    pub name: PackName,
    pub follows: Vec<IndexLink>,
    pub records: Vec<PackRecord>,
}

pub(crate) enum ReadIndex {
    Sound(IndexFile),
    Locked,
    Damaged,
}

impl IndexFile {
    pub fn seal(&self, key: &Key) -> Result<Vec<u8>> {
        seal_file(MAGIC, key, &self.to_bytes())
    }

    pub fn unseal(name: PackName, keys: &[Key], bytes: &[u8]) -> ReadIndex {
        match unseal_file(MAGIC, keys, bytes) {
            Unsealed::Content(content, _) => match Self::from_bytes(content) {
                Ok(file) if file.name == name => ReadIndex::Sound(file),
                _ => ReadIndex::Damaged,
            },
            Unsealed::Locked => ReadIndex::Locked,
            Unsealed::Damaged => ReadIndex::Damaged,
        }
    }

    pub fn info(&self) -> IndexInfo {
        let packs = self.records.iter().map(|record| record.info.name).collect();
        IndexInfo { name: self.name, follows: self.follows.clone(), packs }
    }

    pub fn link(&self, device: &DeviceName) -> IndexLink {
        let infos = self.records.iter().map(|record| &record.info);
        let listings = infos.filter(|info| !info.history.commits.is_empty()).map(|info| info.name);
        IndexLink { name: self.name, device: device.clone(), listings: listings.collect() }
    }
}

impl Encode for IndexLink {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.name).put(&self.device).put(&self.listings);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { name: input.get()?, device: input.get()?, listings: input.get()? })
    }
}

impl Encode for IndexInfo {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.name).put(&self.follows).put(&self.packs);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { name: input.get()?, follows: input.get()?, packs: input.get()? })
    }
}

impl Encode for IndexFile {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.name).put(&self.follows).put(&self.records);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { name: input.get()?, follows: input.get()?, records: input.get()? })
    }
}
