//! The runs of one remote. They are merged as they come, so that there are never many.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::run::{Entry, Run};
use crate::error::{Error, Result};
use crate::object::Id;
use crate::remote::backend::address::RemoteAddress;
use crate::remote::decsync::index_file::IndexInfo;
use crate::remote::pack::record::{PackInfo, PackRecord};
use crate::remote::pack::table::PackName;
use crate::store::RepoDir;

/// New entries are sorted in memory until there are this many.
const MAX_UNSORTED: usize = 1 << 19;
/// A run up to this length is read whole when it is opened, so that damage in it fails no command.
const MAX_CHECKED_AT_ONCE: u64 = 1 << 17;
const RUN_SUFFIX: &str = ".run";

/// Where a catalog has its files.
#[derive(Clone)]
pub(crate) struct CatalogPlace {
    repository: Arc<RepoDir>,
    /// Where earlier runs are, in the repository.
    folder: Option<String>,
    /// Otherwise new runs are files with no name.
    keeps_new_runs: bool,
}

impl CatalogPlace {
    pub fn of_remote(
        repository: &Arc<RepoDir>,
        address: &RemoteAddress,
        is_writable: bool,
    ) -> Self {
        let folder = Some(cache_folder(address));
        Self { repository: repository.clone(), folder, keeps_new_runs: is_writable }
    }

    /// One that starts empty, and leaves nothing behind.
    pub fn temporary(repository: &Arc<RepoDir>) -> Self {
        Self { repository: repository.clone(), folder: None, keeps_new_runs: false }
    }
}

pub(crate) fn cache_folder(address: &RemoteAddress) -> String {
    format!("remotes/{}", address.fingerprint())
}

pub(crate) struct Catalog {
    place: CatalogPlace,
    /// Longest first.
    runs: Vec<NamedRun>,
    unsaved: Unsaved,
}

struct NamedRun {
    run: Run,
    /// In the repository.
    name: Option<String>,
}

/// What has been added, and is in no run yet.
#[derive(Default)]
struct Unsaved {
    packs: Vec<Arc<PackInfo>>,
    indexes: Vec<IndexInfo>,
    entries: Vec<Entry>,
}

/// Opening and reading.
impl Catalog {
    /// One that knows only what is added to it. The next `load` finds that too.
    pub fn empty(place: CatalogPlace) -> Self {
        Self { place, runs: Vec::new(), unsaved: Unsaved::default() }
    }

    /// Any failure is a miss.
    pub fn load(place: CatalogPlace) -> Self {
        let mut catalog = Self::empty(place.clone());
        let Some(folder) = &place.folder else { return catalog };
        // Another process may replace runs between the listing and their opening.
        for _ in 0..3 {
            catalog.runs.clear();
            let mut names = place.repository.list(folder).unwrap_or_default();
            names.retain(|name| name.ends_with(RUN_SUFFIX));
            for name in names.iter().map(|name| format!("{folder}/{name}")) {
                match open_checked(&place.repository, &name) {
                    Ok(run) => catalog.runs.push(NamedRun { run, name: Some(name) }),
                    Err(_) => catalog.discard(Some(&name)),
                }
            }
            if catalog.runs.len() == names.len() {
                break;
            }
        }
        catalog.runs.sort_by_key(|named| std::cmp::Reverse(named.run.len));
        catalog
    }

    pub fn runs(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().map(|named| &named.run)
    }

    /// Each pack once, by the best record of it.
    pub fn packs(&self) -> FxHashMap<PackName, Arc<PackInfo>> {
        let mut packs = FxHashMap::<_, Arc<PackInfo>>::default();
        for info in self.runs().flat_map(|run| &run.packs) {
            let rank = |info: &PackInfo| (!info.is_salvaged, info.size);
            if packs.get(&info.name).is_none_or(|other| rank(other) < rank(info)) {
                packs.insert(info.name, info.clone());
            }
        }
        packs
    }

    pub fn indexes(&self) -> BTreeMap<PackName, IndexInfo> {
        let all = self.runs().flat_map(|run| &run.indexes);
        all.map(|index| (index.name, index.clone())).collect()
    }

    /// Gives `found` each entry for the id, with the number of its run and its position there.
    pub fn find(&self, id: Id, mut found: impl FnMut(usize, u64, Entry)) -> Result<()> {
        for (number, named) in self.runs.iter().enumerate() {
            let outcome = named.run.find(id, |position, entry| found(number, position, entry));
            outcome.map_err(|error| self.give_up(named, error))?;
        }
        Ok(())
    }

    /// As `find`, for every id.
    pub fn scan(&self, mut found: impl FnMut(usize, u64, Entry)) -> Result<()> {
        for (number, named) in self.runs.iter().enumerate() {
            for (position, entry) in (0..).zip(named.run.entries()) {
                found(number, position, entry.map_err(|error| self.give_up(named, error))?);
            }
        }
        Ok(())
    }

    fn give_up(&self, named: &NamedRun, error: Error) -> Error {
        self.discard(named.name.as_deref());
        Error::failed(format!("the local copy of the remote's index is damaged: {error}"))
            .with_hint("run the command again, which fetches it anew")
    }

    fn discard(&self, name: Option<&str>) {
        if let Some(name) = name.filter(|_| self.place.keeps_new_runs) {
            // One that stays is found again, and does no harm.
            _ = self.place.repository.remove(name);
        }
    }
}

/// Changing.
impl Catalog {
    /// It can be found after `save`.
    pub fn add_pack(&mut self, record: PackRecord) -> Result<()> {
        let pack = self.unsaved.packs.len() as u32;
        for group in &record.groups {
            let neighbours = group.members.len().saturating_sub(1) as u16;
            for &(id, member) in &group.members {
                let entry =
                    Entry { id, pack, offset: group.offset, len: group.len, member, neighbours };
                self.unsaved.entries.push(entry);
            }
        }
        self.unsaved.packs.push(Arc::new(record.info));
        if self.unsaved.entries.len() >= MAX_UNSORTED { self.save() } else { Ok(()) }
    }

    pub fn add_index(&mut self, index: IndexInfo) {
        self.unsaved.indexes.push(index);
    }

    pub fn save(&mut self) -> Result<()> {
        let Unsaved { packs, indexes, mut entries } = std::mem::take(&mut self.unsaved);
        if !packs.is_empty() || !indexes.is_empty() {
            entries.sort_unstable();
            let run = self.write_run(&packs, &indexes, || entries.iter().copied().map(Ok))?;
            self.runs.push(run);
        }
        loop {
            self.runs.sort_by_key(|named| std::cmp::Reverse(named.run.len));
            let is_close = |at: &usize| self.runs[*at].run.len <= 2 * self.runs[at + 1].run.len + 1;
            match (0..self.runs.len().saturating_sub(1)).rfind(is_close) {
                Some(at) => self.replace(at..at + 2, &|_| true)?,
                None => return Ok(()),
            }
        }
    }

    /// Drops the packs and index files that are not `wanted`, where they have become many.
    pub fn shed(&mut self, wanted: &dyn Fn(PackName) -> bool) -> Result<()> {
        let Some(folder) = self.place.folder.clone().filter(|_| self.place.keeps_new_runs) else {
            return Ok(());
        };
        for at in 0..self.runs.len() {
            let packs = &self.runs[at].run.packs;
            if 2 * packs.iter().filter(|info| wanted(info.name)).count() < packs.len() {
                self.replace(at..at + 1, wanted)?;
            }
        }
        // These are the tables that the first release kept here, and what a crash has left.
        for name in self.place.repository.list(&folder)? {
            if !name.ends_with(RUN_SUFFIX) {
                self.discard(Some(&format!("{folder}/{name}")));
            }
        }
        Ok(())
    }

    /// Makes one run of one or two.
    fn replace(
        &mut self,
        which: std::ops::Range<usize>,
        keeps: &dyn Fn(PackName) -> bool,
    ) -> Result<()> {
        let old = &self.runs[which.clone()];
        let mut packs = Vec::new();
        let mut indexes = Vec::new();
        let mut seen = FxHashSet::default();
        // For each old run, the new position of each of its packs.
        let mut numbers = Vec::new();
        for NamedRun { run, .. } in old {
            let number = |info: &Arc<PackInfo>| {
                let stays =
                    keeps(info.name) && seen.insert((info.name, info.is_salvaged, info.size));
                packs.extend(stays.then(|| info.clone()));
                stays.then(|| packs.len() as u32 - 1)
            };
            numbers.push(Vec::from_iter(run.packs.iter().map(number)));
            indexes.extend(run.indexes.iter().filter(|index| keeps(index.name)).cloned());
        }
        let renumbered = |at: usize| {
            let numbers = numbers.get(at);
            let entries = old.get(at).into_iter().flat_map(|named| {
                named.run.entries().map(|entry| entry.map_err(|error| self.give_up(named, error)))
            });
            entries.filter_map(move |entry| match entry {
                Ok(entry) => {
                    Some(Ok(Entry { pack: (*numbers?.get(entry.pack as usize)?)?, ..entry }))
                }
                Err(error) => Some(Err(error)),
            })
        };
        let new = self.write_run(&packs, &indexes, || merge(renumbered(0), renumbered(1)))?;
        // On a full disk the new one has no name, and the old ones are all that the next start has.
        let is_kept = new.name.is_some();
        for NamedRun { name, .. } in Vec::from_iter(self.runs.splice(which, [new])) {
            self.discard(name.as_deref().filter(|_| is_kept));
        }
        Ok(())
    }

    fn write_run<I: Iterator<Item = Result<Entry>>>(
        &self,
        packs: &[Arc<PackInfo>],
        indexes: &[IndexInfo],
        entries: impl Fn() -> I,
    ) -> Result<NamedRun> {
        let repository = &self.place.repository;
        let write = |file| Run::write(file, packs.to_vec(), indexes.to_vec(), entries());
        if let Some(folder) = self.place.folder.as_ref().filter(|_| self.place.keeps_new_runs) {
            let unfinished = format!("{folder}/{}", PackName::random()?);
            let name = format!("{unfinished}{RUN_SUFFIX}");
            let saved = repository.create_file(&unfinished).and_then(write).and_then(|run| {
                std::fs::rename(repository.file(&unfinished), repository.file(&name))?;
                Ok(run)
            });
            match saved {
                Ok(run) => return Ok(NamedRun { run, name: Some(name) }),
                // The disk is full or read-only. Any other cause comes up again below.
                Err(_) => self.discard(Some(&unfinished)),
            }
        }
        let run = write(repository.temp_file()?).or_else(|_| write(tempfile::tempfile()?))?;
        Ok(NamedRun { run, name: None })
    }
}

fn open_checked(repository: &RepoDir, name: &str) -> Result<Run> {
    let run = Run::open(std::fs::File::open(repository.file(name))?)?;
    if run.len <= MAX_CHECKED_AT_ONCE {
        for entry in run.entries() {
            entry?;
        }
    }
    Ok(run)
}

/// Two sorted series as one. A failure comes as soon as it is met.
fn merge(
    first: impl Iterator<Item = Result<Entry>>,
    second: impl Iterator<Item = Result<Entry>>,
) -> impl Iterator<Item = Result<Entry>> {
    let mut first = first.peekable();
    let mut second = second.peekable();
    std::iter::from_fn(move || match (first.peek(), second.peek()) {
        (Some(Ok(a)), Some(Ok(b))) if b.id < a.id => second.next(),
        (None, _) | (_, Some(Err(_))) => second.next(),
        _ => first.next(),
    })
}
