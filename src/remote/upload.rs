//! Cutting what is sent into packs, and writing each to the remote while the next is made.

use std::collections::BTreeSet;
use std::sync::mpsc::{SyncSender, sync_channel};

use bytes::Bytes;

use super::catalog::Catalog;
use super::cipher::Key;
use super::pack::{Listing, PackName, PackWriter, PackedCommit};
use super::send::{Outgoing, Outlet, send};
use super::session::Session;
use crate::error::{Error, Result};
use crate::object::{Id, Object};

/// A pack is closed at this size. An interrupted sync repeats at most two.
const PACK_BYTES: u64 = 24 << 20;

impl Session<'_> {
    /// Sends what `held` lacks, and returns how many revisions that was. When it returns, all
    /// of it is durable.
    pub(super) fn upload(&self, held: &Catalog, sequence: u64) -> Result<usize> {
        let mut commits = Outgoing::all(&self.branches.history)?;
        commits.retain(|commit| held.pack_of_commit(commit.revision.id, commit.is_bare).is_none());
        let (finished, queue) = sync_channel::<(PackName, Bytes)>(0);
        let (volume, collection, device) = (&*self.location.volume, &self.collection, &self.device);
        std::thread::scope(|scope| {
            let writing = scope.spawn(move || {
                let write =
                    |(name, bytes)| volume.write(&collection.pack_path(device, name), bytes);
                queue.into_iter().try_for_each(write)
            });
            let (key, (pack, needs, listed)) = (self.key(), Default::default());
            let mut upload = Upload { held, key, finished, sequence, pack, needs, listed };
            let made = send(&self.branches.history, &commits, &mut upload, self.progress)
                .and_then(|()| upload.close_pack());
            drop(upload);
            // If both fail, it was the writing that stopped the making.
            writing.join().map_err(|_| Error::failed("the upload stopped unexpectedly"))?.and(made)
        })?;
        Ok(commits.iter().filter(|commit| !commit.is_bare).count())
    }
}

struct Upload<'a> {
    held: &'a Catalog,
    key: &'a Key,
    finished: SyncSender<(PackName, Bytes)>,
    sequence: u64,
    pack: Option<PackWriter<Vec<u8>>>,
    needs: BTreeSet<PackName>,
    listed: Vec<PackedCommit>,
}

impl Upload<'_> {
    fn close_pack(&mut self) -> Result<()> {
        let Some(pack) = self.pack.take() else { return Ok(()) };
        // Each pack needs the one before it, and through that all that was needed so far.
        let name = pack.name();
        let needs = std::mem::replace(&mut self.needs, [name].into()).into_iter().collect();
        let commits = std::mem::take(&mut self.listed);
        let bytes = pack.finish(Listing { sequence: self.sequence, needs, commits })?;
        self.sequence += 1;
        self.finished.send((name, bytes.into())).map_err(Error::failed)
    }
}

impl Outlet for Upload<'_> {
    fn has(&mut self, id: Id) -> Result<bool> {
        let place = self.held.locate(id)?;
        self.needs.extend(place.map(|place| self.held.pack_at(place)));
        Ok(place.is_some())
    }

    fn builds_on(&mut self, commit: PackedCommit) {
        self.needs.extend(self.held.pack_of_commit(commit.id, commit.is_bare));
    }

    fn add(&mut self, id: Id, object: Object) -> Result<()> {
        if self.pack.as_ref().is_some_and(|pack| pack.written() >= PACK_BYTES) {
            self.close_pack()?;
        }
        let pack = match &mut self.pack {
            Some(pack) => pack,
            none => none.insert(PackWriter::new(Vec::new(), PackName::random()?, self.key)?),
        };
        pack.add(id, object)
    }

    fn list(&mut self, commit: PackedCommit) {
        self.listed.push(commit);
    }
}
