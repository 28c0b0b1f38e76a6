//! The operations of a large checkpoint, which lie in two files of their own.
//!
//! In the journal, each checkpoint would take room until that is rewritten. A file gives its room
//! back as soon as the next one is written, which a full disk depends on.

use std::fs;

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::append::Log;
use super::files::LogId;
use crate::error::{Error, ErrorKind, Result};
use crate::object::{Decoder, Encoder};
use crate::store::{Purpose, RepoDir};

/// Operations of up to this size lie in the checkpoint's row.
const MAX_INLINE_BYTES: usize = 32 << 10;
/// It takes the place of the operations, none of which is on node 0.
const MARK: [u8; 2] = [0, b'x'];
pub(super) const PREFIX: &str = "nodes-";
const ZSTD_LEVEL: i32 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::work) struct Spill {
    /// Random, so that no file is ever written over.
    number: u64,
    /// Of a file's bytes.
    checksum: u64,
}

impl Spill {
    fn name(self) -> String {
        format!("{PREFIX}{:016x}", self.number)
    }

    /// What is wrong with each of the two files.
    pub fn flaws(self, dir: &RepoDir, log: LogId) -> Vec<Error> {
        log.twins(&self.name()).iter().filter_map(|name| self.read(dir, name).err()).collect()
    }

    fn read(self, dir: &RepoDir, name: &str) -> Result<Bytes> {
        let bytes = fs::read(dir.file(name)).map_err(|error| dir.failure(name, error))?;
        let damaged = || Error::damage(format!("{name} is damaged"));
        if XxHash3_64::oneshot(&bytes) != self.checksum {
            return Err(damaged());
        }
        Ok(zstd::decode_all(&bytes[..]).map_err(|_| damaged())?.into())
    }
}

/// Ends a checkpoint's row with `ops`, or with the mark of the durable files that it writes.
pub(super) fn add_ops(log: &Log, ops: &[u8], row: &mut Encoder) -> Result<Option<Spill>> {
    if ops.len() <= MAX_INLINE_BYTES {
        row.raw(ops);
        return Ok(None);
    }
    let bytes = zstd::bulk::compress(ops, ZSTD_LEVEL)?;
    let number = getrandom::u64().map_err(Error::failed)?;
    let spill = Spill { number, checksum: XxHash3_64::oneshot(&bytes) };
    let names = log.id.twins(&spill.name());
    for name in &names {
        let needed = 2 * bytes.len() as u64;
        if let Err(error) =
            log.room.spend(Purpose::Recording, needed, || log.dir.write_new(name, &bytes))
        {
            // One that stays goes with the next checkpoint.
            _ = log.dir.remove(&names[0]);
            return Err(error);
        }
    }
    row.raw(&MARK).uint(spill.number).uint(spill.checksum);
    Ok(Some(spill))
}

/// The operations that the end of a checkpoint's row stands for, and the files that had them.
pub(super) fn resolve(dir: &RepoDir, log: LogId, end: Bytes) -> Result<(Bytes, Option<Spill>)> {
    if !end.starts_with(&MARK) {
        return Ok((end, None));
    }
    let mut input = Decoder::new(end.slice(MARK.len()..));
    let spill = Spill { number: input.uint()?, checksum: input.uint()? };
    let [first, second] = log.twins(&spill.name());
    let ops = spill.read(dir, &first).or_else(|error| {
        // If the system refused the first, it may well be whole.
        let is_damage = error.kind() == ErrorKind::Damage;
        spill.read(dir, &second).map_err(|other| if is_damage { other } else { error })
    })?;
    Ok((ops, Some(spill)))
}

/// Deletes the files of all earlier checkpoints. Those that stay go with a later one.
pub(super) fn remove_others(log: &Log, current: Option<Spill>) {
    let current = current.map(Spill::name);
    for name in log.id.names(&log.dir).unwrap_or_default() {
        if name.starts_with(PREFIX) && current.as_ref() != Some(&name) {
            for twin in log.id.twins(&name) {
                _ = log.dir.remove(&twin);
            }
        }
    }
}
