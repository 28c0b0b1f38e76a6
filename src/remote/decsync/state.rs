//! A device's state: all that it tells the others, in one file that it replaces, and a copy of that.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::entries::TimedEntries;
use super::index_file::IndexLink;
use crate::error::{Error, Result};
use crate::remote::crypto::key::Key;
use crate::remote::crypto::sealed_file::{Magic, Unsealed, seal_file, unseal_file};
use crate::remote::device::DeviceName;
use crate::remote::pack::table::{MAX_SEQUENCE, PackName};

const MAGIC: &Magic = b"revfsst2";
/// Before it is compressed.
pub(crate) const MAX_STATE_BYTES: u64 = 256 << 20;
const ZSTD_LEVEL: i32 = 3;

/// It is stored as JSON, so the names of the fields are fixed. Devices are given by their names.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct DeviceState {
    /// So that the file cannot pass for another device's.
    pub device: String,
    /// Higher in each state than in the one before.
    pub sequence: u64,
    /// When it was written, in Unix seconds.
    pub time: i64,
    /// Its branches and tags.
    pub entries: TimedEntries,
    /// Its packs up to this sequence are of syncs that have finished. Nobody else prunes later ones.
    pub confirmed: u64,
    /// Its index files that no other names.
    pub indexes: Vec<IndexLink>,
    /// The packs and index files that count no more, each with the state that first said so. A
    /// sync gives `u64::MAX` instead, and drops those again once their files have gone.
    pub gone: BTreeMap<PackName, u64>,
    /// The last state with which it announced a prune.
    pub pruned: u64,
    /// A prune of its own has begun to leave no copy of what was purged, and has not finished.
    pub owes_scrub: bool,
    /// The state of each other device that its last sync took into account.
    pub seen: BTreeMap<String, u64>,
    /// The devices that it has given up, each with its last state. A later one brings that back.
    pub retired: BTreeMap<String, u64>,
    /// The packs in which it has found altered bytes, and could not replace.
    pub damaged: BTreeSet<PackName>,
    /// It has sent a revision with contents that it had lost.
    pub has_holes: bool,
    /// The stamp of the copy of the folder that it writes to. What is written to another may be late.
    pub copy: Option<String>,
    /// Only of a lazy clone, which could not send again what is pruned.
    pub holdings: Option<Holdings>,
}

/// The ids, in hex, of all that a lazy clone counts on the remote to keep.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Holdings {
    pub commits: Vec<String>,
    /// Files and directories that its pending edits refer to.
    pub objects: BTreeSet<String>,
}

pub(crate) enum ReadState {
    Sound(Box<DeviceState>, Key),
    Locked,
    Damaged,
}

impl DeviceState {
    /// Fails for a state that no reader would take.
    pub fn seal(&self, key: &Key) -> Result<Vec<u8>> {
        let json = serde_json::to_vec(self).map_err(Error::failed)?;
        if json.len() as u64 > MAX_STATE_BYTES {
            return Err(Error::failed("the branches and tags take more than the limit of 256 MiB")
                .with_hint("delete some; the remote still has those of the last sync"));
        }
        seal_file(MAGIC, key, &zstd::bulk::compress(&json, ZSTD_LEVEL)?)
    }

    pub fn unseal(device: &DeviceName, keys: &[Key], bytes: &[u8]) -> ReadState {
        match unseal_file(MAGIC, keys, bytes) {
            Unsealed::Content(frame, key) => match Self::parse(&frame) {
                Some(state) if state.device == device.as_str() && state.sequence < MAX_SEQUENCE => {
                    ReadState::Sound(Box::new(state), key.clone())
                }
                _ => ReadState::Damaged,
            },
            Unsealed::Locked => ReadState::Locked,
            Unsealed::Damaged => ReadState::Damaged,
        }
    }

    /// What zstd or the parser has against it would tell the user nothing more.
    fn parse(frame: &[u8]) -> Option<Self> {
        let size = zstd::zstd_safe::get_frame_content_size(frame).ok()??;
        let limit = Some(size as usize).filter(|_| size <= MAX_STATE_BYTES)?;
        serde_json::from_slice(&zstd::bulk::decompress(frame, limit).ok()?).ok()
    }

    /// The state of `other` that it has taken into account.
    pub fn seen_of(&self, other: &DeviceName) -> u64 {
        self.seen.get(other.as_str()).copied().unwrap_or(0)
    }
}
