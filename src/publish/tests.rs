use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::*;
use crate::error::Result;
use crate::history::RefName;
use crate::history::testing::{TestHistory, path};
use crate::progress::NoProgress;

#[test]
fn a_digest_has_documents_whole_and_each_files_events() {
    let test = TestHistory::linear(&["d/a.md=old gone=1", "d/a.md=new b=1"]);
    let mut out = Vec::new();
    write_digest(&test.history, &test.revision(2), &mut out).unwrap();
    let expected = json!({
        "d/a.md": "new",
        "other-files": ["b"],
        "history": {
            "b": [{ "created": 2_000_000_000 }],
            "d/a.md": [{ "updated": 2_000_000_000 }, { "created": 1_000_000_000 }],
            "gone": [{ "deleted": 2_000_000_000 }, { "created": 1_000_000_000 }],
        },
        "tracks": {},
    });
    assert_eq!(serde_json::from_slice::<Value>(&out).unwrap(), expected);
}

/// The hashes are those that `sha1sum` and `md5sum` give.
#[test]
fn a_manifest_sorts_by_whole_path_and_its_json_lists_what_it_omits() {
    let test = TestHistory::linear(&["a/b=1 a.txt=2 empty/ _FOSSIL_=3"]);
    let mut out = Vec::new();
    write_manifest(&test.history, &test.revision(1), &mut out).unwrap();
    let expected = [
        r"C (no\scomment)",
        "D 1970-01-01T00:00:01.000",
        "F a.txt da4b9237bacccdf19c0760cab7aec4a8359010b0",
        "F a/b 356a192b7913b04c54574d18c28d46e6395428ab",
        "R fbc013f2cdae72c66922c29c69edf8ad",
        "U anonymous",
        "Z c512d3318e3fdd7abc8849c463477c5d",
    ];
    assert_eq!(Vec::from_iter(str::from_utf8(&out).unwrap().lines()), expected);

    let mut out = Vec::new();
    write_commit_json(&test.history, &test.revision(1), &mut out).unwrap();
    let omitted = json!([
        { "path": "_FOSSIL_", "reason": "name" },
        { "path": "empty", "reason": "empty-directory" },
    ]);
    assert_eq!(serde_json::from_slice::<Value>(&out).unwrap()["manifest_omits"], omitted);
}

#[test]
fn a_follower_is_out_of_date_even_if_its_target_was_put_back() {
    let test = TestHistory::linear(&["en=1", "en=1 de=x", "en=2 de=x", "en=1 de=x"]);
    let track = Track { path: path("de"), target: path("en") };
    let mark = track.target_version(&test.history, &test.revision(2), &NoProgress).unwrap();
    assert_eq!(mark.unwrap().time, test.revision(1).time);
    let standing =
        |mark, head| track.status(mark, &test.history, Some(&test.revision(head))).unwrap();
    assert_eq!(standing(None, 2), TrackStatus::NeverMarked);
    assert_eq!(standing(mark, 2), TrackStatus::UpToDate);
    assert_eq!(standing(mark, 3), TrackStatus::OutOfDate);
    assert_eq!(standing(mark, 4), TrackStatus::OutOfDate);
}

fn export(test: &TestHistory, root: &Path) -> Result<()> {
    let catalog = Catalog::new(&test.history, ModuleName::new("notes")?)?;
    catalog.export(&test.history, std::fs::File::open(root)?, &NoProgress)
}

fn problems(root: &Path) -> Vec<String> {
    let report = lint_catalog(root).unwrap();
    report.problems.iter().map(|it| format!("{:?} {}", it.flaw, it.path.display())).collect()
}

#[test]
fn an_export_follows_the_tags_and_passes_the_linter() {
    let test = TestHistory::linear(&["a=1", "a=2"]);
    test.set_tag("old/v1", 1);
    test.set_tag("v2", 2);
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path();
    export(&test, root).unwrap();
    assert_eq!(lint_catalog(root).unwrap().releases, 2);

    test.change(|transaction| {
        transaction.delete_tag(&RefName::new("old/v1")?);
        Ok(())
    })
    .unwrap();
    export(&test, root).unwrap();
    assert!(!root.join("notes/_releases/old").exists());
    assert_eq!(lint_catalog(root).unwrap().releases, 1);
    assert_eq!(problems(root), [""; 0]);
}

#[test]
fn an_edited_release_fails_the_linter_and_is_not_overwritten() {
    let test = TestHistory::linear(&["a=1"]);
    test.set_tag("v1", 1);
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path();
    export(&test, root).unwrap();
    let release = root.join("notes/_releases/v1.json");
    let edited = r#"{"releaseName": "v1", "items": {"docs": "tar:1"}, "metadata": {}}"#;
    fs::write(&release, edited).unwrap();

    assert_eq!(problems(root), ["WrongCid notes/_releases/v1.json"]);
    assert!(export(&test, root).unwrap_err().to_string().contains("revfs did not write"));
    assert_eq!(fs::read_to_string(&release).unwrap(), edited);
}
