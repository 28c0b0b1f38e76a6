use std::sync::Arc;

use super::cache::{Catalog, CatalogPlace, cache_folder};
use crate::object::Id;
use crate::remote::backend::address::RemoteAddress;
use crate::remote::device::DeviceName;
use crate::remote::pack::record::{GroupRecord, PackInfo, PackRecord};
use crate::remote::pack::table::{PackClass, PackHistory, PackName};
use crate::store::{RepoDir, RepoId};

const PACKS: u8 = 100;

/// Many of them start alike, and one is in every pack.
fn ids_of(pack: u8) -> Vec<Id> {
    let id = |member| Id(std::array::from_fn(|at| [member % 3, pack, member][at / 8]));
    (1..=pack).map(id).chain([Id([1; 20])]).collect()
}

fn record(pack: u8) -> PackRecord {
    let info = PackInfo {
        name: PackName([pack; 16]),
        device: DeviceName::parse("000000000000").unwrap(),
        size: 1,
        key_id: [0; 8],
        class: PackClass::Data,
        is_salvaged: false,
        history: PackHistory::default(),
    };
    let members = ids_of(pack).into_iter().zip(0..).collect();
    PackRecord { info, groups: vec![GroupRecord { offset: pack.into(), len: 1, members }] }
}

/// The packs that have the id.
fn packs_with(catalog: &Catalog, id: Id) -> Vec<u8> {
    let runs: Vec<_> = catalog.runs().collect();
    let mut packs = Vec::new();
    let found = |run: usize, _, entry: super::run::Entry| {
        assert_eq!(runs[run].packs[entry.pack as usize].name.0[0], entry.offset as u8);
        packs.push(entry.offset as u8);
    };
    catalog.find(id, found).unwrap();
    packs.sort_unstable();
    packs
}

#[test]
fn every_copy_is_found_after_merges_and_what_is_shed_or_damaged_is_not() {
    let scratch = tempfile::tempdir().unwrap();
    let dir = Arc::new(RepoDir::create(scratch.path(), RepoId([0; 16])).unwrap());
    let address = RemoteAddress::of_folder("/remote".as_ref());
    let load = || Catalog::load(CatalogPlace::of_remote(&dir, &address, true));
    for pack in 2..PACKS {
        let mut catalog = load();
        catalog.add_pack(record(pack)).unwrap();
        catalog.save().unwrap();
    }
    let mut catalog = load();
    assert!(catalog.runs().count() < 8);
    for pack in 2..PACKS {
        assert!(ids_of(pack).into_iter().all(|id| packs_with(&catalog, id).contains(&pack)));
    }
    assert_eq!(packs_with(&catalog, Id([1; 20])), Vec::from_iter(2..PACKS));
    assert!([0, 2, 255].iter().all(|byte| packs_with(&catalog, Id([*byte; 20])).len() < 2));

    catalog.shed(&|name| name.0[0] == 7).unwrap();
    assert_eq!(packs_with(&load(), Id([1; 20])), [7]);
    let folder = cache_folder(&address);
    for name in dir.list(&folder).unwrap() {
        let path = dir.file(format!("{folder}/{name}"));
        let mut bytes = std::fs::read(&path).unwrap();
        bytes[0] ^= 1;
        std::fs::write(path, bytes).unwrap();
    }
    assert!(load().packs().is_empty());
}
