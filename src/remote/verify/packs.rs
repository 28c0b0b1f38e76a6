//! Checking the files of packs against the index.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use bytes::Bytes;
use rustc_hash::{FxBuildHasher, FxHashSet};

use crate::error::Result;
use crate::object::Id;
use crate::progress::Unit;
use crate::remote::backend::contract::ListedFile;
use crate::remote::fetch::{BackendFiles, is_lost};
use crate::remote::flaw::{Flaw, FlawKind};
use crate::remote::index::{RemoteIndex, RemotePack, Standing};
use crate::remote::open::OpenRemote;
use crate::remote::pack::reader::{PackFile, PackFiles, open_group};
use crate::remote::pack::record::PackRecord;
use crate::remote::pack::salvage::salvage;
use crate::remote::pack::table::PackClass;
use crate::remote::parallel::map_ahead;

/// Each is in memory whole.
const PARALLEL_PACKS: usize = 4;
/// No pack that revfs writes comes near this. One that is larger is not read at once.
const MAX_WHOLE_READ_BYTES: u64 = 256 << 20;

/// What one file of a pack is found to be.
enum Verdict {
    /// As far as it was looked at.
    Sound { is_read: bool },
    /// With the offsets of its groups that are whole.
    Damaged(FxHashSet<u64>),
}

/// Checks the table of every pack, all of each pack of metadata, and all of a `share` of the others.
/// `read` has the paths of the files that have been read in full and found sound.
///
/// The index is left to show what can be read.
pub(super) fn check_packs(
    remote: &OpenRemote,
    index: &mut RemoteIndex,
    share: f64,
    read: &mut BTreeSet<String>,
) -> Result<Vec<Flaw>> {
    let mut digests = vec![0u64; index.packs.len()];
    index.scan(|it| digests[it.pack as usize] ^= digest(it.id, it.offset, it.len, it.member))?;
    let sample = sample(index, share)?;
    let files = BackendFiles(remote.location.backend.clone());
    let counting =
        index.packs.iter().enumerate().filter(|(_, pack)| pack.standing != Standing::Gone);
    let jobs: Vec<_> = counting
        .flat_map(|(at, pack)| pack.files.iter().map(move |file| (at, pack, file)))
        .filter(|(_, _, file)| !read.contains(&file.path))
        .collect();
    remote.progress.stage("Checking packs", Unit::Items, Some(jobs.len() as u64));
    let check = |(at, pack, file): (usize, &RemotePack, &ListedFile)| {
        let reads_all = pack.info.class == PackClass::Metadata || sample.contains(&at);
        Ok((at, file.path.clone(), check_file(&files, pack, file, digests[at], reads_all)?))
    };
    let mut damaged = Vec::new();
    map_ahead(jobs, PARALLEL_PACKS, check, |(at, path, verdict)| {
        match verdict {
            Verdict::Sound { is_read } => read.extend(is_read.then_some(path)),
            Verdict::Damaged(groups) => damaged.push((at, path, groups)),
        }
        remote.progress.advance(1)
    })?;

    for all in damaged.chunk_by(|a, b| a.0 == b.0) {
        let pack = &mut index.packs[all[0].0];
        pack.standing = Standing::Flawed;
        if all.len() == pack.files.len() {
            pack.sound_groups =
                Some(all.iter().flat_map(|(_, _, groups)| groups).copied().collect());
        } else {
            pack.files.retain(|file| all.iter().all(|(_, path, _)| *path != file.path));
        }
    }
    Ok(damaged.into_iter().map(|(_, path, _)| Flaw { path, kind: FlawKind::Damaged }).collect())
}

/// The positions of a random share of the packs that hold file data, rounded up.
fn sample(index: &RemoteIndex, share: f64) -> Result<BTreeSet<usize>> {
    let seed = getrandom::u64().map_err(crate::error::Error::failed)?;
    let holds_data = |pack: &RemotePack| {
        pack.info.class != PackClass::Metadata && pack.standing != Standing::Gone
    };
    let mut positions: Vec<usize> =
        (0..index.packs.len()).filter(|at| holds_data(&index.packs[*at])).collect();
    positions.sort_by_key(|at| twox_hash::XxHash3_64::oneshot_with_seed(seed, &at.to_le_bytes()));
    positions.truncate((positions.len() as f64 * share).ceil() as usize);
    Ok(positions.into_iter().collect())
}

fn check_file(
    files: &dyn PackFiles,
    pack: &RemotePack,
    ListedFile { path, size }: &ListedFile,
    expected: u64,
    reads_all: bool,
) -> Result<Verdict> {
    let on_remote = PackFile { files, path, size: *size, device: &pack.info.device };
    let bytes =
        match (reads_all && *size <= MAX_WHOLE_READ_BYTES).then(|| files.read(path, 0..*size)) {
            Some(Err(error)) if !is_lost(&error) => return Err(error),
            // Read piece by piece, a failing disk gives more.
            read => read.and_then(Result::ok),
        };
    let file =
        bytes.as_ref().map_or(on_remote, |bytes: &Bytes| PackFile { files: bytes, ..on_remote });
    let keys = std::slice::from_ref(&pack.key);
    let outcome = file.read_record(keys).and_then(|record| match record {
        Some(record) if agrees(&record, pack, expected) => {
            Ok(!reads_all || has_its_objects(file, pack, &record)?)
        }
        _ => Ok(false),
    });
    match outcome {
        Ok(true) => Ok(Verdict::Sound { is_read: reads_all }),
        Err(error) if !is_lost(&error) => Err(error),
        Ok(false) | Err(_) => {
            let whole = salvage(file, pack.info.name, keys)?.groups;
            Ok(Verdict::Damaged(whole.iter().map(|group| group.offset).collect()))
        }
    }
}

/// Reads all of a pack of file data, and says whether it is sound.
pub(in crate::remote) fn reads_back(remote: &OpenRemote, pack: &RemotePack) -> Result<bool> {
    let Some(ListedFile { path, size }) = pack.files.first() else { return Ok(false) };
    let check = || {
        let bytes = remote.backend().read(path, 0..*size)?;
        let file = PackFile { files: &bytes, path, size: *size, device: &pack.info.device };
        match file.read_record(std::slice::from_ref(&pack.key))? {
            Some(record) if record.info.name == pack.info.name => {
                has_its_objects(file, pack, &record)
            }
            _ => Ok(false),
        }
    };
    check().or_else(|error| if is_lost(&error) { Ok(false) } else { Err(error) })
}

fn agrees(record: &PackRecord, pack: &RemotePack, expected: u64) -> bool {
    let mut found = 0;
    for group in &record.groups {
        for (id, member) in &group.members {
            found ^= digest(*id, group.offset, group.len, *member);
        }
    }
    let own = &record.info;
    let indexed = &*pack.info;
    found == expected
        && (own.name, own.size, own.class) == (indexed.name, indexed.size, indexed.class)
        && own.history.commits == indexed.history.commits
}

fn has_its_objects(file: PackFile, pack: &RemotePack, record: &PackRecord) -> Result<bool> {
    let sealer = pack.key.sealer(&pack.info.name.0)?;
    for group in &record.groups {
        let sealed =
            file.files.read(file.path, group.offset..group.offset + u64::from(group.len))?;
        let objects = open_group(file.path, &sealer, group.offset, &sealed)?.members;
        for (id, member) in &group.members {
            if objects.get(usize::from(*member)).is_none_or(|it| it.kind.id_of(&it.payload) != *id)
            {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

fn digest(id: Id, offset: u64, len: u32, member: u16) -> u64 {
    FxBuildHasher.hash_one((id, offset, len, member))
}
