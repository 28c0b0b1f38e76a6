//! The devices of a remote, and giving one up.

use super::device::DeviceName;
use super::open::OpenRemote;
use super::refs::SharedRefs;
use super::survey::overview::Overview;
use super::sync::announce::announce;
use super::sync::exchange::{SyncOptions, SyncReport, sync};
use crate::error::{Error, Result};
use crate::object::Time;

pub(crate) struct DeviceInfo {
    pub name: DeviceName,
    pub is_this_one: bool,
    pub is_lazy: bool,
    pub is_retired: bool,
    /// When it last had anything to tell. Format 1 does not say.
    pub last_wrote: Option<Time>,
    /// How many branches and tags it has published.
    pub refs: usize,
}

pub(super) fn list_devices(remote: &OpenRemote, overview: &Overview) -> Result<Vec<DeviceInfo>> {
    remote.require_existing(overview)?;
    let all = overview.devices.iter().map(|(name, view)| DeviceInfo {
        name: name.clone(),
        is_this_one: *name == remote.device.name,
        is_lazy: view.state.holdings.is_some(),
        is_retired: overview.is_retired(name),
        last_wrote: view.stored.as_ref().map(|_| Time::from_secs(view.state.time)),
        refs: SharedRefs::from_entries(&view.state.entries.values()).all.len(),
    });
    Ok(all.collect())
}

/// From now on the device's names and holdings count for nothing, unless it syncs again.
///
/// It syncs first, so that this repository has that device's revisions and goes on naming them.
pub(super) fn retire(remote: &OpenRemote, overview: Overview, typed: &str) -> Result<SyncReport> {
    remote.require_existing(&overview)?;
    let seen = overview.devices.values().flat_map(|view| view.state.seen.keys());
    let is_known = |name: &DeviceName| {
        overview.devices.contains_key(name) || seen.clone().any(|it| it == typed)
    };
    let Some(name) = DeviceName::parse(typed).filter(is_known) else {
        return Err(Error::not_found(format!("the remote has no device {typed}"))
            .with_hint("`revfs device list REMOTE` shows the names"));
    };
    if name == remote.device.name {
        return Err(Error::failed(format!("{name} is this repository"))
            .with_hint("retire it from another one"));
    }
    // Only up to the state whose names the sync takes.
    let last = overview.state_of(&name).sequence;
    let report = match sync(remote, overview.clone(), SyncOptions::default()) {
        // It has received by then, and only a prune after this can make room for the rest.
        Err(error) if error.is_out_of_room() && has_received(remote, &overview, &name)? => {
            remote.progress.warn(&format!("some revisions or names are not sent yet: {error}"));
            SyncReport::default()
        }
        report => report?,
    };
    let mut overview = overview.read_again(remote.backend(), &remote.keyring.keys)?;
    announce(remote, &mut overview, |state| _ = state.retired.insert(name.to_string(), last))?;
    Ok(report)
}

/// Whether the repository has every revision that the device names.
fn has_received(remote: &OpenRemote, overview: &Overview, device: &DeviceName) -> Result<bool> {
    for shared in SharedRefs::from_entries(&overview.state_of(device).entries.values()).all {
        if remote.branches.history.number_of(shared.target)?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}
