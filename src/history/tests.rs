use std::collections::BTreeSet;
use std::sync::Arc;

use super::*;
use crate::history::Transaction;
use crate::history::forget::forget_revisions;
use crate::history::names::resolve_name;
use crate::history::timeline::revision_at;
use crate::object::{Commit, Content, DirRef, Encode, Entry, Sink, Time};
use crate::store::{Batch, Durability, RepoDir, RepoId, Store, Table};

/// A history of empty trees. Each revision is given by its parents' numbers and its time.
fn history_of(graph: &[(Vec<u32>, i64)]) -> (History, tempfile::TempDir) {
    let scratch = tempfile::tempdir().unwrap();
    let dir = RepoDir::create(scratch.path(), RepoId([0; 16])).unwrap();
    let lock = dir.try_lock().unwrap().unwrap();
    let history = History::new(Arc::new(Store::open(dir, lock).unwrap()));
    let (writer, mut ids) = (history.store.writer(), Vec::new());
    for (parents, secs) in graph {
        let commit = Commit {
            tree: DirRef::empty(),
            root_attrs: Entry::new(Content::Fifo, 0o755, Time::default()).attrs,
            parents: parents.iter().map(|number| ids[*number as usize - 1]).collect(),
            author: Default::default(),
            time: Time::from_secs(*secs),
            utc_offset: 0,
            message: ids.len().to_string().into(),
            headers: Vec::new(),
        };
        ids.push(writer.put_commit(&commit).unwrap());
    }
    writer.flush().unwrap();
    let mut transaction = Transaction::begin(&history).unwrap();
    ids.into_iter().for_each(|id| _ = transaction.add_indexed(id, None).unwrap());
    transaction.commit(Durability::Kill).unwrap();
    drop(writer);
    (history, scratch)
}

/// Runs, merges, long jumps and several roots, under a clock that often goes back.
fn random_graph(rng: &mut fastrand::Rng) -> Vec<(Vec<u32>, i64)> {
    let revision = |number: u32| {
        let parents = match rng.u8(..20) {
            _ if number == 1 => Vec::new(),
            0 => Vec::new(),
            1..12 => vec![number - 1],
            _ => (0..rng.u8(1..4)).map(|_| rng.u32(1..number)).collect(),
        };
        (parents, i64::from(number) + rng.i64(-20..20))
    };
    (1..=300).map(revision).collect()
}

#[test]
fn ancestries_and_moments_agree_with_a_walk() {
    let mut rng = fastrand::Rng::with_seed(1);
    let graph = random_graph(&mut rng);
    let (history, _scratch) = history_of(&graph);
    let walk = |head: u32, parents: usize| -> Vec<RevNo> {
        let mut found = BTreeSet::from([head]);
        for number in (1..=head).rev() {
            if found.contains(&number) {
                found.extend(graph[number as usize - 1].0.iter().take(parents));
            }
        }
        found.into_iter().rev().map(RevNo).collect()
    };
    for head in 1..=graph.len() as u32 {
        for (follow, parents) in [(Follow::AllParents, usize::MAX), (Follow::FirstParents, 1)] {
            let (ancestry, expected) =
                (history.ancestry(RevNo(head), follow).unwrap(), walk(head, parents));
            assert_eq!(Vec::from_iter(ancestry.numbers()), expected);
            let contained = (0..=head + 1).rev().map(RevNo).filter(|n| ancestry.contains(*n));
            assert_eq!(Vec::from_iter(contained), expected);
        }
        let secs = rng.i64(-20..i64::from(head) + 20);
        let expected = walk(head, 1).into_iter().find(|n| graph[n.0 as usize - 1].1 <= secs);
        let found = revision_at(&history, RevNo(head), Time::from_secs(secs)).unwrap();
        assert_eq!(found.map(|revision| revision.number), expected);
    }
}

#[test]
fn every_moment_is_found_in_long_runs_with_gaps() {
    let mut rng = fastrand::Rng::with_seed(2);
    // The clock stands still for three revisions at a time, and is set back twice.
    let revision = |n: u32| (Vec::from_iter((n > 1).then(|| n - 1)), i64::from(n / 3 - n / 70 * 9));
    let graph: Vec<_> = (1..=200).map(revision).collect();
    let (history, _scratch) = history_of(&graph);
    let mut kept: Vec<u32> = (1..=200).collect();
    for _ in 0..4 {
        for secs in -1..60 {
            let expected = kept.iter().rfind(|n| graph[**n as usize - 1].1 <= secs);
            let found = revision_at(&history, RevNo(200), Time::from_secs(secs)).unwrap();
            assert_eq!(found.map(|revision| revision.number.0), expected.copied(), "at {secs}");
        }
        let doomed = kept.extract_if(.., |number| *number < 200 && rng.bool()).map(RevNo);
        forget_revisions(&history, &doomed.collect(), &crate::progress::NoProgress).unwrap();
    }
}

#[test]
fn an_ambiguous_prefix_is_refused_and_more_digits_settle_it() {
    let (history, _scratch) = history_of(&[(vec![], 0), (vec![1], 0)]);
    let id = history.revision(RevNo(1)).unwrap().id;
    // Two real ids that share seven digits would take some 20,000 revisions to come by.
    let (mut twin, mut batch) = (id.0.0, Batch::default());
    twin[4] ^= 1;
    batch.put(Table::Numbers, &twin, &RevNo(2).to_bytes());
    history.store.write(batch, Durability::Kill).unwrap();
    let resolve = |digits: usize| {
        resolve_name(
            &history,
            &format!("{id:.digits$}"),
            &RefName::main(),
            &jiff::ZonedDateTime::now(),
        )
    };
    let refusal = resolve(9).unwrap_err();
    assert!(refusal.to_string().contains("is ambiguous") && refusal.hint().is_some(), "{refusal}");
    assert_eq!(resolve(10).unwrap().number, RevNo(1));
}
