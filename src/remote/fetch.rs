//! Reading objects out of packs. Every one that is returned has been hashed, and matches its id.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::backend::contract::{Backend, ListedFile};
use super::index::{ObjectLocation, RemoteIndex};
use super::pack::group::PackGroup;
use super::pack::reader::{PackFiles, damaged, open_group};
use super::pack::table::PackClass;
use super::parallel::{PARALLEL_READS, map_ahead};
use crate::error::{Error, ErrorKind, Result};
use crate::lock::Mutex;
use crate::object::{Id, Object, ObjectKind, Source};
use crate::store::{Cache, Store};

const GROUP_CACHE_BYTES: usize = 8 << 20;
/// A command reads a pack of metadata in windows of this size, since a walk needs most of it.
const WINDOW_BYTES: u64 = 1 << 20;
const WINDOW_CACHE_BYTES: usize = 32 << 20;
/// A run is neighbouring groups that are fetched in one read. None joins it past this many bytes.
const RUN_BYTES: u64 = 4 << 20;
/// Bounds the memory that a run takes once it is decompressed.
const MAX_RUN_GROUPS: usize = 32;
/// To save a request, a run goes on through this many bytes that are not wanted.
const MAX_SKIPPED_BYTES: u64 = 256 << 10;

/// Packs as a backend has them.
pub(super) struct BackendFiles(pub Arc<dyn Backend>);

impl PackFiles for BackendFiles {
    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        if range.is_empty() { Ok(Bytes::new()) } else { self.0.read(path, range) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reading {
    /// Spend bytes to save requests.
    Ahead,
    /// Read nothing that was not asked for.
    Sparingly,
}

/// Threads may share it.
pub(super) struct Fetcher {
    pub index: RemoteIndex,
    files: Arc<dyn PackFiles>,
    reading: Reading,
    /// By the pack's position and the group's offset.
    groups: Cache<(u32, u64), Arc<PackGroup>>,
    /// By the file's path and the window's offset.
    windows: Cache<(String, u64), Bytes>,
    /// What was wrong with each file that has failed a read.
    damage: Mutex<BTreeSet<String>>,
}

/// Whether trying again would fail again, though the remote is there.
pub(super) fn is_lost(error: &Error) -> bool {
    error.kind() == ErrorKind::Damage || error.is_unreadable()
}

impl Fetcher {
    pub fn new(index: RemoteIndex, files: Arc<dyn PackFiles>, reading: Reading) -> Self {
        Self {
            index,
            files,
            reading,
            groups: Cache::new(GROUP_CACHE_BYTES),
            windows: Cache::new(WINDOW_CACHE_BYTES),
            damage: Mutex::default(),
        }
    }

    /// The damage that reads have met, whether or not another copy made up for it.
    pub fn damage_met(&self) -> Vec<String> {
        self.damage.lock().iter().cloned().collect()
    }

    /// The object, from any file that has a sound copy. `None` if no file has one to try.
    pub fn find(&self, id: Id) -> Result<Option<Object>> {
        let mut failure: Option<Error> = None;
        for location in self.index.copies(id)? {
            for file in self.files_with(&location) {
                match self.object_in(file, &location) {
                    Ok(object) => return Ok(Some(object)),
                    // It is lost only if no copy could yet be had.
                    Err(error) => failure = failure.filter(|first| !is_lost(first)).or(Some(error)),
                }
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// Gives `take` each of these objects, or why it is lost, in the order of the packs.
    pub fn fetch_all(
        &self,
        mut wanted: Vec<ObjectLocation>,
        take: &mut dyn FnMut(Id, Result<Object>) -> Result<()>,
    ) -> Result<()> {
        wanted.sort_unstable();
        wanted.dedup();
        let mut remaining = wanted.as_slice();
        let runs = std::iter::from_fn(|| {
            let run = remaining.split_off(..run_length(remaining))?;
            (!run.is_empty()).then_some(run)
        });
        map_ahead(
            runs,
            PARALLEL_READS,
            |run| self.fetch_run(run),
            |objects| {
                for (id, object) in objects {
                    take(id, object)?;
                }
                Ok(())
            },
        )
    }

    fn fetch_run(&self, run: &[ObjectLocation]) -> Result<Vec<(Id, Result<Object>)>> {
        let last = &run[run.len() - 1];
        let range = run[0].offset..last.end();
        let read = match self.files_with(last).next() {
            Some(file) => match self.read(file, last.pack, range.clone()) {
                Err(error) if is_lost(&error) => None,
                read => Some((file, read?)),
            },
            None => None,
        };
        let mut objects = Vec::new();
        for members in run.chunk_by(|a, b| a.offset == b.offset) {
            let group = read.as_ref().and_then(|(file, bytes)| {
                let start = (members[0].offset - range.start) as usize;
                let sealed = bytes.get(start..start + members[0].len as usize)?;
                self.open(file, &members[0], sealed).ok()
            });
            let mut failure = None;
            for location in members {
                let object = match group.as_ref().and_then(|group| member(group, location)) {
                    Some(object) => Ok(object),
                    // Another file may have a sound copy. This also finds out what is wrong.
                    None => self.find_unless_only_there(location, &mut failure),
                };
                match object {
                    Err(error) if !is_lost(&error) => return Err(error),
                    object => objects.push((location.id, object)),
                }
            }
        }
        Ok(objects)
    }

    /// `failure` is that of an earlier member of the group. It spares reading that again for each.
    fn find_unless_only_there(
        &self,
        location: &ObjectLocation,
        failure: &mut Option<Error>,
    ) -> Result<Object> {
        if let Some(error) = failure
            && self.index.copies(location.id)?.len() == 1
        {
            return Err(error.clone());
        }
        self.object(location.id).inspect_err(|error| *failure = Some(error.clone()))
    }

    fn files_with(&self, location: &ObjectLocation) -> impl Iterator<Item = &ListedFile> {
        let is_readable = self.index.is_readable(location);
        let end = location.end();
        self.index
            .pack(location.pack)
            .files
            .iter()
            .filter(move |file| is_readable && file.size >= end)
    }

    fn object_in(&self, file: &ListedFile, location: &ObjectLocation) -> Result<Object> {
        let outcome = self.group_in(file, location).and_then(|group| {
            let flaw =
                || damaged(&file.path, format!("object {} does not match its id", location.id));
            member(&group, location).ok_or_else(flaw)
        });
        if outcome.as_ref().is_err_and(is_lost) {
            self.damage.lock().insert(format!("{} is damaged", file.path));
        }
        outcome
    }

    fn group_in(&self, file: &ListedFile, location: &ObjectLocation) -> Result<Arc<PackGroup>> {
        let key = (location.pack, location.offset);
        if let Some(group) = self.groups.get(&key) {
            return Ok(group);
        }
        let range = location.offset..location.end();
        let read = || self.open(file, location, &self.read(file, location.pack, range.clone())?);
        let group = Arc::new(match read() {
            // It may be only the cache's copy that is damaged.
            Err(error) if is_lost(&error) && self.files.invalidate(&file.path, range.clone()) => {
                read()?
            }
            outcome => outcome?,
        });
        // A group has only chunks or none, so its first member tells.
        if group.members.first().is_some_and(|object| object.kind != ObjectKind::Chunk) {
            self.files.prioritise(&file.path, range);
        }
        self.groups.insert(key, group.clone(), group.memory_bytes());
        Ok(group)
    }

    fn open(
        &self,
        file: &ListedFile,
        location: &ObjectLocation,
        sealed: &[u8],
    ) -> Result<PackGroup> {
        let pack = self.index.pack(location.pack);
        open_group(&file.path, &pack.key.sealer(&pack.info.name.0)?, location.offset, sealed)
    }

    /// `range` lies within the file.
    fn read(&self, file: &ListedFile, pack: u32, range: Range<u64>) -> Result<Bytes> {
        let is_metadata = self.index.pack(pack).info.class == PackClass::Metadata;
        if self.reading == Reading::Sparingly || !is_metadata {
            return self.files.read(&file.path, range);
        }
        let mut bytes = Vec::new();
        for number in range.start / WINDOW_BYTES..range.end.div_ceil(WINDOW_BYTES) {
            let start = number * WINDOW_BYTES;
            let end = file.size.min(start + WINDOW_BYTES);
            let key = (file.path.clone(), start);
            let window = match self.windows.get(&key) {
                Some(window) => window,
                None => self.files.read(&file.path, start..end)?,
            };
            let wanted =
                range.start.saturating_sub(start) as usize..(range.end.min(end) - start) as usize;
            bytes.extend(&window[wanted]);
            self.windows.insert(key, window, (end - start) as usize);
        }
        Ok(bytes.into())
    }
}

impl Source for Fetcher {
    fn object(&self, id: Id) -> Result<Object> {
        self.find(id)?.ok_or_else(|| in_no_pack(id))
    }
}

/// Reads from the repository what it has, and from the packs what it does not.
#[derive(Clone, Copy)]
pub(super) struct StoreOrPacks<'a> {
    pub store: &'a Store,
    pub packs: &'a Fetcher,
    /// The repository is a lazy clone of some other remote, which may have what these two lack.
    pub has_other_origin: bool,
}

impl StoreOrPacks<'_> {
    /// Whether there is a copy to read. It is not read.
    pub fn has(&self, id: Id) -> Result<bool> {
        Ok(self.store.contains(id)?
            || self.is_elsewhere(id)
            || self.packs.index.locate(id)?.is_some())
    }

    pub fn is_elsewhere(&self, id: Id) -> bool {
        self.has_other_origin && self.store.may_lack(id)
    }
}

impl Source for StoreOrPacks<'_> {
    fn object(&self, id: Id) -> Result<Object> {
        let local = match self.store.local().object(id) {
            Ok(object) => return Ok(object),
            Err(error) => error,
        };
        // If the local copy is missing or damaged, another is as good.
        match self.packs.find(id)? {
            Some(object) => Ok(object),
            None if self.is_elsewhere(id) => self.store.object(id),
            None if self.store.contains(id)? => Err(local),
            None => Err(in_no_pack(id)),
        }
    }
}

fn in_no_pack(id: Id) -> Error {
    Error::damage(format!("no pack has the object {id}"))
        .with_hint("sync from a repository that has it, and try again")
}

fn member(group: &PackGroup, location: &ObjectLocation) -> Option<Object> {
    let object = group.members.get(usize::from(location.member))?;
    (object.kind.id_of(&object.payload) == location.id).then(|| object.clone())
}

/// How many of the first objects make one run. `wanted` is sorted.
fn run_length(wanted: &[ObjectLocation]) -> usize {
    let mut groups = 1;
    for (position, (previous, next)) in (1..).zip(wanted.iter().zip(wanted.iter().skip(1))) {
        if next.pack == previous.pack && next.offset == previous.offset {
            continue;
        }
        let joins = next.pack == previous.pack
            && (previous.end()..=previous.end() + MAX_SKIPPED_BYTES).contains(&next.offset)
            && next.offset - wanted[0].offset < RUN_BYTES
            && groups < MAX_RUN_GROUPS;
        if !joins {
            return position;
        }
        groups += 1;
    }
    wanted.len()
}
