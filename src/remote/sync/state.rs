//! What a remote holds at one moment, and what has not arrived there yet.
//!
//! Files reach a shared folder in any order, or cut short. So what is incomplete is described and
//! left for a later sync, and each command decides whether it can do without.

use crate::error::{Error, Result};
use crate::history::History;
use crate::object::CommitId;
use crate::remote::backend::address::RemoteAddress;
use crate::remote::index::RemoteIndex;
use crate::remote::open::OpenRemote;
use crate::remote::refs::{DeviceRefs, SharedRefs};

/// What to do about a pack whose table is damaged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnDamagedPack {
    Fail,
    /// Treat it like one that has not arrived.
    Skip,
}

pub(crate) struct RemoteState {
    pub index: RemoteIndex,
    /// The repository's own device is among them, once it has published.
    pub devices: Vec<DeviceRefs>,
    /// The paths of the packs that cannot be opened.
    pub unreadable_packs: Vec<String>,
    /// A sentence for the user about each thing that is incomplete.
    pub waiting: Vec<String>,
}

impl RemoteState {
    pub fn read(remote: &OpenRemote, on_damage: OnDamagedPack) -> Result<Self> {
        let packs = remote.open_packs()?;
        let mut waiting = Vec::new();
        for path in &packs.partial {
            waiting.push(format!("{path} is cut short or lacks its key"));
        }
        let mut unreadable_packs = packs.partial;
        for damaged in packs.damaged {
            if on_damage == OnDamagedPack::Fail {
                return Err(damaged.error);
            }
            waiting.push(damaged.error.to_string());
            unreadable_packs.push(damaged.path);
        }

        let history = &*remote.branches.history;
        let index = RemoteIndex::for_sync(packs.open);
        let mut devices = Vec::new();
        for device in remote.collection.devices.keys() {
            let files = remote.read_entry_files(device)?;
            let refs = SharedRefs::from_entries(&files.entries());
            if refs.invalid_entries > 0 || files.is_flawed() {
                waiting.push(format!("some branches or tags of {device} cannot be read"));
            }
            for shared in &refs.all {
                if is_unavailable(history, &index, shared.target)? {
                    let name = &shared.name;
                    waiting.push(format!("{name} of {device} needs packs that are not there"));
                }
            }
            devices.push(DeviceRefs { device: device.clone(), refs });
        }
        // Such a pack is waited for only if it would bring a commit that cannot be had otherwise.
        for pack in &index.incomplete_packs {
            if let Some(last) = pack.history.commits.last()
                && is_unavailable(history, &index, last.id)?
            {
                waiting.push(format!("{} needs packs that are not there", pack.path));
            }
        }
        Ok(Self { index, devices, unreadable_packs, waiting })
    }

    /// Fails if anything is incomplete. `way_out` ends the hint.
    pub fn require_complete(&self, address: &RemoteAddress, way_out: &str) -> Result<()> {
        let Some(first) = self.waiting.first() else { return Ok(()) };
        Err(Error::failed(format!("the remote {address} is incomplete: {first}"))
            .with_hint(format!("if it is still being copied, try again later; {way_out}")))
    }
}

/// Whether no whole pack has the commit, and the repository has never had it either.
fn is_unavailable(history: &History, index: &RemoteIndex, id: CommitId) -> Result<bool> {
    Ok(!index.has_commit(id) && history.number_of(id)?.is_none())
}
