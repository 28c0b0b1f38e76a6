//! The standing of each pack and index file, from the listing, the states and the catalog.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::overview::Overview;
use super::records::{Unread, update_catalog};
use crate::error::Result;
use crate::progress::Progress;
use crate::remote::backend::contract::Backend;
use crate::remote::catalog::cache::{Catalog, CatalogPlace};
use crate::remote::crypto::key::Key;
use crate::remote::decsync::collection::ListedPack;
use crate::remote::decsync::index_file::{IndexInfo, IndexLink};
use crate::remote::device::DeviceName;
use crate::remote::fetch::{BackendFiles, Fetcher, Reading};
use crate::remote::flaw::{Flaw, FlawKind};
use crate::remote::index::{RemoteIndex, RemotePack, Standing};
use crate::remote::pack::record::PackInfo;
use crate::remote::pack::table::{PackClass, PackName};

/// What to do about a pack that is in no index file, and whose table cannot be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnBrokenPack {
    /// It may still be arriving.
    Skip,
    /// Read all of it, for the groups that are whole.
    Salvage,
}

/// All that it takes to survey a remote.
pub(crate) struct Surveyor<'a> {
    pub backend: Arc<dyn Backend>,
    pub keys: &'a [Key],
    pub place: CatalogPlace,
    pub on_broken: OnBrokenPack,
    pub progress: &'a dyn Progress,
}

pub(in crate::remote) struct Survey {
    pub overview: Overview,
    pub packs: Fetcher,
    /// Those that count: none that is gone, missing or damaged.
    pub indexes: BTreeMap<PackName, (DeviceName, IndexInfo)>,
    /// Those that should count, and are missing or damaged.
    pub lost_indexes: BTreeSet<PackName>,
    pub flaws: Vec<Flaw>,
    /// A sentence on each sign that revisions or references are lacking which cannot even be named.
    pub gaps: Vec<String>,
    /// The devices with files that the password does not open.
    pub locked: BTreeSet<DeviceName>,
}

impl Surveyor<'_> {
    pub(in crate::remote) fn survey(&self, overview: Overview) -> Result<Survey> {
        let first = self.survey_once(overview)?;
        if first.flaws.is_empty() {
            return Ok(first);
        }
        // A listing is not one instant. What another device was writing meanwhile is whole by now.
        self.survey_once(first.overview.read_again(&*self.backend, self.keys)?)
    }

    fn survey_once(&self, overview: Overview) -> Result<Survey> {
        let listed = overview.collection.packs();
        let mut catalog = Catalog::load(self.place.clone());
        let unread = update_catalog(self, &mut catalog, &overview.collection, &listed)?;
        let mut assessor = Assessor::new(&overview, &catalog, &listed, &unread);
        assessor.check_indexes();
        assessor.check_states(&catalog.packs());
        let present = overview.collection.indexes();
        let is_wanted = |name| {
            listed.contains_key(&name)
                || present.contains_key(&name)
                || assessor.indexed.contains(&name)
        };
        catalog.shed(&is_wanted)?;
        let packs = assessor.assess_packs(&catalog.packs(), self.keys);
        let Assessor { indexes, lost_indexes, mut flaws, gaps, locked, .. } = assessor;
        flaws.sort();
        flaws.dedup();
        let files = Arc::new(BackendFiles(self.backend.clone()));
        let packs = Fetcher::new(RemoteIndex::new(catalog, packs), files, Reading::Ahead);
        Ok(Survey { overview, packs, indexes, lost_indexes, flaws, gaps, locked })
    }
}

impl Survey {
    pub fn index(&self) -> &RemoteIndex {
        &self.packs.index
    }

    /// Whether a commit that is listed as live may lack objects, as far as anything shows.
    pub fn is_degraded(&self) -> bool {
        !self.flaws.is_empty() || self.overview.active().any(|(_, state)| state.has_holes)
    }

    /// The packs that an index file which counts has.
    pub fn indexed_packs(&self) -> BTreeSet<PackName> {
        self.indexes.values().flat_map(|(_, info)| info.packs.iter().copied()).collect()
    }

    /// The index files that the device's next file must name, since no other does once `going` have gone.
    pub fn last_indexes(&self, device: &DeviceName, going: &BTreeSet<PackName>) -> Vec<IndexLink> {
        let (leaving, staying): (Vec<_>, Vec<_>) =
            self.indexes.values().partition(|(_, info)| going.contains(&info.name));
        let mut links = self.overview.state_of(device).indexes;
        links.extend(leaving.iter().flat_map(|(_, info)| info.follows.clone()));
        // A sync that was cut off may have left some that nothing names.
        let listing_packs =
            self.index().packs.iter().filter(|it| !it.info.history.commits.is_empty());
        let listing_packs: BTreeSet<PackName> = listing_packs.map(|pack| pack.info.name).collect();
        for (_, info) in staying.iter().filter(|(owner, _)| owner == device) {
            let listings = info.packs.iter().copied().filter(|name| listing_packs.contains(name));
            links.push(IndexLink {
                name: info.name,
                device: device.clone(),
                listings: listings.collect(),
            });
        }
        let mut named: BTreeSet<PackName> =
            staying.iter().flat_map(|(_, info)| &info.follows).map(|link| link.name).collect();
        let counts = |name| self.indexes.contains_key(&name) || self.lost_indexes.contains(&name);
        links.retain(|link| {
            counts(link.name) && !going.contains(&link.name) && named.insert(link.name)
        });
        links
    }

    /// The packs and index files that are there, or that a file names which counts. A prune must go
    /// on saying of these that they are gone.
    pub fn names_referred_to(&self) -> BTreeSet<PackName> {
        let collection = &self.overview.collection;
        let mut names = self.indexed_packs();
        let unindexed = self.index().packs.iter().filter(|pack| !names.contains(&pack.info.name));
        let needed = Vec::from_iter(unindexed.flat_map(|pack| pack.info.history.needs.clone()));
        names.extend(needed);
        names.extend(collection.packs().into_keys().chain(collection.indexes().into_keys()));
        let in_states = self.overview.devices.values().flat_map(|view| &view.state.indexes);
        for link in in_states.chain(self.indexes.values().flat_map(|(_, info)| &info.follows)) {
            names.extend(link.listings.iter().chain([&link.name]));
        }
        names
    }

    /// Sentences for the user on all that is incomplete, the gravest first.
    pub fn complaints(&self) -> Vec<String> {
        let locked =
            self.locked.iter().map(|it| format!("the files of {it} need another password"));
        let flaws = self.flaws.iter().map(Flaw::to_string);
        self.gaps.iter().cloned().chain(locked).chain(flaws).collect()
    }
}

struct Assessor<'a> {
    overview: &'a Overview,
    listed: &'a BTreeMap<PackName, ListedPack>,
    unread: &'a Unread,
    gone: BTreeSet<PackName>,
    indexes: BTreeMap<PackName, (DeviceName, IndexInfo)>,
    /// The packs that those have.
    indexed: BTreeSet<PackName>,
    lost_indexes: BTreeSet<PackName>,
    flaws: Vec<Flaw>,
    gaps: Vec<String>,
    locked: BTreeSet<DeviceName>,
}

impl<'a> Assessor<'a> {
    fn new(
        overview: &'a Overview,
        catalog: &Catalog,
        listed: &'a BTreeMap<PackName, ListedPack>,
        unread: &'a Unread,
    ) -> Self {
        let gone = overview.gone();
        let mut known = catalog.indexes();
        let mut indexes = BTreeMap::new();
        for (name, (device, _)) in overview.collection.indexes() {
            if let Some(info) = known.remove(&name).filter(|_| !gone.contains(&name)) {
                indexes.insert(name, (device.clone(), info));
            }
        }
        let locked =
            overview.devices.iter().filter(|(_, view)| view.is_locked).map(|it| it.0.clone());
        Self {
            overview,
            listed,
            unread,
            gone,
            indexed: indexes.values().flat_map(|(_, info)| info.packs.iter().copied()).collect(),
            indexes,
            lost_indexes: BTreeSet::new(),
            flaws: overview.flaws(),
            gaps: Vec::new(),
            locked: locked.collect(),
        }
    }

    /// Entry files are written after the state, and only a device with a state writes these packs.
    fn check_states(&mut self, known: &FxHashMap<PackName, Arc<PackInfo>>) {
        let overview = self.overview;
        for (device, view) in &overview.devices {
            let has_entries = !view.state.entries.values().is_empty();
            if view.stored.is_some() || !has_entries || overview.is_retired(device) {
                continue;
            }
            let is_own = |info: &&Arc<PackInfo>| info.device == *device;
            if known.values().filter(is_own).any(|info| info.class != PackClass::Mixed) {
                for path in overview.collection.state_paths(device) {
                    self.flaws.push(Flaw::of_file(&overview.collection, path));
                }
            }
        }
    }

    fn check_indexes(&mut self) {
        let collection = &self.overview.collection;
        for (name, (_, file)) in collection.indexes() {
            if self.unread.damaged_indexes.contains(&name) && !self.gone.contains(&name) {
                self.lost_indexes.insert(name);
                self.flaws.push(Flaw { path: file.path, kind: FlawKind::Damaged });
            }
        }
        let in_states = self.overview.devices.values().flat_map(|view| &view.state.indexes);
        let in_indexes = self.indexes.values().flat_map(|(_, info)| &info.follows);
        for IndexLink { name, device, listings } in in_states.chain(in_indexes) {
            if self.indexes.contains_key(name) || self.gone.contains(name) {
                continue;
            }
            self.lost_indexes.insert(*name);
            self.flaws.push(Flaw::of_file(collection, collection.index_path(device, *name)));
            let is_lacking = |pack| !self.listed.contains_key(pack) && !self.gone.contains(pack);
            if listings.iter().any(is_lacking) {
                self.gaps.push(format!("some revisions of {device} are in files that are missing"));
            }
        }
    }

    fn assess_packs(
        &mut self,
        known: &FxHashMap<PackName, Arc<PackInfo>>,
        keys: &[Key],
    ) -> Vec<RemotePack> {
        let names: BTreeSet<PackName> = self.listed.keys().chain(&self.indexed).copied().collect();
        let mut packs = Vec::new();
        for name in names {
            let listed = self.listed.get(&name);
            if self.gone.contains(&name) && listed.is_none() {
                continue;
            }
            let info = known.get(&name);
            let key = info.and_then(|info| keys.iter().find(|key| key.id() == info.key_id));
            // What was salvaged of a pack whose groups all fail has no key that means anything.
            let has_other_key = info.is_some_and(|info| key.is_none() && !info.is_salvaged);
            if has_other_key || self.unread.locked_packs.contains(&name) {
                self.locked.extend(listed.map(|pack| pack.device.clone()));
                continue;
            }
            if let Some(pack) = listed.filter(|_| self.unread.broken_packs.contains(&name)) {
                self.note_broken(name, pack);
            }
            if let Some((info, key)) = info.zip(key) {
                packs.push(self.assess(info, key, listed));
            }
        }
        packs
    }

    fn note_broken(&mut self, name: PackName, pack: &ListedPack) {
        if self.gone.contains(&name) {
            return;
        }
        for file in &pack.files {
            self.flaws.push(Flaw { path: file.path.clone(), kind: FlawKind::Damaged });
            // Nothing else says which commits a pack of format 1 had.
            if self.has_no_state(&pack.device) {
                self.gaps.push(format!("{} is cut short or damaged", file.path));
            }
        }
    }

    fn assess(
        &mut self,
        info: &Arc<PackInfo>,
        key: &Key,
        listed: Option<&ListedPack>,
    ) -> RemotePack {
        let device = listed.map_or(&info.device, |pack| &pack.device);
        let files = listed.map(|pack| pack.files.clone()).unwrap_or_default();
        let is_gone = self.gone.contains(&info.name);
        let confirmed = self.overview.devices.get(device).map_or(0, |view| view.state.confirmed);
        let is_confirmed = info.class == PackClass::Mixed || info.history.sequence <= confirmed;
        let is_indexed = self.indexed.contains(&info.name);

        let mut flaws = Vec::new();
        let paths = self.overview.collection.pack_paths(device, info.name);
        for path in paths.into_iter().take(info.class.copies()) {
            let kind = match self.overview.collection.size(&path) {
                None => FlawKind::Missing,
                Some(size) if size < info.size => FlawKind::CutShort,
                Some(size) if size > info.size => FlawKind::Damaged,
                Some(_) if self.overview.is_known_as_damaged(info.name) => FlawKind::Damaged,
                Some(_) => continue,
            };
            flaws.push(Flaw { path, kind });
        }
        let standing = if is_gone {
            Standing::Gone
        } else if info.is_salvaged || !flaws.is_empty() {
            Standing::Flawed
        } else {
            Standing::Sound
        };
        // A sync that was cut off may have written one file of two.
        if !is_gone && !info.is_salvaged && (is_confirmed || is_indexed) {
            self.flaws.extend(flaws);
        }
        let has_needs = is_gone || is_indexed || self.check_needs(info, device);
        RemotePack {
            info: info.clone(),
            files,
            key: key.clone(),
            standing,
            is_confirmed,
            may_lack_parents: info.class == PackClass::Mixed && has_needs,
            sound_groups: None,
        }
    }

    /// Whether the packs are there that one of format 1 builds on.
    fn check_needs(&mut self, info: &PackInfo, device: &DeviceName) -> bool {
        let mut has_all = true;
        for name in info.history.needs.iter().filter(|name| !self.gone.contains(name)) {
            if !self.listed.contains_key(name) {
                // It may have been another device's. Nothing says so.
                let [path, _] = self.overview.collection.pack_paths(device, *name);
                self.flaws.push(Flaw { path, kind: FlawKind::Missing });
            }
            has_all &= self.listed.contains_key(name) && !self.unread.broken_packs.contains(name);
        }
        has_all
    }

    fn has_no_state(&self, device: &DeviceName) -> bool {
        self.overview.devices.get(device).is_none_or(|view| view.stored.is_none())
    }
}
