//! The ledger: what the kernel holds of a mount, in memory that outlives the daemon.
//!
//! It is two files with no name, which the keeper holds too. Records are appended to one, before the
//! reply that depends on them. When that has grown long, all that still counts is noted again in the
//! other, and it is emptied. A record says how things are, and not how they change, so one that is
//! there twice does no harm. A newer revfs must read what an older one has written.

use std::fs::File;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::error::{Error, Result};
use crate::object::{Decoder, Encoder};

/// A file starts with this and a count of 8 bytes, which is higher in the newer of the two.
const MAGIC: &[u8; 8] = b"revfsld1";
/// Each batch of records follows its length.
const LENGTH_BYTES: usize = 4;
/// A file may grow to twice what was noted at its start, and this.
const SLACK_BYTES: u64 = 4 << 20;
/// Records on which no reply depends wait until there are this many bytes.
const MAX_UNWRITTEN_BYTES: usize = 64 << 10;

/// The default has no files, and notes nothing.
#[derive(Default)]
pub(super) struct Ledger {
    /// The newer comes first.
    files: Option<[File; 2]>,
    count: u64,
    /// Of the newer file.
    len: u64,
    max_len: u64,
    /// Whether the older file still counts.
    is_rewriting: bool,
    unwritten: Encoder,
}

pub(crate) fn new_ledger_files() -> Result<[File; 2]> {
    let new = || memfd_create("revfs-ledger", MFdFlags::MFD_CLOEXEC).map(File::from);
    Ok([new()?, new()?])
}

impl Ledger {
    /// It is to be rewritten before anything else.
    pub fn new(files: [File; 2]) -> Self {
        Self { files: Some(files), ..Self::default() }
    }

    /// Goes on with an earlier daemon's files. `replay` gets each batch of records, oldest first.
    pub fn resume(files: [File; 2], replay: &mut dyn FnMut(Decoder) -> Result<()>) -> Result<Self> {
        let [first, second] = files;
        let mut files = [(read_file(&first)?, first), (read_file(&second)?, second)];
        files.sort_by_key(|(content, _)| content.as_ref().map(|(count, _)| *count));
        let mut ledger = Self { is_rewriting: files[0].0.is_some(), ..Self::default() };
        for (count, batches) in files.iter().filter_map(|(content, _)| content.as_ref()) {
            ledger.count = *count;
            ledger.len = 2 * MAGIC.len() as u64;
            let mut rest = &batches[..];
            // The last may be torn. No reply was sent for it then.
            while let Some((length, after)) = rest.split_first_chunk::<LENGTH_BYTES>()
                && let Some((batch, after)) =
                    after.split_at_checked(u32::from_le_bytes(*length) as usize)
            {
                replay(Decoder::new(batches.slice_ref(batch)))?;
                ledger.len += (LENGTH_BYTES + batch.len()) as u64;
                rest = after;
            }
        }
        if ledger.len == 0 {
            return Err(Error::failed("the last daemon could not note what the kernel holds"));
        }
        let [(_, older), (_, newer)] = files;
        newer.set_len(ledger.len)?;
        ledger.files = Some([newer, older]);
        // Its start is not known, and daemons that die young must not let it grow for ever.
        ledger.max_len = SLACK_BYTES;
        Ok(ledger)
    }

    /// `encode` adds records, which are written by the next `flush`.
    pub fn note(&mut self, encode: impl FnOnce(&mut Encoder)) {
        if self.files.is_none() {
            return;
        }
        if self.unwritten.0.is_empty() {
            self.unwritten.raw(&[0; LENGTH_BYTES]);
        }
        encode(&mut self.unwritten);
        if self.unwritten.0.len() > MAX_UNWRITTEN_BYTES {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        let batch = &mut self.unwritten.0;
        let Some([newer, _]) = self.files.as_ref().filter(|_| !batch.is_empty()) else { return };
        let length = (batch.len() - LENGTH_BYTES) as u32;
        batch[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
        let written = newer.write_all_at(batch, self.len);
        self.len += batch.len() as u64;
        batch.clear();
        self.give_up_after(written);
    }

    pub fn is_long(&self) -> bool {
        self.files.is_some() && (self.is_rewriting || self.len >= self.max_len)
    }

    /// Has all further records go to the other file. All that still counts must then be noted again.
    pub fn begin_rewriting(&mut self) {
        self.flush();
        let Some(files) = self.files.as_mut().filter(|_| !self.is_rewriting) else { return };
        files.swap(0, 1);
        self.count += 1;
        let header = [*MAGIC, self.count.to_le_bytes()].concat();
        let written = files[0].write_all_at(&header, 0);
        self.len = header.len() as u64;
        self.is_rewriting = true;
        self.give_up_after(written);
    }

    pub fn finish_rewriting(&mut self) {
        self.flush();
        let Some([_, older]) = &self.files else { return };
        let emptied = older.set_len(0);
        self.is_rewriting = false;
        self.max_len = 2 * self.len + SLACK_BYTES;
        self.give_up_after(emptied);
    }

    /// The mount carries on. With both files empty, no successor takes half the truth for all of it.
    fn give_up_after(&mut self, outcome: std::io::Result<()>) {
        let Err(error) = outcome else { return };
        tracing::error!(
            "a mount will not outlive this daemon, which cannot write its ledger: {error}"
        );
        for file in self.files.take().into_iter().flatten() {
            // Shrinking needs no memory.
            _ = file.set_len(0);
        }
    }
}

/// A file's count and its batches. `None` if it is empty.
fn read_file(file: &File) -> Result<Option<(u64, Bytes)>> {
    let mut bytes = vec![0; file.metadata()?.len() as usize];
    file.read_exact_at(&mut bytes, 0)?;
    let bytes = Bytes::from(bytes);
    match bytes.strip_prefix(MAGIC).and_then(|rest| rest.split_first_chunk()) {
        Some((count, batches)) => Ok(Some((u64::from_le_bytes(*count), bytes.slice_ref(batches)))),
        None if bytes.is_empty() => Ok(None),
        None => Err(Error::failed("the mounts were made by a newer revfs")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn copies(files: &[File; 2]) -> [File; 2] {
        files.each_ref().map(|file| file.try_clone().unwrap())
    }

    fn resume(files: &[File; 2]) -> (Ledger, Vec<u8>) {
        let mut bytes = Vec::new();
        let ledger = Ledger::resume(copies(files), &mut |mut batch| {
            bytes.extend(batch.raw(batch.remaining())?);
            Ok(())
        });
        (ledger.unwrap(), bytes)
    }

    fn write(ledger: &mut Ledger, bytes: &[u8]) {
        ledger.note(|out| _ = out.raw(bytes));
        ledger.flush();
    }

    #[test]
    fn a_successor_goes_on_after_a_torn_batch_and_in_the_middle_of_a_rewrite() {
        let files = new_ledger_files().unwrap();
        let mut ledger = Ledger::new(copies(&files));
        ledger.begin_rewriting();
        ledger.finish_rewriting();
        write(&mut ledger, b"old ");
        ledger.begin_rewriting();
        write(&mut ledger, b"new ");
        write(&mut ledger, b"a batch that is torn");
        ledger.files.unwrap()[0].set_len(ledger.len - 1).unwrap();

        let (mut ledger, read) = resume(&files);
        assert_eq!(read, b"old new ");
        assert!(ledger.is_long());
        ledger.begin_rewriting();
        write(&mut ledger, b"all");
        assert_eq!(resume(&files).1, b"old new all");
        ledger.finish_rewriting();
        assert_eq!(resume(&files).1, b"new all");
    }
}
