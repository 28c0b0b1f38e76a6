//! Reading a bundle into a repository.

use std::fs::File;
use std::io::{Read, Seek};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::{Header, MAGIC, MAX_HEADER, Manifest};
use crate::error::{Error, ErrorKind, Result};
use crate::object::{CommitId, Encode};
use crate::progress::{Progress, Unit};
use crate::remote::catalog::Catalog;
use crate::remote::cipher::Key;
use crate::remote::folder::read_range;
use crate::remote::identity::{Device, Identity};
use crate::remote::pack::{Pack, Ranges, Tail};
use crate::remote::password::{Password, match_password};
use crate::remote::receive::Arrivals;
use crate::remote::reconcile::reconcile;
use crate::remote::refs::Refs;
use crate::remote::sync::{Exchanged, follow_current_branch};
use crate::store::{RepoId, Store};
use crate::work::Branches;

/// A bundle whose header has been read and checked.
pub(crate) struct Bundle {
    repository: RepoId,
    device: Device,
    manifest: Manifest,
    key: Key,
    /// At the start of the pack.
    input: File,
    header_bytes: u64,
}

impl Bundle {
    pub fn open(mut input: File, password: Option<&Password>) -> Result<Self> {
        let mut read = |length: u32| {
            let mut bytes = Vec::new();
            (&mut input).take(length.into()).read_to_end(&mut bytes).map(|_| bytes)
        };
        if read(MAGIC.len() as u32)? != MAGIC {
            return Err(Error::failed("it is not a revfs bundle, or is from a newer revfs"));
        }
        let length = read(4)?.try_into().map(u32::from_le_bytes).ok().filter(|n| *n <= MAX_HEADER);
        let length = length.ok_or_else(|| damaged("its header"))?;
        let (id, (key_file, sealed)) =
            Header::from_bytes(read(length)?).map_err(|_| damaged("its header"))?;
        let repository = RepoId(id[..].try_into().map_err(|_| damaged("its header"))?);
        let key = match key_file.as_ref().zip(match_password(key_file.is_some(), password)?) {
            Some((file, password)) => file.unlock(password, repository)?,
            None => Key::Plain,
        };
        let manifest =
            key.open_message(&sealed).and_then(|json| serde_json::from_slice(&json).ok());
        let manifest = manifest.filter(|it: &Manifest| it.repository == repository.to_string());
        let manifest = manifest.ok_or_else(|| damaged("its header"))?;
        let device = Device::parse(&manifest.device).ok_or_else(|| damaged("its header"))?;
        let header_bytes = MAGIC.len() as u64 + 4 + u64::from(length);
        Ok(Self { repository, device, manifest, key, input, header_bytes })
    }

    pub fn apply(self, branches: &Branches, progress: &dyn Progress) -> Result<Exchanged> {
        let (history, identity) = (&*branches.history, Identity::of(&branches.history)?);
        identity.require_kin(self.repository)?;
        for id in &self.manifest.needs {
            if history.number_of(CommitId(id.parse()?))?.is_none() {
                return Err(Error::failed(format!(
                    "it builds on revision {id}, which is not here"
                ))
                .with_hint("apply the earlier bundle first, or make one with a longer range"));
            }
        }
        let (file, size) = Stretch::of(self.input, &branches.store, progress)?;
        let tail = Tail::read(&file, size)?.ok_or_else(|| damaged("its end"))?;
        let pack = Pack::open("its pack", Box::new(file), size, &tail, &[self.key]);
        let pack = pack.map_err(|error| error.with_hint(COPY_AGAIN))?;
        let pack = pack.filter(|pack| pack.name.to_string() == self.manifest.pack);
        let catalog = Catalog::new(vec![Arc::new(pack.ok_or_else(|| damaged("its end"))?)]);
        let arrivals = Arrivals::fetch(history, &catalog, progress)
            .and_then(|arrivals| arrivals.fetch_trees().map(|()| arrivals))
            .map_err(|e| if e.kind() == ErrorKind::Damage { e.with_hint(COPY_AGAIN) } else { e })?;
        identity.adopt(branches.store.dir(), self.repository)?;
        let revisions_received = arrivals.add_to_history()?;
        let devices = [(self.device, Refs::from_entries(&self.manifest.refs).0)];
        let updates = reconcile(branches, &devices, progress)?;
        if identity.is_blank {
            follow_current_branch(history, &devices)?;
        }
        let bytes_received = self.header_bytes + size;
        Ok(Exchanged { revisions_received, bytes_received, updates, ..Exchanged::default() })
    }
}

const COPY_AGAIN: &str = "nothing was changed; copy the bundle again, or make a new one";

fn damaged(part: &str) -> Error {
    Error::damage(format!("{part} is damaged or missing")).with_hint(COPY_AGAIN)
}

/// A file from `start` on.
struct Stretch {
    file: File,
    start: u64,
}

impl Stretch {
    /// The rest of `input`, and its length. A pack is read from its end, so a pipe is copied first.
    fn of(mut input: File, store: &Store, progress: &dyn Progress) -> Result<(Self, u64)> {
        let metadata = input.metadata()?;
        if metadata.is_file() {
            let start = input.stream_position()?;
            return Ok((Self { file: input, start }, metadata.len().saturating_sub(start)));
        }
        progress.stage("Reading the bundle", Unit::Bytes, None);
        let (mut file, mut size) = (tempfile::tempfile_in(store.dir().path())?, 0);
        loop {
            const STEP: u64 = 1 << 20;
            store.dir().require_room(2 * Store::RESERVE + STEP)?;
            match std::io::copy(&mut (&mut input).take(STEP), &mut file)? {
                0 => return Ok((Self { file, start: 0 }, size)),
                count => size += progress.advance(count).map(|()| count)?,
            }
        }
    }
}

impl Ranges for Stretch {
    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(read_range(&self.file, self.start + range.start..self.start + range.end)?)
    }
}
