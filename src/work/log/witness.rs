//! The witness: a few bytes outside a log's folder that say how far the log had got.
//!
//! A log that has lost its end, or is gone, looks just like one that never had more. The witness is
//! written after the fact and never synced, so it may say too little, and that does no harm.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use twox_hash::XxHash3_64;

use super::files::LogId;
use crate::store::RepoDir;

pub(super) const NAME: &str = "witness";

/// How far a log had got.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Progressed {
    /// The records with lower sequence numbers were durable.
    pub synced: u64,
    /// The segments with lower numbers had been begun.
    pub segments: u64,
}

impl Progressed {
    /// A witness that cannot be read says nothing.
    pub fn read(dir: &RepoDir, log: LogId) -> Self {
        let bytes = fs::read(dir.file(name_of(log))).unwrap_or_default();
        let ([synced, segments, _], []) = bytes.as_chunks() else { return Self::default() };
        let read =
            Self { synced: u64::from_le_bytes(*synced), segments: u64::from_le_bytes(*segments) };
        if read.to_bytes(log) == bytes { read } else { Self::default() }
    }

    fn to_bytes(self, log: LogId) -> Vec<u8> {
        let mut bytes = [self.synced, self.segments].map(u64::to_le_bytes).concat();
        bytes.extend(XxHash3_64::oneshot_with_seed(log.0, &bytes).to_le_bytes());
        bytes
    }
}

pub(super) struct Witness {
    log: LogId,
    /// Opened when it is first told.
    file: Option<File>,
}

impl Witness {
    pub fn new(log: LogId) -> Self {
        Self { log, file: None }
    }

    /// No failure is reported, since no edit depends on it. The next call tries again.
    pub fn tell(&mut self, dir: &RepoDir, progressed: Progressed) {
        if self.file.is_none() {
            let name = name_of(self.log);
            let opened = File::options().write(true).open(dir.file(&name));
            // One that `cp -l` has shared speaks for the copy's log too.
            let own = opened.ok().filter(|file| file.metadata().is_ok_and(|it| it.nlink() == 1));
            self.file =
                own.or_else(|| dir.remove(&name).and_then(|()| dir.create_file(&name)).ok());
        }
        if let Some(file) = &self.file {
            _ = file.write_all_at(&progressed.to_bytes(self.log), 0);
        }
    }
}

fn name_of(log: LogId) -> String {
    let [_, mirrored] = log.twins(NAME);
    mirrored
}
