use std::collections::BTreeSet;
use std::sync::Once;

use fastrand::Rng;

use super::forget::forget_revisions;
use super::policy::{Period, Reach, Rule};
use super::purge::{purge_scope, replace_revisions, rewrite_without};
use super::retention::retained_revisions;
use crate::error::Result;
use crate::history::testing::{TestHistory, numbers, path, words_of};
use crate::history::{RefName, RevNo, Revision, revisions_touching};
use crate::progress::{NoProgress, Progress, Unit};

const NO_FLAWS: [&str; 0] = [];

/// Stands for another command: it acts once, when the work first reports progress.
struct Meanwhile<F> {
    action: F,
    once: Once,
}

fn meanwhile(action: impl Fn() + Sync) -> impl Progress {
    Meanwhile { action, once: Once::new() }
}

impl<F: Fn() + Sync> Progress for Meanwhile<F> {
    fn stage(&self, _: &str, _: Unit, _: Option<u64>) {}

    fn advance(&self, _: u64) -> Result<()> {
        self.once.call_once(&self.action);
        Ok(())
    }

    fn warn(&self, _: &str) {}
}

fn forget(test: &TestHistory, to_forget: &[u32]) {
    forget_revisions(&test.history, &numbers(to_forget), &NoProgress).unwrap();
}

fn touching(test: &TestHistory, name: &str) -> BTreeSet<RevNo> {
    revisions_touching(&test.history, &path(name), None).unwrap()
}

#[test]
fn a_survivor_takes_over_the_changes_of_the_forgotten() {
    let test = TestHistory::linear(&["a=1", "a=1 b=1 brief=1", "a=2 b=1"]);
    let id = test.revision(3).id;
    forget(&test, &[2]);
    assert_eq!(test.parents(3), [1]);
    assert_eq!(test.revision(3).id, id);
    assert_eq!(touching(&test, "b"), numbers(&[3]));
    assert_eq!(touching(&test, "brief"), numbers(&[]));
}

#[test]
fn a_forgotten_merge_passes_on_only_the_parents_that_add_ancestors() {
    let test = TestHistory::linear(&["a=1", "a=2"]);
    test.add(&[1], "b=3");
    test.add(&[2, 3], "a=2 b=3");
    test.add(&[4], "a=5");
    forget(&test, &[4]);
    assert_eq!(test.parents(5), [2, 3]);
    // Revision 1 would stand for 3, but 2 leads to it already.
    forget(&test, &[3]);
    assert_eq!(test.parents(5), [2]);
}

#[test]
fn forgetting_keeps_who_descends_from_whom() {
    let mut rng = Rng::with_seed(4);
    let test = TestHistory::random(&mut rng, 60);
    let descents = |among: &[RevNo]| {
        let mut pairs = Vec::new();
        for &older in among {
            for &newer in among {
                if test.history.is_ancestor(older, newer).unwrap() {
                    pairs.push((older, newer));
                }
            }
        }
        pairs
    };
    let mut survivors: Vec<RevNo> = (1..=60).map(RevNo).collect();
    for _ in 0..3 {
        let to_forget = survivors.extract_if(.., |_| rng.u8(..3) == 0).collect();
        let before = descents(&survivors);
        forget_revisions(&test.history, &to_forget, &NoProgress).unwrap();
        assert_eq!(descents(&survivors), before);
        assert_eq!(test.flaws(), NO_FLAWS);
    }
}

#[test]
fn a_child_of_a_forgotten_revision_is_bridged_whenever_it_comes() {
    let test = TestHistory::linear(&["a=1", "a=2"]);
    test.set_head("main", 1);
    // It undoes the change of revision 2, so its event for `a` has to go.
    let snapshot = meanwhile(|| drop(test.add(&[2], "a=1 b=1")));
    forget_revisions(&test.history, &numbers(&[2]), &snapshot).unwrap();
    test.add(&[2], "a=2 c=1");
    assert_eq!(test.parents(3), [1]);
    assert_eq!(test.parents(4), [1]);
    assert_eq!(touching(&test, "a"), numbers(&[1, 4]));
    assert_eq!(test.flaws(), NO_FLAWS);
}

#[test]
fn no_tag_can_be_left_on_a_forgotten_revision() {
    let test = TestHistory::linear(&["a=1", "a=2", "a=3"]);
    let tagging = meanwhile(|| test.set_tag("v1", 2));
    let error = forget_revisions(&test.history, &numbers(&[1, 2]), &tagging).unwrap_err();
    assert_eq!(error.to_string(), "revision 2 has just become the tag v1");
    assert_eq!(test.revisions().len(), 3);

    forget(&test, &[1]);
    let late = test.change(|transaction| transaction.set_head(&RefName::main(), RevNo(1)));
    assert_eq!(late.unwrap_err().to_string(), "there is no revision 1");
}

#[test]
fn a_policy_applies_to_each_branch_and_to_what_is_on_none() {
    let test = TestHistory::linear(&["a=1", "a=2"]);
    for words in ["b=3", "b=4"] {
        test.add(&[1], words);
    }
    test.add(&[1], "c=5");
    test.add(&[5], "c=6");
    test.set_head("busy", 6);
    let rules = [Rule { period: Period::Revision, reach: Reach::Count(1) }];
    let kept = retained_revisions(&test.history, &test.revisions(), &rules, &NoProgress).unwrap();
    assert_eq!(BTreeSet::from_iter(kept.keys().copied()), numbers(&[2, 4, 6]));
    assert_eq!(kept[&RevNo(2)], BTreeSet::from(["last"]));
}

/// `progress` listens to the rewriting, which comes after the scope has been found.
fn purge(test: &TestHistory, name: &str, progress: &dyn Progress) -> Result<Vec<Revision>> {
    let history = &test.history;
    let path = path(name);
    let scope = purge_scope(history, &path, &NoProgress)?;
    let writer = history.store.writer();
    let new = rewrite_without(history, &writer, &path, &scope, |_| {}, progress)?;
    writer.flush()?;
    replace_revisions(history, &scope, new)
}

#[test]
fn a_purge_affects_holders_and_their_descendants_and_finds_copies() {
    let test = TestHistory::linear(&["a=1 empty=", "d/key=secret d/nothing=", "copy=secret"]);
    test.add(&[1], "b=1");
    let scope = purge_scope(&test.history, &path("d"), &NoProgress).unwrap();
    assert_eq!(scope.holders, 1);
    assert_eq!(scope.affected, [test.revision(2), test.revision(3)]);
    assert_eq!(scope.copies, BTreeSet::from([path("copy")]));
}

#[test]
fn a_purge_swaps_revisions_and_moves_even_a_tag_that_was_set_meanwhile() {
    let test = TestHistory::linear(&["a=1", "a=2 key=secret", "a=3"]);
    let replacements = purge(&test, "key", &meanwhile(|| test.set_tag("v1", 2))).unwrap();
    let history = &test.history;
    assert_eq!(test.revisions()[1..], replacements);
    assert_eq!(words_of(&*history.store, &test.root(4)), "a=2");
    assert_eq!(test.parents(4), [1]);
    assert_eq!(test.parents(5), [4]);
    assert_eq!(history.replacement(RevNo(3)).unwrap(), Some(RevNo(5)));
    let references = Vec::from_iter(history.referenced().unwrap());
    assert_eq!(references, [(RevNo(4), "tag v1".into()), (RevNo(5), "head of main".into())]);
    assert_eq!(touching(&test, "key"), numbers(&[]));

    // A commit from another replica may still name an old one as its parent.
    test.add(&[3], "a=6");
    assert_eq!(test.parents(6), [5]);
    assert_eq!(test.flaws(), NO_FLAWS);
}

#[test]
fn a_purge_gives_way_to_a_revision_that_it_has_not_seen() {
    let test = TestHistory::linear(&["key=secret"]);
    let snapshot = meanwhile(|| drop(test.add(&[1], "a=1 key=secret")));
    let error = purge(&test, "key", &snapshot).unwrap_err();
    assert_eq!(error.to_string(), "another command has added a revision meanwhile");
    assert_eq!(test.revisions().len(), 2);
    assert_eq!(test.parents(2), [1]);
}
