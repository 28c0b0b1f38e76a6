//! Reading a bundle into a repository, by the rules of a sync.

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
use crate::remote::backend::contract::ListedFile;
use crate::remote::catalog::cache::CatalogPlace;
use crate::remote::crypto::key::Key;
use crate::remote::crypto::password::{Password, require_password_if};
use crate::remote::device::DeviceName;
use crate::remote::fetch::{Fetcher, Reading, StoreOrPacks, is_lost};
use crate::remote::identity::RepoIdentity;
use crate::remote::index::RemoteIndex;
use crate::remote::local_file::read_range;
use crate::remote::pack::reader::{PackFile, PackFiles};
use crate::remote::pack::record::PackRecord;
use crate::remote::pack::salvage::salvage;
use crate::remote::pack::table::PackName;
use crate::remote::refs::{DeviceRefs, SharedRefs};
use crate::remote::sync::exchange::SyncReport;
use crate::remote::sync::receive::{IfIncomplete, IncomingCommits, Trees};
use crate::remote::sync::reconcile::{adopt_current_branch, reconcile};
use crate::store::{MARGIN_BYTES, RepoId, Store, set_has_losses};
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

    /// History changes only once all that is needed has been read from the bundle and checked. With
    /// `is_partial`, it takes what there is of a bundle that is cut short or damaged.
    pub fn apply(
        self,
        branches: &Branches,
        is_partial: bool,
        progress: &dyn Progress,
    ) -> Result<SyncReport> {
        let history = &*branches.history;
        let identity = RepoIdentity::of(history);
        identity.require_compatible(self.repository)?;
        require_prerequisites(history, &self.manifest)?;

        let file = BundlePackFile::from_rest_of(self.input, &branches.store, progress)?;
        let bytes_received = self.header_bytes + file.size;
        let listed = ListedFile { path: "its pack".to_owned(), size: file.size };
        let pack =
            PackFile { files: &file, path: &listed.path, size: listed.size, device: &self.device };
        let record = read_pack(pack, &self.key, &self.manifest, is_partial)?;
        let is_salvaged = record.info.is_salvaged;
        let place = CatalogPlace::temporary(branches.store.dir());
        let index = RemoteIndex::of_one(place, record, listed, self.key)?;
        let packs = Fetcher::new(index, Arc::new(file), Reading::Sparingly);
        let source = StoreOrPacks { store: &branches.store, packs: &packs, has_other_origin: true };
        let incoming =
            fetch_everything(history, source, is_partial, progress).map_err(hint_if_damaged)?;

        // Only an empty repository may take another id, so that comes before its first revision.
        identity.adopt(&branches.store, self.repository)?;
        // `forget` waits for live writers, and so until the new revisions have their references.
        let _holds_off_forget = branches.store.writer();
        let refs = SharedRefs::from_entries(&self.manifest.refs);
        let mut waiting = packs.damage_met();
        waiting.extend(is_salvaged.then(|| "the bundle's end is damaged or missing".to_owned()));
        let mut has_lost_any = incoming.has_holes || !incoming.unavailable().is_empty();
        for shared in &refs.all {
            if !incoming.will_have(shared.target)? {
                waiting.push(format!("the revision of {} is in a part that is lost", shared.name));
                has_lost_any = true;
            }
        }
        if incoming.has_holes {
            set_has_losses(&branches.store, true)?;
        }
        let revisions_received = incoming.add_to_history()?;
        let devices = [DeviceRefs { device: self.device, refs }];
        let updates = reconcile(branches, &devices, progress)?;
        if identity.is_empty {
            adopt_current_branch(history, &devices)?;
        }
        Ok(SyncReport {
            revisions_received,
            bytes_received,
            updates,
            waiting,
            has_lost_any,
            ..SyncReport::default()
        })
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

fn read_pack(
    pack: PackFile,
    key: &Key,
    manifest: &BundleManifest,
    salvages: bool,
) -> Result<PackRecord> {
    let name = PackName::parse(&manifest.pack).ok_or_else(damaged_header)?;
    let keys = std::slice::from_ref(key);
    match pack.read_record(keys) {
        Ok(Some(record)) if record.info.name == name => Ok(record),
        Err(error) if !is_lost(&error) => Err(error),
        _ if salvages => salvage(pack, name, keys),
        _ => Err(Error::damage("its end is damaged or missing").with_hint(COPY_AGAIN_HINT)),
    }
}

fn fetch_everything<'a>(
    history: &'a History,
    source: StoreOrPacks<'a>,
    is_partial: bool,
    progress: &'a dyn Progress,
) -> Result<IncomingCommits<'a>> {
    let if_incomplete = if is_partial { IfIncomplete::Take } else { IfIncomplete::Wait };
    let mut incoming = IncomingCommits::fetch(history, source, if_incomplete, progress)?;
    incoming.examine(Trees::Fetch)?;
    if let Some(id) = incoming.unavailable().first().filter(|_| !is_partial) {
        return Err(Error::damage(format!(
            "revision {id} needs objects that neither it nor the repository has"
        )));
    }
    incoming.fetch_chunks()?;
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

impl PackFiles for BundlePackFile {
    fn read(&self, _: &str, range: Range<u64>) -> Result<Bytes> {
        Ok(read_range(&self.file, self.start + range.start..self.start + range.end)?)
    }
}
