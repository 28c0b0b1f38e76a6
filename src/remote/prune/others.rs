//! What a prune must know of the other devices before it deletes.

use crate::error::Result;
use crate::remote::device::DeviceName;
use crate::remote::open::OpenRemote;
use crate::remote::survey::overview::Overview;

/// Whether another device has listed a commit or changed its state since `overview`.
pub(super) fn has_news_of_others(remote: &OpenRemote, overview: &Overview) -> Result<bool> {
    let own = &remote.device.name;
    let now = overview.read_again(remote.backend(), &remote.keyring.keys)?;
    let others = now.devices.iter().filter(|(name, _)| *name != own);
    let has_new_state = others.clone().any(|(name, view)| {
        view.is_locked
            || view.state.sequence != overview.devices.get(name).map_or(0, |it| it.state.sequence)
    });
    // A sync looks for announcements only once both files of a pack with commits are there.
    let has_new_listing = now.collection.packs().into_iter().any(|(name, pack)| {
        let [_, copy] = now.collection.pack_paths(&pack.device, name);
        pack.device != *own
            && now.collection.size(&copy).is_some()
            && overview.collection.size(&copy).is_none()
    });
    Ok(has_new_state || has_new_listing)
}

/// The devices that have to see an announcement before anything is deleted, each with the last state
/// of this device that it has seen.
///
/// A lazy clone could not send anything again. And of a device that writes to another copy of the
/// folder, no look can show what it has just done.
pub(super) struct Awaited(Vec<(DeviceName, u64)>);

impl Awaited {
    pub fn of(remote: &OpenRemote, overview: &Overview) -> Result<Self> {
        let own = &remote.device.name;
        let copy = remote.copy_stamp()?;
        let others = overview.active().filter(|(name, state)| *name != own && state.sequence > 0);
        let awaited = others.filter(|(_, state)| state.holdings.is_some() || state.copy != copy);
        Ok(Self(awaited.map(|(name, state)| (name.clone(), state.seen_of(own))).collect()))
    }

    /// Those that have not yet seen the state with this sequence.
    pub fn before(&self, sequence: u64) -> Vec<DeviceName> {
        self.0.iter().filter(|(_, seen)| *seen < sequence).map(|(name, _)| name.clone()).collect()
    }
}
