//! Fuzzing the decoders of objects and of the groups that hold them.

use std::collections::HashSet;

use super::group::{Group, GroupLayout, Packer};
use super::hash::Hash;
use super::testing::ScratchStore;
use crate::fuzz::fuzz;
use crate::object::{
    Author, Commit, CommitId, Content, Device, DirRef, Encode, Entry, Header, Link, LinkId, Name,
    Object, ObjectKind, Scratch, Source, Span, Time, write_spans,
};

/// Pages of both levels, with every kind of entry in them, and a commit.
fn objects() -> Vec<Object> {
    let scratch = ScratchStore::new();
    let sink = Scratch::new(&scratch.store);
    let file = write_spans(&sink, |add| {
        for n in 0..200 {
            add(Span::Bytes(&[n, 1]))?;
            add(Span::Zeros(1 << 20))?;
        }
        Ok(())
    });
    let contents = [
        Content::File(file.unwrap()),
        Content::Dir(DirRef::empty()),
        Content::symlink(b"target").unwrap(),
        Content::CharDevice(Device { major: 1, minor: 3 }),
        Content::Submodule(DirRef::empty().id.0),
    ];
    let entry = |(number, content): (u64, &Content)| {
        let mut entry = Entry::new(content.clone(), 0o644, Time::from_secs(-1));
        assert!(number % 3 > 0 || entry.attrs.xattrs.set(b"user.key", b"value"));
        entry.link = entry.as_file().map(|_| Link { id: LinkId(number), count: 2 });
        (Name::new(number.to_string()).unwrap(), Some(entry))
    };
    let entries = (1000..1300).zip(contents.iter().cycle()).map(entry);
    let tree = DirRef::empty().edit(&sink, entries).unwrap();
    let commit = Commit {
        tree,
        root_attrs: Entry::new(Content::Fifo, 0o755, Time::from_secs(1)).attrs,
        parents: vec![CommitId(tree.id.0)],
        author: Author::parse("A <a@example.org>"),
        time: Time::from_secs(1 << 31),
        utc_offset: -3600,
        message: "message".into(),
        headers: vec![Header { key: "key".into(), value: "value".into() }],
    };
    let mut objects = vec![Object { kind: ObjectKind::Commit, payload: commit.to_bytes().into() }];
    let mut wanted = vec![tree.id.0];
    let mut seen = HashSet::new();
    while let Some(id) = wanted.pop() {
        // The sink keeps no chunks.
        if seen.insert(id)
            && let Ok(object) = sink.object(id)
        {
            wanted.extend(object.parts().unwrap().iter().map(|part| part.id));
            objects.push(object);
        }
    }
    objects
}

#[test]
fn no_object_makes_a_decoder_panic_or_take_much_memory() {
    let objects = objects();
    for kind in [ObjectKind::FilePage, ObjectKind::DirPage, ObjectKind::Commit] {
        let of_kind = objects.iter().filter(|object| object.kind == kind);
        let samples: Vec<_> = of_kind.map(|object| object.payload.to_vec()).collect();
        fuzz(&samples, 10_000, 512 << 10, |payload| {
            Object { kind, payload: payload.to_vec().into() }.parts().is_ok()
        });
    }
}

#[test]
fn no_group_makes_its_decoder_panic_or_take_much_memory() {
    let objects = objects();
    let tiny = [Object { kind: ObjectKind::Chunk, payload: "data".into() }];
    let mut samples = Vec::new();
    for layout in [GroupLayout::Concatenated, GroupLayout::Woven] {
        for members in [&tiny[..], &objects[..1], &objects] {
            let mut packer = Packer::new(layout);
            for member in members {
                packer.add(member);
            }
            samples.push(packer.finish(2).unwrap());
        }
    }
    fuzz(&samples, 10_000, 128 << 20, |stored| {
        let members =
            |group: Group| (0..group.len()).all(|n| group.member(n, Hash::Sha1).is_some());
        Group::unpack(stored.to_vec().into()).is_ok_and(members)
    });
}
