//! Round trips, and fuzzing of the reader.

use bytes::Bytes;
use rustc_hash::FxHashSet;

use super::block::{BlockEntry, IndexBlock, PackSlot};
use super::group::PackGroup;
use super::reader::{PackFile, PackFiles, open_group};
use super::record::{GroupRecord, PackRecord};
use super::salvage::salvage;
use super::table::{PackClass, PackHistory, PackName, PackTable, PackTrailer, TRAILER_BYTES};
use super::writer::PackBuilder;
use crate::object::{Encode, Id, Object, ObjectKind};
use crate::remote::crypto::key::Key;
use crate::remote::device::DeviceName;

const NAME: PackName = PackName([7; 16]);
const KEYS: [Key; 2] = [Key::Plain, Key::Secret([1; 32])];

/// Chunks and pages in turn.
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

fn device() -> DeviceName {
    DeviceName::parse("000000000000").unwrap()
}

fn pack(objects: &[(Id, Object)], key: &Key) -> Vec<u8> {
    let mut builder = PackBuilder::new(Vec::new(), NAME, PackClass::Mixed, key).unwrap();
    for (id, object) in objects {
        builder.add(*id, object.clone()).unwrap();
    }
    builder.finish(PackHistory::default(), &device()).unwrap().0
}

/// How many of the objects can be had, through the record that `describe` gives.
fn count_readable(
    bytes: Vec<u8>,
    key: &Key,
    objects: &[(Id, Object)],
    describe: impl Fn(PackFile) -> Option<PackRecord>,
) -> usize {
    let bytes = Bytes::from(bytes);
    let file =
        PackFile { files: &bytes, path: "pack", size: bytes.len() as u64, device: &device() };
    let Some(record) = describe(file) else { return 0 };
    let sealer = key.sealer(&record.info.name.0).unwrap();
    let mut found = FxHashSet::default();
    for GroupRecord { offset, len, members } in record.groups {
        let sealed = bytes.read("pack", offset..offset + u64::from(len)).unwrap();
        let Ok(group) = open_group("pack", &sealer, offset, &sealed) else { continue };
        for (id, index) in members {
            let member = group.members.get(usize::from(index));
            found.extend(member.filter(|it| it.kind.id_of(&it.payload) == id).map(|_| id));
        }
    }
    objects.iter().filter(|(id, _)| found.contains(id)).count()
}

fn reads_back(bytes: Vec<u8>, key: &Key, objects: &[(Id, Object)]) -> bool {
    let describe = |file: PackFile| file.read_record(std::slice::from_ref(key)).ok()?;
    count_readable(bytes, key, objects, describe) == objects.len()
}

fn mutate(bytes: &mut Vec<u8>, random: &mut fastrand::Rng) {
    const LARGE_UINT: [u8; 5] = [0xff, 0xff, 0xff, 0xff, 0x0f];
    let at = random.usize(..bytes.len());
    match random.u8(..5) {
        0 => bytes.truncate(at),
        1 => bytes.insert(at, random.u8(..)),
        2 => _ = bytes.remove(at),
        3 => _ = bytes.splice(at..=at, LARGE_UINT),
        _ => bytes[at] ^= 1 << random.u8(..8),
    }
}

/// A copy of a plain pack of two groups and one index block, in which one section is changed and
/// then sealed anew.
fn with_one_false_section(sound: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    const GROUPS: usize = 2;
    const TABLE: usize = 3;
    let sealer = Key::Plain.sealer(&NAME.0).unwrap();
    let table_end = sound.len() - TRAILER_BYTES;
    let table_start = table_end - PackTrailer::at_end_of(sound).unwrap().table_bytes as usize;
    let table = sealer.open(table_start as u64, &sound[table_start..table_end]).unwrap();
    let mut table = PackTable::from_bytes(table).unwrap();

    let victim = random.usize(..TABLE + 1);
    let mut bytes = Vec::new();
    let mut offset = 0;
    let block_bytes = table.blocks.iter_mut().map(|block| &mut block.sealed_bytes);
    for (number, length) in table.group_bytes.iter_mut().chain(block_bytes).enumerate() {
        let mut section = sealer.open(offset as u64, &sound[offset..][..*length as usize]).unwrap();
        offset += *length as usize;
        if number == victim && number < GROUPS && random.bool() {
            let mut content = zstd::bulk::decompress(&section, 1 << 20).unwrap();
            mutate(&mut content, random);
            section = zstd::bulk::compress(&content, 1).unwrap();
        } else if number == victim {
            mutate(&mut section, random);
        }
        let sealed = sealer.seal(bytes.len() as u64, section).unwrap();
        *length = sealed.len() as u32;
        bytes.extend(sealed);
    }
    let mut table = table.to_bytes();
    if victim == TABLE {
        mutate(&mut table, random);
    }
    let sealed = sealer.seal(bytes.len() as u64, table).unwrap();
    let trailer = PackTrailer {
        name: NAME,
        key_id: Key::Plain.id(),
        table_bytes: sealed.len() as u32,
        class: PackClass::Mixed,
    };
    [bytes, sealed, trailer.to_bytes()].concat()
}

#[test]
fn a_pack_of_many_groups_and_blocks_reads_back() {
    let objects = objects(1500, 3000);
    for key in &KEYS {
        let bytes = pack(&objects, key);
        assert!(!reads_back(bytes.clone(), &Key::Secret([2; 32]), &objects));
        assert!(reads_back(bytes, key, &objects));
    }
}

#[test]
fn a_pack_with_no_table_loses_only_the_groups_that_are_damaged() {
    let objects = objects(600, 3000);
    for key in &KEYS {
        let salvaged = |bytes| {
            let describe = |file: PackFile| salvage(file, NAME, &KEYS).ok();
            count_readable(bytes, key, &objects, describe)
        };
        let mut bytes = pack(&objects, key);
        bytes.pop();
        assert_eq!(salvaged(bytes.clone()), 600);
        // The first group has pages, and is small.
        bytes[100] ^= 1;
        assert!((550..600).contains(&salvaged(bytes)));
    }
}

#[test]
fn an_object_that_is_added_twice_reads_back() {
    let objects = objects(3, 30);
    let twice = [objects.clone(), objects.clone()].concat();
    assert!(reads_back(pack(&twice, &Key::Plain), &Key::Plain, &objects));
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

/// Checksums stop chance damage before any parser sees it, so this gets past them.
#[test]
fn sections_that_lie_under_valid_checksums_are_survived() {
    let objects = objects(8, 30);
    let sound = pack(&objects, &Key::Plain);
    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..4000 {
        if !reads_back(with_one_false_section(&sound, &mut random), &Key::Plain, &objects) {
            refused += 1;
        }
    }
    assert!((3000..4000).contains(&refused), "{refused} of the packs were refused");
}

#[test]
fn oversized_sections_are_refused() {
    let bomb = zstd::bulk::compress(&vec![0; 32 << 20], 1).unwrap();
    let outcome = PackGroup::decompress(&bomb);
    assert!(outcome.is_err_and(|error| error.to_string().contains("too large")));

    let block_of = |count: u8| {
        let entry = |n| BlockEntry { id: Id([n; 20]), slot: PackSlot { group: 0, member: 0 } };
        IndexBlock { entries: (0..count).map(entry).collect() }.to_bytes()
    };
    assert!(IndexBlock::from_bytes(block_of(128)).is_ok());
    assert!(IndexBlock::from_bytes(block_of(129)).is_err());
}
