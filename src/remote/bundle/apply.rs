//! Reading a bundle into a repository, by the rules of a sync.

use crate::store::MARGIN_BYTES;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::header::{BundleHeader, BundleManifest, COPY_AGAIN_HINT, damaged_header};
use crate::error::{Error, ErrorKind, Result};
use crate::history::History;
use crate::object::CommitId;
use crate::progress::{Progress, Unit};
use crate::remote::crypto::key::Key;
use crate::remote::crypto::password::{Password, require_password_if};
use crate::remote::device::DeviceName;
use crate::remote::identity::RepoIdentity;
use crate::remote::index::RemoteIndex;
use crate::remote::local_file::read_range;
use crate::remote::pack::reader::{Pack, PackBytes, PackTail};
use crate::remote::refs::{DeviceRefs, SharedRefs};
use crate::remote::sync::exchange::SyncReport;
use crate::remote::sync::receive::IncomingCommits;
use crate::remote::sync::reconcile::{adopt_current_branch, reconcile};
use crate::store::{RepoId, Store};
use crate::work::Branches;

/// A pipe is copied this much at a time, with a look at the disk's free space before each.
const COPY_STEP_BYTES: u64 = 1 << 20;

/// A bundle whose header has been read and checked.
pub(crate) struct Bundle {
    repository: RepoId,
    device: DeviceName,
    manifest: BundleManifest,
    key: Key,
    /// At the start of the pack.
    input: File,
    header_bytes: u64,
}

impl Bundle {
    pub fn open(mut input: File, password: Option<&Password>) -> Result<Self> {
        let (header, header_bytes) = BundleHeader::read_framed(&mut input)?;
        let repository = header.repository;
        require_password_if(header.key_file.is_some(), password)?;
        let key = match (&header.key_file, password) {
            (Some(file), Some(password)) => file.unlock(password, repository)?,
            _ => Key::Plain,
        };
        let json = key.open_message(&header.sealed_manifest).ok_or_else(damaged_header)?;
        let manifest: BundleManifest =
            serde_json::from_slice(&json).map_err(|_| damaged_header())?;
        if manifest.repository != repository.to_string() {
            return Err(damaged_header());
        }
        let device = DeviceName::parse(&manifest.device).ok_or_else(damaged_header)?;
        Ok(Self { repository, device, manifest, key, input, header_bytes })
    }

    /// History changes only once all that is needed has been read from the bundle and checked.
    pub fn apply(self, branches: &Branches, progress: &dyn Progress) -> Result<SyncReport> {
        let history = &*branches.history;
        let identity = RepoIdentity::of(history);
        identity.require_compatible(self.repository)?;
        require_prerequisites(history, &self.manifest)?;

        let file = BundlePackFile::from_rest_of(self.input, &branches.store, progress)?;
        let bytes_received = self.header_bytes + file.size;
        let pack = open_pack(file, self.key, &self.manifest)?;
        let index = RemoteIndex::for_sync(vec![Arc::new(pack)]);
        let incoming = fetch_everything(history, &index, progress).map_err(hint_if_damaged)?;

        // Only an empty repository may take another id, so that comes before its first revision.
        identity.adopt(&branches.store, self.repository)?;
        // `forget` waits for live writers, and so until the new revisions have their references.
        let _holds_off_forget = branches.store.writer();
        let revisions_received = incoming.add_to_history()?;
        let refs = SharedRefs::from_entries(&self.manifest.refs);
        let devices = [DeviceRefs { device: self.device, refs }];
        let updates = reconcile(branches, &devices, progress)?;
        if identity.is_empty {
            adopt_current_branch(history, &devices)?;
        }
        Ok(SyncReport { revisions_received, bytes_received, updates, ..SyncReport::default() })
    }
}

fn require_prerequisites(history: &History, manifest: &BundleManifest) -> Result<()> {
    for id in &manifest.needs {
        if history.number_of(CommitId(id.parse()?))?.is_none() {
            return Err(Error::failed(format!("it builds on revision {id}, which is not here"))
                .with_hint("apply the earlier bundle first, or make one with a longer range"));
        }
    }
    Ok(())
}

fn open_pack(file: BundlePackFile, key: Key, manifest: &BundleManifest) -> Result<Pack> {
    let damaged_end = || Error::damage("its end is damaged or missing").with_hint(COPY_AGAIN_HINT);
    let size = file.size;
    let tail = PackTail::read(&file, size)?.ok_or_else(damaged_end)?;
    match Pack::open("its pack", Box::new(file), size, &tail, &[key]) {
        Ok(Some(pack)) if pack.name.to_string() == manifest.pack => Ok(pack),
        Ok(_) => Err(damaged_end()),
        Err(error) => Err(error.with_hint(COPY_AGAIN_HINT)),
    }
}

fn fetch_everything<'a>(
    history: &'a History,
    index: &'a RemoteIndex,
    progress: &'a dyn Progress,
) -> Result<IncomingCommits<'a>> {
    let incoming = IncomingCommits::fetch(history, index, progress)?;
    incoming.fetch_trees()?;
    Ok(incoming)
}

/// The hint that comes with a damaged pack is meant for a remote.
fn hint_if_damaged(error: Error) -> Error {
    if error.kind() == ErrorKind::Damage { error.with_hint(COPY_AGAIN_HINT) } else { error }
}

/// The pack of a bundle: `size` bytes of a file, from `start` on.
struct BundlePackFile {
    file: File,
    start: u64,
    size: u64,
}

impl BundlePackFile {
    /// A pack is read from its end, so a pipe is first copied to a file in the repository.
    fn from_rest_of(mut input: File, store: &Store, progress: &dyn Progress) -> Result<Self> {
        let metadata = input.metadata()?;
        if metadata.is_file() {
            let start = input.stream_position()?;
            return Ok(Self { file: input, start, size: metadata.len().saturating_sub(start) });
        }
        progress.stage("Reading the bundle", Unit::Bytes, None);
        // It has no name, so not even a crash leaves it behind.
        let mut file = tempfile::tempfile_in(store.dir().file(""))?;
        let mut size = 0;
        loop {
            // The copy must not take the space that the store keeps in reserve.
            store.room().require(MARGIN_BYTES + COPY_STEP_BYTES)?;
            let copied = io::copy(&mut (&mut input).take(COPY_STEP_BYTES), &mut file)?;
            if copied == 0 {
                return Ok(Self { file, start: 0, size });
            }
            progress.advance(copied)?;
            size += copied;
        }
    }
}

impl PackBytes for BundlePackFile {
    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(read_range(&self.file, self.start + range.start..self.start + range.end)?)
    }
}
