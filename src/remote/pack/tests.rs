//! Round trips, and fuzzing of the reader.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::table::{TRAILER_BYTES, Table, Trailer};
use super::{Block, Group, Listing, Pack, PackName, PackWriter, Ranges, Tail};
use crate::error::{Error, Result};
use crate::object::{Encode, Id, Object, ObjectKind, Source};
use crate::remote::catalog::Catalog;
use crate::remote::cipher::Key;

const NAME: PackName = PackName([7; 16]);
const KEYS: [Key; 2] = [Key::Plain, Key::Secret([1; 32])];

impl Ranges for Bytes {
    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        assert!(range.end <= self.len() as u64, "a read past the end");
        Ok(self.slice(range.start as usize..range.end as usize))
    }
}

fn objects(count: usize, max_size: usize) -> Vec<(Id, Object)> {
    let mut random = fastrand::Rng::with_seed(8);
    let object = |index: usize| {
        let kind = [ObjectKind::Chunk, ObjectKind::DirPage][index % 2];
        let mut payload = format!("object {index} ").into_bytes();
        payload.extend((0..random.usize(..max_size)).map(|_| random.u8(b'a'..b'e')));
        (kind.id_of(&payload), Object { kind, payload: payload.into() })
    };
    (0..count).map(object).collect()
}

fn pack(objects: &[(Id, Object)], key: &Key) -> Vec<u8> {
    let mut writer = PackWriter::new(Vec::new(), NAME, key).unwrap();
    objects.iter().for_each(|(id, object)| writer.add(*id, object.clone()).unwrap());
    writer.finish(Listing::default()).unwrap()
}

fn open(bytes: Vec<u8>, key: &Key) -> Result<Catalog> {
    let (size, bytes) = (bytes.len() as u64, Bytes::from(bytes));
    let tail = Tail::read(&bytes, size)?.ok_or_else(|| Error::failed("cut short"))?;
    let pack = Pack::open("pack", Box::new(bytes), size, &tail, std::slice::from_ref(key))?;
    Ok(Catalog::new(vec![Arc::new(pack.ok_or_else(|| Error::failed("another key"))?)]))
}

/// Reads everything both ways. Whatever is returned must be right; says whether all of it was.
fn reads_back(bytes: Vec<u8>, key: &Key, objects: &[(Id, Object)]) -> bool {
    let Ok(catalog) = open(bytes, key) else { return false };
    let is_read = |(id, object): &&(Id, Object)| {
        catalog.object(*id).inspect(|found| assert_eq!(found, object)).is_ok()
    };
    let read = objects.iter().filter(is_read).count();
    let places = objects.iter().filter_map(|(id, _)| Some((catalog.locate(*id).ok()??, *id)));
    let mut fetched = 0;
    _ = catalog.fetch_all(places.collect(), &mut |found| {
        fetched += 1;
        assert!(objects.iter().any(|(_, object)| *object == found));
        Ok(())
    });
    read == objects.len() && fetched == read
}

fn mutate(bytes: &mut Vec<u8>, random: &mut fastrand::Rng) {
    let at = random.usize(..bytes.len());
    match random.u8(..5) {
        0 => bytes.truncate(at),
        1 => bytes.insert(at, random.u8(..)),
        2 => _ = bytes.remove(at),
        3 => _ = bytes.splice(at..=at, [0xff, 0xff, 0xff, 0xff, 0x0f]),
        _ => bytes[at] ^= 1 << random.u8(..8),
    }
}

#[test]
fn a_pack_of_many_groups_and_blocks_reads_back() {
    let objects = objects(1500, 3000);
    for key in &KEYS {
        let bytes = pack(&objects, key);
        assert!(open(bytes.clone(), &Key::Secret([2; 32])).is_err());
        assert_eq!(open(bytes.clone(), key).unwrap().find(Id([9; 20])).unwrap(), None);
        assert!(reads_back(bytes, key, &objects));
    }
}

#[test]
fn an_object_that_is_added_twice_reads_back() {
    let objects = objects(3, 30);
    assert!(reads_back(
        pack(&[&objects[..], &objects].concat(), &Key::Plain),
        &Key::Plain,
        &objects
    ));
}

#[test]
fn every_changed_byte_is_noticed() {
    let objects = objects(6, 30);
    for key in &KEYS {
        let sound = pack(&objects, key);
        for at in 0..sound.len() {
            let mut bytes = sound.clone();
            bytes[at] ^= 1 << (at % 8);
            assert!(!reads_back(bytes, key, &objects), "byte {at}");
            assert!(!reads_back(sound[..at].to_vec(), key, &objects), "cut at {at}");
        }
    }
}

/// Checksums stop chance damage before any parser sees it, so this changes a section and seals it anew.
#[test]
fn sections_that_lie_under_valid_checksums_never_give_wrong_bytes() {
    let (objects, seal) = (objects(8, 30), Key::Plain.seal(&NAME.0).unwrap());
    let sound = pack(&objects, &Key::Plain);
    let end = sound.len() - TRAILER_BYTES;
    let start = end - Trailer::ending(&sound).unwrap().table_bytes as usize;
    let table = seal.open(start as u64, &sound[start..end]).unwrap();
    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..4000 {
        let mut table = Table::from_bytes(table.clone()).unwrap();
        let (mut bytes, mut from, victim) = (Vec::new(), 0, random.usize(..4));
        let is_group = [true, true, false];
        let lengths = table.groups.iter_mut().chain(table.blocks.iter_mut().map(|it| &mut it.1));
        for (index, length) in lengths.enumerate() {
            let mut section = seal.open(from as u64, &sound[from..][..*length as usize]).unwrap();
            from += *length as usize;
            if index == victim && is_group[index] && random.bool() {
                let mut content = zstd::bulk::decompress(&section, 1 << 20).unwrap();
                mutate(&mut content, &mut random);
                section = zstd::bulk::compress(&content, 1).unwrap();
            } else if index == victim {
                mutate(&mut section, &mut random);
            }
            let sealed = seal.close(bytes.len() as u64, section).unwrap();
            *length = sealed.len() as u32;
            bytes.extend(sealed);
        }
        let mut table = table.to_bytes();
        if victim == 3 {
            mutate(&mut table, &mut random);
        }
        let sealed = seal.close(bytes.len() as u64, table).unwrap();
        let trailer =
            Trailer { name: NAME, key: Key::Plain.id(), table_bytes: sealed.len() as u32 };
        bytes.extend([sealed, trailer.to_bytes()].concat());
        refused += usize::from(!reads_back(bytes, &Key::Plain, &objects));
    }
    assert!((3000..4000).contains(&refused), "{refused} of the packs were refused");
}

#[test]
fn oversized_sections_are_refused() {
    let bomb = zstd::bulk::compress(&vec![0; 32 << 20], 1).unwrap();
    assert!(Group::decompress(&bomb).is_err_and(|error| error.to_string().contains("too large")));
    let entry = |n| (Id([n; 20]), super::Slot { group: 0, member: 0 });
    assert!(Block::from_bytes(Block((0..128).map(entry).collect()).to_bytes()).is_ok());
    assert!(Block::from_bytes(Block((0..129).map(entry).collect()).to_bytes()).is_err());
}
