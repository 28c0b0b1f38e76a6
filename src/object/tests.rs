//! Properties of the encoding: one byte sequence for each value, one tree for each content.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use fastrand::Rng;

use super::dir::EntryChange;
use super::file_page::FilePage;
use super::*;
use crate::error::{Error, Result};
use crate::lock::Mutex;

#[derive(Default)]
struct Memory {
    objects: Mutex<BTreeMap<Id, Object>>,
    reads: AtomicUsize,
}

impl Source for Memory {
    fn object(&self, id: Id) -> Result<Object> {
        self.reads.fetch_add(1, Relaxed);
        self.objects.lock().get(&id).cloned().ok_or_else(|| Error::damage("missing"))
    }
}

impl Sink for Memory {
    fn put(&self, kind: ObjectKind, payload: &[u8]) -> Result<Id> {
        let id = kind.id_of(payload);
        self.objects.lock().insert(id, Object { kind, payload: Bytes::copy_from_slice(payload) });
        Ok(id)
    }
}

fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// Noise and runs of zeros, with lengths around each limit of the chunker.
fn patchy(rng: &mut Rng, runs: usize) -> Vec<u8> {
    let run = |_| {
        let base: usize =
            rng.choice([1, 900, 16 << 10, 40_000, 128 << 10, 144 << 10, 500_000]).unwrap();
        let len = (base + rng.usize(..3)).saturating_sub(1);
        if rng.bool() { vec![0; len] } else { noise(rng, len) }
    };
    (0..runs).map(run).collect::<Vec<_>>().concat()
}

fn any_entry(rng: &mut Rng) -> Entry {
    let id = ObjectKind::Chunk.id_of(&noise(rng, 4));
    let content = match rng.u8(..7) {
        0 => Content::Dir(DirRef::empty()),
        1 => Content::symlink(b"../\xff").unwrap(),
        2 => Content::Fifo,
        3 => Content::CharDevice(Device { major: rng.u32(..), minor: rng.u32(..) }),
        4 => Content::Submodule(id),
        _ => Content::File(FileRef {
            id: FileId(id),
            size: rng.u64(9..1 << 40),
            holes: rng.u64(..9),
        }),
    };
    let mtime = Time { secs: rng.i64(..), nanos: rng.u32(..1_000_000_000) };
    let mut entry = Entry::new(content, rng.u16(..=0o7777), mtime);
    entry.attrs.owner = rng.bool().then(|| Owner { uid: rng.u32(..), gid: rng.u32(..) });
    for _ in 0..rng.u8(..3) {
        assert!(entry.attrs.xattrs.set(&[b'u', rng.u8(1..)], &noise(rng, 3)));
    }
    if entry.content.kind() != Kind::Dir && rng.u8(..8) == 0 {
        entry.link = Some(Link { id: LinkId(rng.u64(..50)), count: rng.u32(2..) });
    }
    entry
}

fn any_edits(rng: &mut Rng, count: usize, names: u32) -> BTreeMap<Name, Option<Entry>> {
    let edit = |_| {
        let name = Name::new(rng.u32(..names).to_string()).unwrap();
        (name, (rng.u8(..3) > 0).then(|| any_entry(rng)))
    };
    (0..count).map(edit).collect()
}

/// Whatever a mutation decodes to must encode back to the very same bytes.
fn assert_canonical<T: Encode>(rng: &mut Rng, bytes: &[u8]) {
    assert_eq!(T::from_bytes(bytes.to_vec()).unwrap().to_bytes(), bytes);
    let mut refused = 0;
    for _ in 0..500 {
        let mut mutant = bytes.to_vec();
        for _ in 0..rng.u8(1..4) {
            let at = rng.usize(..mutant.len());
            match rng.u8(..4) {
                0 => mutant.insert(at, rng.choice([0, 1, 0x80, 0xff]).unwrap()),
                1 if mutant.len() > 1 => _ = mutant.remove(at),
                2 => mutant[at] ^= 1 << rng.u8(..8),
                _ => mutant[at] = rng.u8(..),
            }
        }
        match T::from_bytes(mutant.clone()) {
            Ok(value) => assert_eq!(value.to_bytes(), mutant),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 0);
}

#[test]
fn every_value_has_one_encoding() {
    for seed in 0..20 {
        let rng = &mut Rng::with_seed(seed);
        let store = Memory::default();
        let tree =
            DirRef::empty().edit(&store, any_edits(rng, 5 + seed as usize % 2 * 150, 999)).unwrap();
        write_bytes(&store, &patchy(rng, 6)).unwrap();
        let commit = Commit {
            tree,
            root_attrs: any_entry(rng).attrs,
            parents: vec![CommitId(tree.id.0)],
            author: Author::parse("A <a@example.org>"),
            time: Time::from_secs(rng.i64(..)),
            utc_offset: rng.i32(..),
            message: noise(rng, 9).into(),
            headers: vec![Header { key: "k".into(), value: noise(rng, 3).into() }],
        };
        assert_eq!(store.commit(store.put_commit(&commit).unwrap()).unwrap(), commit);
        for object in store.objects.lock().values() {
            match object.kind {
                ObjectKind::Chunk => {}
                ObjectKind::FilePage => assert_canonical::<FilePage>(rng, &object.payload),
                ObjectKind::DirPage => assert_canonical::<DirPage>(rng, &object.payload),
                ObjectKind::Commit => assert_canonical::<Commit>(rng, &object.payload),
            }
        }
    }
}

#[test]
fn a_directory_id_does_not_depend_on_the_order_of_edits() {
    for (seed, names) in [(1, 40), (2, 300), (3, 3000), (4, 20_000)] {
        let rng = &mut Rng::with_seed(seed);
        let store = Memory::default();
        let mut dir = DirRef::empty();
        let mut model = BTreeMap::<Name, Entry>::new();
        for count in [names as usize, 1, 1, 2, 30, 1, names as usize / 2, 1, 3] {
            let edits = any_edits(rng, count, names);
            let expected: Vec<EntryChange> = (edits.iter())
                .map(|(name, entry)| (name.clone(), model.get(name).cloned(), entry.clone()))
                .filter(|(_, old, new)| old != new)
                .collect();
            for (name, entry) in edits.clone() {
                match entry {
                    Some(entry) => model.insert(name, entry),
                    None => model.remove(&name),
                };
            }
            let old = dir;
            dir = old.edit(&store, edits).unwrap();
            let all = model.iter().map(|(name, entry)| (name.clone(), Some(entry.clone())));
            assert_eq!(dir, DirRef::empty().edit(&store, all).unwrap());
            assert_eq!(old.compare(dir, &store).collect::<Result<Vec<_>>>().unwrap(), expected);

            let listed: Vec<_> = dir.entries(&store).map(Result::unwrap).collect();
            assert_eq!(listed, model.clone().into_iter().collect::<Vec<_>>());
            let at = rng.usize(..listed.len());
            let (name, entry) = &listed[at];
            assert_eq!(dir.get(&store, name.as_bytes()).unwrap().as_ref(), Some(entry));
            assert_eq!(&dir.entries_from(&store, at as u64).next().unwrap().unwrap().0, name);
            assert_eq!(dir.entries_after(&store, Some(name)).count(), listed.len() - at - 1);
            let linked = listed.iter().filter(|(_, e)| e.link.is_some_and(|l| l.id == LinkId(7)));
            assert_eq!(dir.entries_linking(&store, LinkId(7)).unwrap().len(), linked.count());
        }
        let none = dir.edit(&store, model.into_keys().map(|name| (name, None))).unwrap();
        assert_eq!(none, DirRef::empty());
    }
}

#[test]
fn a_file_id_does_not_depend_on_how_it_was_written() {
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let store = Memory::default();
        let old = patchy(rng, if seed % 10 == 0 { 150 } else { seed as usize % 13 });
        let stored = write_bytes(&store, &old).unwrap();
        let mut bytes = Vec::new();
        let spliced = write_spans(&store, |add| {
            for _ in 0..rng.u8(1..6) {
                let a = rng.usize(..=old.len());
                let b = rng.usize(..=old.len());
                let range = rng.choice([a.min(b)..a.max(b), 0..a, a..old.len()]).unwrap();
                bytes.extend_from_slice(&old[range.clone()]);
                add(Span::Stored(stored, range.start as u64..range.end as u64))?;
                let runs = rng.usize(..2);
                let fresh = patchy(rng, runs);
                let is_zeros = fresh.iter().all(|byte| *byte == 0);
                add(if is_zeros { Span::Zeros(fresh.len() as u64) } else { Span::Bytes(&fresh) })?;
                bytes.extend(fresh);
            }
            Ok(())
        });
        let file = write_bytes(&store, &bytes).unwrap();
        assert_eq!(spliced.unwrap(), file, "seed {seed}");
        let in_parts = write_spans(&store, |add| {
            for part in bytes.chunks(4099) {
                add(Span::Bytes(part))?;
            }
            Ok(())
        });
        assert_eq!(in_parts.unwrap(), file, "seed {seed}");
        assert!(file.read(&store, 0, usize::MAX).unwrap() == bytes, "seed {seed}");
    }
}

#[test]
fn a_small_edit_reads_little_of_a_large_file() {
    let store = Memory::default();
    let file = write_bytes(&store, &noise(&mut Rng::with_seed(1), 64 << 20)).unwrap();
    write_spans(&store, |add| {
        add(Span::Stored(file, 0..30 << 20))?;
        add(Span::Bytes(b"edit"))?;
        add(Span::Stored(file, (30 << 20) + 4..file.size))
    })
    .unwrap();
    assert!(store.reads.load(Relaxed) < 100, "{:?} objects read", store.reads);
}

#[test]
fn holes_are_stored_as_holes() {
    let store = Memory::default();
    let file = write_spans(&store, |add| {
        add(Span::Zeros(1 << 40))?;
        add(Span::Bytes(b"data"))?;
        add(Span::Zeros(1 << 40))
    })
    .unwrap();
    assert_eq!(file.holes, 2 << 40);
    assert_eq!(file.data_from(&store, 5).unwrap(), Some(1 << 40..(1 << 40) + 4));
    assert_eq!(file.read(&store, (1 << 40) - 1, 6).unwrap(), b"\0data\0"[..]);
}

#[test]
fn parts_and_children_name_the_same_objects_and_parts_know_their_kinds() {
    let store = Memory::default();
    let rng = &mut Rng::with_seed(2);
    let mut entries = BTreeMap::new();
    for number in 0..700 {
        let length = match number {
            0 => 128 << 10,
            1 => (128 << 10) + 1,
            _ => 8,
        };
        let file = write_bytes(&store, &noise(rng, length)).unwrap();
        let entry = Entry::new(Content::File(file), 0o644, Time::default());
        entries.insert(Name::new(number.to_string()).unwrap(), Some(entry));
    }
    let root = DirRef::empty().edit(&store, entries).unwrap();

    let mut wanted = vec![Part::dir(root)];
    let mut reached = 0;
    while let Some(part) = wanted.pop() {
        let object = store.object(part.id).unwrap();
        assert_eq!(object.kind, part.kind);
        let parts = object.parts().unwrap();
        let children = object.children().unwrap();
        assert!(parts.iter().map(|part| part.id).eq(children.iter().map(|(_, id)| *id)));
        wanted.extend(parts);
        reached += 1;
    }
    assert_eq!(reached, store.objects.lock().len());
}

#[test]
fn removing_the_last_xattr_leaves_what_never_had_one() {
    let mut xattrs = Xattrs::default();
    assert!(xattrs.set(b"user.a", &[0; 200 << 10]));
    assert!(xattrs.set(b"user.a", &[1; 200 << 10]), "the old value does not count");
    assert!(!xattrs.set(b"user.b", &[0; 200 << 10]));
    assert!(!xattrs.remove(b"user.b"));
    assert!(xattrs.remove(b"user.a"));
    assert_eq!(xattrs, Xattrs::default());
}

/// Ids are shared between replicas for good, so no upgrade of a dependency may move a cut.
#[test]
fn ids_are_those_of_format_1() {
    let store = Memory::default();
    let bytes: Vec<u8> =
        (0u32..400_000).flat_map(|n| ObjectKind::Chunk.id_of(&n.to_le_bytes()).0).collect();
    let file = write_bytes(&store, &bytes).unwrap();
    let entry = Entry::new(Content::File(file), 0o644, Time::from_secs(-1));
    let entries = (1000..3000).map(|n| (Name::new(n.to_string()).unwrap(), Some(entry.clone())));
    let dir = DirRef::empty().edit(&store, entries).unwrap();
    assert_eq!(file.id.to_string(), "26b67efd3e110ca098a6617a61ef7cd4edfb0867");
    assert_eq!(dir.id.to_string(), "fca1a420f27589a195bd85e8b0849b992d0f4fef");
}
