//! Cutting what is sent into packs, and writing each to the remote while the next is made.
//!
//! Packs are written one at a time, in the order in which they were made. So a pack is durable
//! before any that needs it is begun on the remote.

use std::collections::BTreeSet;
use std::mem::{replace, take};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use bytes::Bytes;

use super::send::{ObjectReceiver, OutgoingCommit, send};
use crate::error::{Error, Result};
use crate::object::{Id, Object};
use crate::remote::crypto::key::Key;
use crate::remote::index::RemoteIndex;
use crate::remote::open::OpenRemote;
use crate::remote::pack::table::{PackHistory, PackName, PackedCommit};
use crate::remote::pack::writer::PackBuilder;

/// A pack is closed at this size. An interrupted sync repeats at most two.
const PACK_BYTES: u64 = 24 << 20;

/// Sends what the packs of `existing` lack, and returns how many revisions that was. When it
/// returns, all of it is durable.
pub(super) fn upload(
    remote: &OpenRemote,
    existing: &RemoteIndex,
    first_sequence: u64,
) -> Result<usize> {
    let history = &*remote.branches.history;
    let mut commits = OutgoingCommit::all(history)?;
    commits.retain(|commit| existing.pack_with(commit.as_packed()).is_none());

    // The channel holds nothing, so memory has one pack that is being written and one being made.
    let (finished_packs, packs_to_write) = sync_channel::<FinishedPack>(0);
    let write_packs = move || -> Result<()> {
        for pack in packs_to_write {
            let path = remote.collection.pack_path(&remote.device, pack.name);
            remote.backend().write(&path, pack.bytes)?;
        }
        Ok(())
    };
    // It owns the sending end. So however it ends, the other thread then runs out of packs.
    let make_packs = || -> Result<()> {
        let mut cutter = PackCutter {
            existing,
            key: remote.keyring.writing_key(),
            finished_packs,
            sequence: first_sequence,
            pack: None,
            needs: BTreeSet::new(),
            commits: Vec::new(),
        };
        send(history, &commits, &mut cutter, remote.progress)?;
        cutter.finish_pack()
    };
    thread::scope(|scope| {
        let writing = scope.spawn(write_packs);
        let made = make_packs();
        let written =
            writing.join().map_err(|_| Error::failed("the upload stopped unexpectedly"))?;
        // If both fail, it was the writing that stopped the making.
        written?;
        made
    })?;
    Ok(commits.iter().filter(|commit| !commit.is_bare).count())
}

struct FinishedPack {
    name: PackName,
    bytes: Bytes,
}

/// Puts objects into packs, and notes for each pack which others it needs.
struct PackCutter<'a> {
    existing: &'a RemoteIndex,
    key: &'a Key,
    finished_packs: SyncSender<FinishedPack>,
    /// This and the fields below are those of the pack that is being made.
    sequence: u64,
    /// `None` until it has an object.
    pack: Option<PackBuilder<Vec<u8>>>,
    needs: BTreeSet<PackName>,
    commits: Vec<PackedCommit>,
}

impl PackCutter<'_> {
    /// Hands the pack over, once the one before it has been written.
    fn finish_pack(&mut self) -> Result<()> {
        let Some(pack) = self.pack.take() else { return Ok(()) };
        let name = pack.name();
        // The next pack needs this one, and through it all that was needed so far.
        let needs = replace(&mut self.needs, BTreeSet::from([name]));
        let bytes = pack.finish(PackHistory {
            sequence: self.sequence,
            needs: needs.into_iter().collect(),
            commits: take(&mut self.commits),
        })?;
        self.sequence += 1;
        self.finished_packs.send(FinishedPack { name, bytes: bytes.into() }).map_err(Error::failed)
    }
}

impl ObjectReceiver for PackCutter<'_> {
    fn has(&mut self, id: Id) -> Result<bool> {
        let Some(location) = self.existing.locate(id)? else { return Ok(false) };
        self.needs.insert(self.existing.pack_at(location));
        Ok(true)
    }

    fn depend_on(&mut self, commit: PackedCommit) {
        // A commit that this upload has sent is in this pack, or in one that it needs already.
        if let Some(pack) = self.existing.pack_with(commit) {
            self.needs.insert(pack);
        }
    }

    fn add(&mut self, id: Id, object: Object) -> Result<()> {
        // A pack is finished before an object and not after, so a commit is listed where it lies.
        if self.pack.as_ref().is_some_and(|pack| pack.bytes_written() >= PACK_BYTES) {
            self.finish_pack()?;
        }
        let pack = match &mut self.pack {
            Some(pack) => pack,
            None => self.pack.insert(PackBuilder::new(Vec::new(), PackName::random()?, self.key)?),
        };
        pack.add(id, object)
    }

    fn list_commit(&mut self, commit: PackedCommit) {
        self.commits.push(commit);
    }
}
