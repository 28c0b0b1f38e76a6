//! Tests of the graph of revisions, and of transactions.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::ZonedDateTime;

use super::query::moment::revision_at;
use super::testing::{TestHistory, numbers};
use super::*;
use crate::lock::Mutex;
use crate::object::{Commit, Content, DirRef, Encode, Entry, Sink, Time};
use crate::progress::NoProgress;
use crate::store::{Batch, Durability, Table};

/// A history of empty trees. Each revision is given by its parents' numbers and its time.
fn history_of(graph: &[(Vec<u32>, i64)]) -> TestHistory {
    let test = TestHistory::new();
    let writer = test.history.store.writer();
    let mut ids = Vec::new();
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
    let mut transaction = Transaction::begin(&test.history).unwrap();
    for id in ids {
        transaction.add_revision(id, None).unwrap();
    }
    transaction.commit(Durability::Kill).unwrap();
    drop(writer);
    test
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
    let test = history_of(&graph);
    let history = &test.history;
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
            let ancestry = history.ancestry(RevNo(head), follow).unwrap();
            let expected = walk(head, parents);
            assert_eq!(Vec::from_iter(ancestry.numbers()), expected);
            let contained = (0..=head + 1).rev().map(RevNo).filter(|n| ancestry.contains(*n));
            assert_eq!(Vec::from_iter(contained), expected);
        }
        let secs = rng.i64(-20..i64::from(head) + 20);
        let date = |n: &RevNo| graph[n.0 as usize - 1].1;
        let made = walk(head, 1).into_iter().filter(|n| date(n) <= secs);
        let expected = made.max_by_key(|n| (date(n), *n));
        let found = revision_at(history, RevNo(head), Time::from_secs(secs), Time::now()).unwrap();
        assert_eq!(found.map(|revision| revision.number), expected);
    }
}

#[test]
fn every_moment_is_found_in_long_runs_with_gaps() {
    let mut rng = fastrand::Rng::with_seed(2);
    // The clock stands still for three revisions at a time, and is set back twice.
    let revision = |n: u32| (Vec::from_iter((n > 1).then(|| n - 1)), i64::from(n / 3 - n / 70 * 9));
    let graph: Vec<_> = (1..=200).map(revision).collect();
    let test = history_of(&graph);
    let history = &test.history;
    let mut kept: Vec<u32> = (1..=200).collect();
    for _ in 0..4 {
        for secs in -1..60 {
            let date = |n: &&u32| graph[**n as usize - 1].1;
            let expected = kept.iter().filter(|n| date(n) <= secs).max_by_key(date);
            let found =
                revision_at(history, RevNo(200), Time::from_secs(secs), Time::now()).unwrap();
            assert_eq!(found.map(|revision| revision.number.0), expected.copied(), "at {secs}");
        }
        let to_forget = kept.extract_if(.., |number| *number < 200 && rng.bool()).map(RevNo);
        forget_revisions(history, &to_forget.collect(), &NoProgress).unwrap();
    }
}

#[test]
fn an_ambiguous_prefix_is_refused_and_more_digits_settle_it() {
    let test = history_of(&[(vec![], 0), (vec![1], 0)]);
    let history = &test.history;
    let id = history.revision(RevNo(1)).unwrap().id;
    // Two real ids that share seven digits would take some 20,000 revisions to come by.
    let mut twin = id.0.0;
    twin[4] ^= 1;
    let mut batch = Batch::default();
    batch.put(Table::Numbers, &twin, &RevNo(2).to_bytes());
    history.store.write(batch, Durability::Kill).unwrap();
    let resolve = |digits: usize| {
        resolve_name(history, &format!("{id:.digits$}"), &RefName::main(), &ZonedDateTime::now())
    };
    let refusal = resolve(9).unwrap_err();
    assert!(refusal.to_string().contains("is ambiguous") && refusal.hint().is_some(), "{refusal}");
    assert_eq!(resolve(10).unwrap().number, RevNo(1));
}

#[test]
fn a_transaction_that_is_dropped_changes_nothing() {
    let test = TestHistory::linear(&["a=1", "a=2"]);
    let version = test.history.changed();
    let mut transaction = Transaction::begin(&test.history).unwrap();
    transaction.set_head(&RefName::main(), RevNo(1)).unwrap();
    drop(transaction);
    assert_eq!(test.history.head(&RefName::main()).unwrap(), Some(test.revision(2)));
    assert_eq!(test.history.changed(), version);
    test.set_head("main", 1);
    assert!(test.history.changed() > version);
}

#[test]
fn no_branch_may_lie_inside_another() {
    let test = TestHistory::linear(&["a=1"]);
    test.set_head("team/anna", 1);
    let create = |name| test.change(|it| it.set_head(&RefName::new(name)?, RevNo(1)));
    assert!(create("team").is_err());
    assert!(create("team/anna/draft").is_err());
    create("team/annabel").unwrap();
    test.set_tag("team", 1);
}

#[test]
fn an_observer_is_told_what_was_removed_once_it_is_gone() {
    struct RemovalLog {
        test: TestHistory,
        removed: Mutex<Vec<RevNo>>,
    }
    impl Observer for RemovalLog {
        fn history_changed(&self, removed: &[RevNo]) {
            // The check of the lock order would fail this if the transaction were still open.
            drop(Transaction::begin(&self.test.history).unwrap());
            assert_eq!(self.test.revisions().len(), 1);
            self.removed.lock().extend(removed);
        }
    }
    let test = TestHistory::linear(&["a=1", "a=2", "a=3"]);
    let log = Arc::new(RemovalLog { test, removed: Mutex::default() });
    let history = &log.test.history;
    history.observe(Arc::<RemovalLog>::downgrade(&log));
    forget_revisions(history, &numbers(&[1, 2]), &NoProgress).unwrap();
    assert_eq!(*log.removed.lock(), [RevNo(1), RevNo(2)]);
}
