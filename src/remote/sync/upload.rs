//! Cutting objects into packs, and writing each to the remote while the next is made.
//!
//! A pack that lists commits is begun only once all earlier objects are durable, and an index file
//! only once its packs are. So wherever this is cut off, no file names what is not there.

use std::collections::VecDeque;
use std::mem::take;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use rustc_hash::FxHashSet;

use crate::error::Result;
use crate::object::{Id, Object, ObjectKind};
use crate::remote::backend::contract::Backend;
use crate::remote::catalog::cache::Catalog;
use crate::remote::crypto::key::Key;
use crate::remote::decsync::collection::DecSyncCollection;
use crate::remote::decsync::index_file::{FULL_OBJECTS, IndexFile, IndexLink};
use crate::remote::device::DeviceName;
use crate::remote::index::RemoteIndex;
use crate::remote::open::OpenRemote;
use crate::remote::pack::record::PackRecord;
use crate::remote::pack::table::{PackClass, PackHistory, PackName, PackedCommit};
use crate::remote::pack::writer::PackBuilder;
use crate::remote::parallel::has_panicked;
use crate::remote::survey::whole::Survey;

/// A pack is closed at this size, or with this many objects.
pub(crate) const PACK_BYTES: u64 = 24 << 20;
const PACK_OBJECTS: usize = 1 << 17;
/// The records of this many bytes of packs are worked out in one scan of the catalog.
const REINDEXED_BYTES: u64 = 64 << 30;

const FILTER_WORDS: usize = 1 << 19;

/// Dropping it waits for the writes that are under way.
pub(crate) struct Uploader {
    backend: Arc<dyn Backend>,
    paths: DecSyncCollection,
    device: DeviceName,
    key: Key,
    /// That of the last pack.
    sequence: u64,
    data: Option<PackBuilder<Vec<u8>>>,
    metadata: Option<PackBuilder<Vec<u8>>>,
    /// Those that `metadata` is to list.
    commits: Vec<PackedCommit>,
    writes: VecDeque<JoinHandle<Result<()>>>,
    /// For the next index file, each with whether this made its pack.
    records: Vec<(PackRecord, bool)>,
    /// The objects that have been added since the last index file. `catalog` has the earlier ones.
    recent: FxHashSet<Id>,
    catalog: Catalog,
    /// A bit for each of those, by its id, which spares most searches of the catalog.
    earlier: Vec<u64>,
    last_indexes: Vec<IndexLink>,
    has_written: bool,
}

/// What an upload leaves for the device's state to say.
pub(crate) struct Uploaded {
    /// No pack on the remote has a higher one.
    pub sequence: u64,
    pub last_indexes: Vec<IndexLink>,
    pub has_written: bool,
}

impl Uploaded {
    /// Where things stand before anything is written.
    pub(in crate::remote) fn nothing(remote: &OpenRemote, survey: &Survey) -> Self {
        let device = &remote.device.name;
        Self {
            sequence: survey
                .index()
                .last_sequence()
                .max(survey.overview.state_of(device).confirmed),
            last_indexes: survey.last_indexes(device, &Default::default()),
            has_written: false,
        }
    }
}

impl Uploader {
    /// It goes on from an `earlier` upload.
    pub(in crate::remote) fn new(remote: &OpenRemote, survey: &Survey, earlier: Uploaded) -> Self {
        let collection = &survey.overview.collection;
        Self {
            backend: remote.location.backend.clone(),
            paths: DecSyncCollection::new(collection.repository, collection.is_encrypted),
            device: remote.device.name.clone(),
            key: remote.writing_key(&survey.overview).clone(),
            sequence: earlier.sequence,
            data: None,
            metadata: None,
            commits: Vec::new(),
            writes: VecDeque::new(),
            records: Vec::new(),
            recent: FxHashSet::default(),
            catalog: Catalog::empty(remote.catalog_place()),
            earlier: Vec::new(),
            last_indexes: earlier.last_indexes,
            has_written: false,
        }
    }

    /// Whether the object has been added.
    pub fn has(&self, id: Id) -> Result<bool> {
        let mut is_found = self.recent.contains(&id);
        let (word, bit) = filter_bit(id);
        if !is_found && self.earlier.get(word).is_some_and(|bits| bits & bit != 0) {
            self.catalog.find(id, |_, _, _| is_found = true)?;
        }
        Ok(is_found)
    }

    pub fn add(&mut self, id: Id, object: Object) -> Result<()> {
        let class =
            if object.kind == ObjectKind::Chunk { PackClass::Data } else { PackClass::Metadata };
        // A pack is finished before an object and not after, so a commit is listed where it lies.
        let is_full = |pack: &PackBuilder<_>| {
            pack.bytes_written() >= PACK_BYTES || pack.object_count() >= PACK_OBJECTS
        };
        if self.open_pack(class).as_ref().is_some_and(is_full) {
            self.finish_pack(class)?;
        }
        if self.recent.len() >= FULL_OBJECTS {
            self.flush()?;
        }
        let mut pack = match self.open_pack(class).take() {
            Some(pack) => pack,
            None => PackBuilder::new(Vec::new(), PackName::random()?, class, &self.key)?,
        };
        pack.add(id, object)?;
        *self.open_pack(class) = Some(pack);
        self.recent.insert(id);
        Ok(())
    }

    /// Adds a commit, and lists it. All that it needs must have been added, or be on the remote.
    pub fn list(&mut self, commit: PackedCommit, object: Object) -> Result<()> {
        self.add(commit.id.0, object)?;
        self.commits.push(commit);
        Ok(())
    }

    /// Puts packs that are on the remote already into its index files. `positions` are in `index`.
    pub(in crate::remote) fn reindex(
        &mut self,
        index: &RemoteIndex,
        mut positions: &[u32],
    ) -> Result<()> {
        while !positions.is_empty() {
            let mut bytes = 0;
            let fits = |position: &&u32| {
                bytes += index.pack(**position).info.size;
                bytes <= REINDEXED_BYTES
            };
            let (some, rest) = positions.split_at(positions.iter().take_while(fits).count().max(1));
            let mut objects = 0;
            for mut record in index.records(some)? {
                // From now on, the index file shows what is missing.
                record.info.history.needs.clear();
                objects += record.object_count();
                self.records.push((record, false));
                if objects >= FULL_OBJECTS {
                    self.flush()?;
                    objects = 0;
                }
            }
            positions = rest;
        }
        Ok(())
    }

    /// Makes all that has been added durable, and indexes it.
    pub fn flush(&mut self) -> Result<()> {
        self.finish_pack(PackClass::Data)?;
        self.finish_pack(PackClass::Metadata)?;
        self.wait_until_at_most(0)?;
        if self.records.is_empty() {
            return Ok(());
        }
        let (records, are_new): (Vec<_>, Vec<_>) = take(&mut self.records).into_iter().unzip();
        let follows = self.last_indexes.clone();
        let file = IndexFile { name: PackName::random()?, follows, records };
        self.backend
            .write(&self.paths.index_path(&self.device, file.name), file.seal(&self.key)?.into())?;
        self.has_written = true;
        self.last_indexes = vec![file.link(&self.device)];
        let info = file.info();
        for (record, _) in file.records.into_iter().zip(are_new).filter(|(_, is_new)| *is_new) {
            self.catalog.add_pack(record)?;
        }
        self.catalog.add_index(info);
        self.catalog.save()?;
        self.earlier.resize(FILTER_WORDS, 0);
        for (word, bit) in self.recent.drain().map(filter_bit) {
            self.earlier[word] |= bit;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Uploaded> {
        self.flush()?;
        let last_indexes = take(&mut self.last_indexes);
        Ok(Uploaded { sequence: self.sequence, last_indexes, has_written: self.has_written })
    }

    fn open_pack(&mut self, class: PackClass) -> &mut Option<PackBuilder<Vec<u8>>> {
        if class == PackClass::Data { &mut self.data } else { &mut self.metadata }
    }

    fn finish_pack(&mut self, class: PackClass) -> Result<()> {
        let Some(pack) = self.open_pack(class).take() else { return Ok(()) };
        let commits =
            if class == PackClass::Metadata { take(&mut self.commits) } else { Vec::new() };
        if !commits.is_empty() {
            self.finish_pack(PackClass::Data)?;
            self.wait_until_at_most(0)?;
        }
        self.sequence += 1;
        let history = PackHistory { sequence: self.sequence, needs: Vec::new(), commits };
        let (bytes, record) = pack.finish(history, &self.device)?;
        let bytes = Bytes::from(bytes);
        let paths = self.paths.pack_paths(&self.device, record.info.name);
        self.records.push((record, true));
        for path in paths.into_iter().take(class.copies()) {
            self.wait_until_at_most(self.backend.parallel_writes() - 1)?;
            let backend = self.backend.clone();
            let bytes = bytes.clone();
            self.writes
                .push_back(thread::Builder::new().spawn(move || backend.write(&path, bytes))?);
        }
        Ok(())
    }

    /// Waits until no more than `count` writes are under way.
    fn wait_until_at_most(&mut self, count: usize) -> Result<()> {
        while self.writes.len() > count
            && let Some(oldest) = self.writes.pop_front()
        {
            oldest.join().map_err(|_| has_panicked())??;
        }
        Ok(())
    }
}

/// The word of an id's bit in the filter, and that bit.
fn filter_bit(id: Id) -> (usize, u64) {
    let [a, b, c, d, ..] = id.0;
    (u32::from_le_bytes([a, b, c, 0]) as usize % FILTER_WORDS, 1 << (d % 64))
}

impl Drop for Uploader {
    fn drop(&mut self) {
        for write in self.writes.drain(..) {
            // The failure that ended the upload is the one to show.
            _ = write.join();
        }
    }
}
