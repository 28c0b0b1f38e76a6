//! The listing of a remote, and what each device says.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use nix::errno::Errno;

use crate::error::Result;
use crate::remote::backend::contract::Backend;
use crate::remote::crypto::key::Key;
use crate::remote::decsync::collection::DecSyncCollection;
use crate::remote::decsync::entries::TimedEntries;
use crate::remote::decsync::state::{DeviceState, MAX_STATE_BYTES, ReadState};
use crate::remote::device::DeviceName;
use crate::remote::fetch::is_lost;
use crate::remote::flaw::{Flaw, FlawKind};
use crate::remote::pack::table::PackName;
use crate::remote::parallel::{PARALLEL_READS, map_ahead};
use crate::remote::refs::{DeviceRefs, SharedRefs};

#[derive(Clone)]
pub(crate) struct Overview {
    pub collection: DecSyncCollection,
    pub devices: BTreeMap<DeviceName, DeviceView>,
}

/// What one device says.
#[derive(Clone, Default)]
pub(crate) struct DeviceView {
    /// If it has no state, this has its entries alone, and a sequence of 0.
    pub state: DeviceState,
    /// What sealed its state, and the file as it was read.
    pub stored: Option<(Key, Bytes)>,
    /// Its state is sealed with a secret that the password does not open.
    pub is_locked: bool,
    pub flaws: Vec<Flaw>,
}

impl Overview {
    /// Reads the devices of a listing. Their states may be newer than that.
    pub fn read(
        backend: &dyn Backend,
        keys: &[Key],
        collection: DecSyncCollection,
    ) -> Result<Self> {
        let mut devices = BTreeMap::new();
        let read = |name| Ok((name, read_device(backend, keys, &collection, name)?));
        map_ahead(&collection.devices, PARALLEL_READS, read, |(name, view)| {
            devices.insert(name.clone(), view);
            Ok(())
        })?;
        Ok(Self { collection, devices })
    }

    pub fn read_again(&self, backend: &dyn Backend, keys: &[Key]) -> Result<Self> {
        Self::read(backend, keys, self.collection.list_again(backend)?)
    }

    /// What the device last said, which is nothing if it is new.
    pub fn state_of(&self, device: &DeviceName) -> DeviceState {
        let state = self.devices.get(device).map(|view| view.state.clone()).unwrap_or_default();
        DeviceState { device: device.to_string(), ..state }
    }

    pub fn is_retired(&self, device: &DeviceName) -> bool {
        let sequence = self.devices.get(device).map_or(0, |view| view.state.sequence);
        let mut verdicts =
            self.devices.values().map(|view| view.state.retired.get(device.as_str()));
        verdicts.any(|last| last.is_some_and(|last| *last >= sequence))
    }

    /// Those that have not been retired.
    pub fn active(&self) -> impl Iterator<Item = (&DeviceName, &DeviceState)> {
        let all = self.devices.iter().map(|(name, view)| (name, &view.state));
        all.filter(|(name, _)| !self.is_retired(name))
    }

    pub fn is_known_as_damaged(&self, pack: PackName) -> bool {
        self.devices.values().any(|view| view.state.damaged.contains(&pack))
    }

    /// The branches and tags of the active devices.
    pub fn refs(&self) -> Vec<DeviceRefs> {
        let refs = |state: &DeviceState| SharedRefs::from_entries(&state.entries.values());
        self.active()
            .map(|(name, state)| DeviceRefs { device: name.clone(), refs: refs(state) })
            .collect()
    }

    /// The packs and index files that some prune has announced.
    pub fn gone(&self) -> BTreeSet<PackName> {
        self.devices.values().flat_map(|view| view.state.gone.keys().copied()).collect()
    }

    /// Whether another device has announced a prune that this overview does not show.
    pub fn has_missed_a_prune(
        &self,
        backend: &dyn Backend,
        keys: &[Key],
        own: &DeviceName,
    ) -> Result<bool> {
        let mut states = self.collection.list_states(backend)?;
        states.devices.remove(own);
        let now = Self::read(backend, keys, states)?;
        let pruned = |name| self.devices.get(name).map_or(0, |view| view.state.pruned);
        Ok(now.devices.iter().any(|(name, view)| view.state.pruned > pruned(name)))
    }

    /// The flaws of states and entry files.
    pub fn flaws(&self) -> Vec<Flaw> {
        let mut flaws: Vec<Flaw> = self.devices.values().flat_map(|it| it.flaws.clone()).collect();
        for (name, seen) in self.active().flat_map(|(_, state)| &state.seen) {
            let Some(name) = DeviceName::parse(name) else { continue };
            let is_behind = |view: &DeviceView| !view.is_locked && view.state.sequence < *seen;
            if self.devices.get(&name).is_none_or(is_behind) && !self.is_retired(&name) {
                let [path, _] = self.collection.state_paths(&name);
                let is_there = self.collection.size(&path).is_some();
                let kind = if is_there { FlawKind::Outdated } else { FlawKind::Missing };
                if flaws.iter().all(|flaw| flaw.path != path) {
                    flaws.push(Flaw { path, kind });
                }
            }
        }
        flaws
    }
}

fn read_device(
    backend: &dyn Backend,
    keys: &[Key],
    collection: &DecSyncCollection,
    name: &DeviceName,
) -> Result<DeviceView> {
    let paths = collection.state_paths(name);
    let mut view = DeviceView::default();
    if paths.iter().any(|path| collection.size(path).is_some()) {
        // The first is written first, so the copy is needed only if that cannot be read.
        for path in paths {
            let is_listed = collection.size(&path).is_some();
            if is_listed && (view.stored.is_some() || view.is_locked) {
                continue;
            }
            let bytes = if is_listed { read_small(backend, &path, MAX_STATE_BYTES)? } else { None };
            match bytes.map(|bytes| (DeviceState::unseal(name, keys, &bytes), bytes)) {
                Some((ReadState::Sound(state, key), bytes)) => {
                    view.state = *state;
                    view.stored = Some((key, bytes));
                }
                Some((ReadState::Locked, _)) => view.is_locked = true,
                Some((ReadState::Damaged, _)) | None => {
                    view.flaws.push(Flaw::of_file(collection, path))
                }
            }
        }
    }
    if view.stored.is_none() && !view.is_locked {
        let read = TimedEntries::read(backend, collection, name, keys)?;
        view.state.entries = read.entries;
        view.flaws.extend(read.flawed.into_iter().map(|path| Flaw::of_file(collection, path)));
    }
    Ok(view)
}

/// `None` if the file is too large, has gone, or lies on a bad sector.
pub(crate) fn read_small(backend: &dyn Backend, path: &str, limit: u64) -> Result<Option<Bytes>> {
    match backend.read_all(path, limit) {
        Err(error) if is_lost(&error) || error.is(Errno::ENOENT) => Ok(None),
        outcome => outcome,
    }
}
