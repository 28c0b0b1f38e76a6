//! Fuzzing the decoders of objects and of the groups that hold them.

use super::Hash;
use super::group::{Group, Packer};
use crate::fuzz::fuzz;
use crate::object::{
    Author, Commit, CommitId, Content, Device, DirRef, Encode, Entry, Header, Link, LinkId, Name,
    Object, ObjectKind, Scratch, Source, Span, Time, write_spans,
};
use crate::work::testing::new_branches;

/// Pages of both levels, with every kind of entry in them, and a commit.
fn objects() -> Vec<Object> {
    let (repo, _dir) = new_branches();
    let sink = Scratch::new(&*repo.store);
    let file = write_spans(&sink, |add| {
        (0..200).try_for_each(|n| add(Span::Bytes(&[n, 1])).and(add(Span::Zeros(1 << 20))))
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
    let (mut wanted, mut seen) = (vec![tree.id.0], std::collections::HashSet::new());
    while let Some(id) = wanted.pop() {
        // The sink keeps no chunks.
        if let Some(object) = seen.insert(id).then(|| sink.object(id).ok()).flatten() {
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
    let pack = |members: &[Object], is_woven| {
        let mut packer = Packer::new(is_woven);
        members.iter().for_each(|member| packer.add(member));
        packer.finish(2).unwrap()
    };
    let sets = [&tiny[..], &objects[..1], &objects];
    let samples = [false, true].map(|is_woven| sets.map(|set| pack(set, is_woven))).concat();
    fuzz(&samples, 10_000, 128 << 20, |stored| {
        let members =
            |group: Group| (0..group.len()).all(|n| group.member(n, Hash::Sha1).is_some());
        Group::unpack(stored).is_ok_and(members)
    });
}
