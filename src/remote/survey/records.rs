//! Bringing the catalog up to a listing: from index files, and else from the packs themselves.

use std::collections::{BTreeMap, BTreeSet};

use nix::errno::Errno;

use super::overview::read_small;
use super::whole::{OnBrokenPack, Surveyor};
use crate::error::Result;
use crate::progress::Unit;
use crate::remote::backend::contract::ListedFile;
use crate::remote::catalog::cache::Catalog;
use crate::remote::decsync::collection::{DecSyncCollection, ListedPack};
use crate::remote::decsync::index_file::{IndexFile, MAX_INDEX_BYTES, ReadIndex};
use crate::remote::fetch::{BackendFiles, is_lost};
use crate::remote::pack::reader::PackFile;
use crate::remote::pack::record::PackRecord;
use crate::remote::pack::salvage::salvage;
use crate::remote::pack::table::PackName;
use crate::remote::parallel::{PARALLEL_READS, map_ahead};

/// The files that the catalog could not be told of.
#[derive(Default)]
pub(super) struct Unread {
    pub damaged_indexes: BTreeSet<PackName>,
    /// Packs that are in no index file, and whose own tables cannot be read.
    pub broken_packs: BTreeSet<PackName>,
    /// Packs whose key the password does not open.
    pub locked_packs: BTreeSet<PackName>,
}

enum ReadPack {
    Sound(PackRecord),
    Locked,
    Broken(Option<PackRecord>),
}

pub(super) fn update_catalog(
    surveyor: &Surveyor,
    catalog: &mut Catalog,
    collection: &DecSyncCollection,
    packs: &BTreeMap<PackName, ListedPack>,
) -> Result<Unread> {
    let mut unread = Unread::default();
    read_indexes(surveyor, catalog, collection, &mut unread)?;
    read_packs(surveyor, catalog, packs, &mut unread)?;
    Ok(unread)
}

fn read_indexes(
    surveyor: &Surveyor,
    catalog: &mut Catalog,
    collection: &DecSyncCollection,
    unread: &mut Unread,
) -> Result<()> {
    let known = catalog.indexes();
    let mut known_packs = catalog.packs();
    known_packs.retain(|_, info| !info.is_salvaged);
    let mut added = BTreeSet::new();
    let mut new = collection.indexes();
    new.retain(|name, _| !known.contains_key(name));
    surveyor.progress.stage("Reading the remote's index", Unit::Items, Some(new.len() as u64));
    let read = |(name, (_, file)): (PackName, (_, ListedFile))| {
        let bytes = read_small(&*surveyor.backend, &file.path, MAX_INDEX_BYTES)?;
        Ok((name, IndexFile::unseal(name, surveyor.keys, &bytes.unwrap_or_default())))
    };
    map_ahead(new, PARALLEL_READS, read, |(name, read)| {
        match read {
            ReadIndex::Sound(file) => {
                let info = file.info();
                for record in file.records {
                    if !known_packs.contains_key(&record.info.name)
                        && added.insert(record.info.name)
                    {
                        catalog.add_pack(record)?;
                    }
                }
                // Last, so that no run has it without its packs.
                catalog.add_index(info);
            }
            // Its packs are found to be locked too.
            ReadIndex::Locked => {}
            ReadIndex::Damaged => _ = unread.damaged_indexes.insert(name),
        }
        surveyor.progress.advance(1)
    })?;
    catalog.save()
}

fn read_packs(
    surveyor: &Surveyor,
    catalog: &mut Catalog,
    packs: &BTreeMap<PackName, ListedPack>,
    unread: &mut Unread,
) -> Result<()> {
    let known = catalog.packs();
    // One that was salvaged may have arrived in full since.
    let is_new = |name: &PackName| known.get(name).is_none_or(|info| info.is_salvaged);
    let new: Vec<_> = packs.iter().filter(|(name, _)| is_new(name)).collect();
    surveyor.progress.stage("Reading the remote's packs", Unit::Items, Some(new.len() as u64));
    let read = |(name, pack): (&PackName, &ListedPack)| {
        let is_salvaged =
            |file: &ListedFile| known.get(name).is_some_and(|it| it.size == file.size);
        let salvages =
            surveyor.on_broken == OnBrokenPack::Salvage && !pack.files.iter().any(is_salvaged);
        Ok((*name, read_pack(surveyor, *name, pack, salvages)?))
    };
    map_ahead(new, PARALLEL_READS, read, |(name, read)| {
        match read {
            ReadPack::Sound(record) => catalog.add_pack(record)?,
            ReadPack::Locked => _ = unread.locked_packs.insert(name),
            ReadPack::Broken(salvaged) => {
                unread.broken_packs.insert(name);
                if let Some(record) = salvaged {
                    catalog.add_pack(record)?;
                }
            }
        }
        surveyor.progress.advance(1)
    })?;
    catalog.save()
}

fn read_pack(
    surveyor: &Surveyor,
    name: PackName,
    pack: &ListedPack,
    salvages: bool,
) -> Result<ReadPack> {
    let files = BackendFiles(surveyor.backend.clone());
    let candidates = pack.files.iter().map(|ListedFile { path, size }| PackFile {
        files: &files,
        path,
        size: *size,
        device: &pack.device,
    });
    for file in candidates.clone() {
        match file.read_record(surveyor.keys) {
            Ok(Some(record)) if record.info.name == name => return Ok(ReadPack::Sound(record)),
            Ok(Some(_)) => {}
            Ok(None) => return Ok(ReadPack::Locked),
            Err(error) if error.is(Errno::ENOENT) => return Ok(ReadPack::Broken(None)),
            Err(error) if is_lost(&error) => {}
            Err(error) => return Err(error),
        }
    }
    let longest = candidates.max_by_key(|file| file.size).filter(|_| salvages);
    Ok(ReadPack::Broken(longest.map(|file| salvage(file, name, surveyor.keys)).transpose()?))
}
