use std::collections::BTreeSet;

use fastrand::Rng;
use jiff::ZonedDateTime;
use regex::bytes::RegexBuilder;

use super::follow::follow_renames;
use super::grep::{Hit, Searcher};
use super::names::{check_new_name, resolve_name};
use super::occurrences::find_occurrences;
use super::paths::{ever_had, names_ever_in, path_versions, revisions_touching};
use crate::history::testing::{MemoryObjects, RANDOM_PATHS, TestHistory, file, numbers, path};
use crate::history::{Follow, Impact, PathFilter, RefName, RevNo, forget_revisions};
use crate::object::{Entry, TreePath};
use crate::progress::NoProgress;

/// The number that a name means on `main`, or the error's message.
fn resolve(test: &TestHistory, name: &str) -> String {
    match resolve_name(&test.history, name, &RefName::main(), &ZonedDateTime::now()) {
        Ok(revision) => revision.number.to_string(),
        Err(error) => error.to_string(),
    }
}

#[test]
fn every_kind_of_name_finds_its_revision() {
    let test = TestHistory::linear(&["a=1", "a=2", "a=3", "a=4"]);
    test.add(&[2, 4], "a=5");
    test.set_head("side", 5);
    test.set_tag("v1", 3);
    let id = test.revision(2).id.to_string();
    let cases = [
        ("2", "2"),
        ("latest", "4"),
        ("latest~", "3"),
        ("latest~2~", "1"),
        ("latest~0", "4"),
        ("v1", "3"),
        ("side", "5"),
        ("side~", "2"),
        (&id, "2"),
        (&id[..7].to_uppercase(), "2"),
        ("@1970-01-01T00:00:03Z", "3"),
        ("@now~", "3"),
    ];
    for (name, number) in cases {
        assert_eq!(resolve(&test, name), number, "{name}");
    }
    assert_eq!(resolve(&test, &id[..6]), format!("unknown revision {}", &id[..6]));
}

#[test]
fn a_name_that_finds_nothing_says_why() {
    assert_eq!(resolve(&TestHistory::new(), "latest"), "the branch main has no revision yet");
    let test = TestHistory::linear(&["a=1", "a=2", "a=3"]);
    let id = test.revision(2).id.to_string();
    forget_revisions(&test.history, &numbers(&[2]), &NoProgress).unwrap();
    let cases = [
        ("9", "unknown revision 9"),
        ("03", "unknown revision 03"),
        ("3~x", "unknown revision 3~x"),
        ("2", "revision 2 has been forgotten"),
        (&id, "revision 2 has been forgotten"),
        ("3~2", "3~2 reaches back past the first revision"),
        ("@1960-01-01", "main had no revision yet at 1960-01-01"),
        ("@soon", "soon is not a date or time"),
    ];
    for (name, message) in cases {
        assert_eq!(resolve(&test, name), message, "{name}");
    }
}

#[test]
fn a_new_name_may_not_hide_another() {
    let test = TestHistory::linear(&["a=1"]);
    test.set_tag("v1", 1);
    let check = |name: &str| check_new_name(&test.history, &RefName::new(name).unwrap());
    check("v2").unwrap();
    check("deadbeef").unwrap();
    let id = test.revision(1).id.to_string();
    for taken in ["17", "latest", "@home", "-f", "a|b", "v1", "main", &id[..12]] {
        assert!(check(taken).is_err(), "{taken}");
    }
}

/// What one revision has at one path, found with no index.
struct Walked {
    number: RevNo,
    path: TreePath,
    entry: Option<Entry>,
    /// Against the parent that is most alike.
    impact: Impact,
}

fn walk_every_revision(test: &TestHistory) -> Vec<Walked> {
    let mut walked = Vec::new();
    for revision in test.revisions() {
        for path in RANDOM_PATHS.map(path) {
            let entry_in =
                |number: RevNo| test.root(number.0).find(&*test.history.store, &path).unwrap();
            let entry = entry_in(revision.number);
            let against = |old: Option<Entry>| Impact::between(old.as_ref(), entry.as_ref());
            let impacts = revision.parents.iter().map(|parent| against(entry_in(*parent)));
            let impact = impacts.min().unwrap_or(against(None));
            walked.push(Walked { number: revision.number, path, entry, impact });
        }
    }
    walked
}

/// Asks every question about every path, within the ancestors of `head`.
fn assert_index_agrees(test: &TestHistory, walked: &[Walked], head: RevNo) {
    let history = &test.history;
    let within = history.ancestry(head, Follow::AllParents).unwrap();
    let walked: Vec<&Walked> = walked.iter().filter(|it| within.contains(it.number)).collect();
    let changes = || walked.iter().filter(|it| it.impact > Impact::Trivial);
    let present = || walked.iter().filter(|it| it.entry.is_some());

    for path in RANDOM_PATHS.map(path) {
        let versions = path_versions(history, &path, Some(&within)).unwrap().into_iter();
        let versions = versions.filter(|version| version.impact > Impact::Trivial);
        let expected = changes().filter(|it| it.path == path);
        assert_eq!(
            Vec::from_iter(versions.map(|it| (it.revision, it.impact, it.entry))),
            Vec::from_iter(expected.map(|it| (it.number, it.impact, it.entry.clone()))),
            "versions of {path} in {head}"
        );

        let expected = changes().filter(|it| it.path.starts_with(&path)).map(|it| it.number);
        let touching = revisions_touching(history, &path, Some(&within)).unwrap();
        assert_eq!(touching, expected.collect(), "touching {path} in {head}");

        let expected = present().any(|it| it.path == path);
        assert_eq!(ever_had(history, &path, Some(&within)).unwrap(), expected, "{path} in {head}");

        let children = present().filter_map(|it| it.path.split_last());
        let expected = children.filter(|(dir, _)| *dir == path).map(|(_, name)| name);
        let names = names_ever_in(history, &path, Some(&within)).unwrap();
        assert_eq!(names, expected.collect(), "names in {path} in {head}");
    }

    let found =
        find_occurrences(history, &PathFilter::default(), Some(&*within), &|_| true, &NoProgress)
            .unwrap();
    let expected = present().filter(|it| it.impact >= Impact::Content && !it.path.is_root());
    let expected: BTreeSet<_> = expected.map(|it| (&it.path, it.number)).collect();
    assert_eq!(
        Vec::from_iter(found.iter().map(|it| (&it.path, it.revision))),
        Vec::from_iter(expected)
    );
}

#[test]
fn the_path_index_agrees_with_a_walk_before_and_after_forgetting() {
    let mut rng = Rng::with_seed(3);
    let test = TestHistory::random(&mut rng, 60);
    for _ in 0..2 {
        let walked = walk_every_revision(&test);
        let all: Vec<RevNo> = test.revisions().iter().map(|revision| revision.number).collect();
        for head in all.iter().rev().step_by(7) {
            assert_index_agrees(&test, &walked, *head);
        }
        let half = all.into_iter().filter(|_| rng.bool()).collect();
        forget_revisions(&test.history, &half, &NoProgress).unwrap();
    }
}

#[test]
fn a_merge_touches_a_directory_that_it_brings_in_only_by_editing_it() {
    let test = TestHistory::linear(&["a=1"]);
    test.add(&[1], "a=1 d/x=1 d/y=1");
    test.add(&[1, 2], "a=1 d/x=1 d/y=1");
    // Without `y` it is like the first parent, and with `x` like the second.
    test.add(&[1, 2], "a=1 d/x=1");
    test.add(&[1, 2], "a=1 d/x=2 d/y=1");
    assert_eq!(revisions_touching(&test.history, &path("d"), None).unwrap(), numbers(&[2, 5]));
}

#[test]
fn following_a_file_leaves_out_what_had_its_name_before() {
    let test = TestHistory::linear(&[
        "new=unrelated",
        "old=1,2,3,",
        "old=1,2,3,4, other=x",
        "old=1,2,3,4, other=y",
        "new=1,2,3,5, other=y",
    ]);
    let found = follow_renames(&test.history, &path("new"), RevNo(5), &NoProgress).unwrap();
    let found = found.iter().map(|(number, path)| format!("{number} {path}"));
    assert_eq!(Vec::from_iter(found), ["2 old", "3 old", "5 new"]);
}

/// The hits of `pattern` in `content`, which must be the same when they come from the cache.
fn grep(pattern: &str, content: &str, first_only: bool) -> Vec<String> {
    let objects = MemoryObjects::default();
    let file = file(&objects, content).as_file().unwrap();
    let pattern = RegexBuilder::new(pattern).multi_line(true).build().unwrap();
    let searcher = Searcher::new(&objects, &NoProgress, pattern, first_only);
    let search = || {
        let mut hits = Vec::new();
        let mut report = |hit: &Hit| {
            hits.push(match hit {
                Hit::Line(number, text) => format!("{number}:{}", String::from_utf8_lossy(text)),
                Hit::Binary => "binary".to_owned(),
            });
            Ok(())
        };
        searcher.search(file, &mut report).unwrap();
        hits
    };
    let hits = search();
    assert_eq!(search(), hits);
    hits
}

#[test]
fn a_match_counts_only_within_one_line() {
    assert_eq!(grep(r"a\sb", "a,b,a b,,a b", false), ["3:a b", "5:a b"]);
    assert_eq!(grep(r"a\sb", "a,b,a b,,a b", true), ["3:a b"]);
    assert_eq!(grep("^$", "a,,b,", false), ["2:"]);
    assert_eq!(grep("a", "\0a,a,", false), ["binary"]);
}

#[test]
fn a_line_that_spans_two_blocks_is_whole() {
    // The first MiB ends in the middle of the word.
    let content = "x".repeat((1 << 20) - 4) + ",needle,";
    assert_eq!(grep("needle", &content, false), ["2:needle"]);
}
