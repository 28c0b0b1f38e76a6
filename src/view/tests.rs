//! The mount's namespace as the kernel would walk it, with no mount.

use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;
use tempfile::TempDir;

use super::ino::Ino;
use super::namespace::{Found, Lookup, View};
use super::root_option::with_root;
use crate::error::ErrorKind;
use crate::history::{RefName, RevNo};
use crate::object::{Kind, Name, SeekTarget, Time};
use crate::progress::NoProgress;
use crate::repo::{self, Caller, Forgetting, Repo};
use crate::view::Access;
use crate::work::testing::{new_branches, remove_file, write_file};
use crate::work::{CommitNote, Work};

/// 2026-01-01T00:00:00Z.
const NEW_YEAR: i64 = 1_767_225_600;
const DAY: i64 = 24 * 60 * 60;

struct Fixture {
    repo: Arc<Repo>,
    work: Arc<Work>,
    _dir: TempDir,
}

impl Fixture {
    /// Two revisions, a day apart. The second edits `plan.txt`, adds `new` and removes `old`.
    fn new() -> Self {
        let (branches, dir) = new_branches();
        let repo = Arc::new(Repo::new(branches));
        let work = repo.work_of(None).unwrap();
        work.keep_identities(true);
        let fixture = Self { repo, work, _dir: dir };
        write_file(&fixture.work, "plan.txt", b"one\n");
        write_file(&fixture.work, "docs/same", b"same\n");
        write_file(&fixture.work, "old", b"old\n");
        fixture.commit_at(NEW_YEAR, Some("release/v1"));
        write_file(&fixture.work, "plan.txt", b"two\n");
        write_file(&fixture.work, "new", b"something else\n");
        remove_file(&fixture.work, "old");
        fixture.commit_at(NEW_YEAR + DAY, None);
        fixture
    }

    fn commit_at(&self, secs: i64, tag: Option<&str>) {
        let note = CommitNote {
            time: Some(Time::from_secs(secs)),
            tag: tag.map(|tag| RefName::new(tag).unwrap()),
            ..CommitNote::default()
        };
        repo::snapshot(&self.work, note, &NoProgress).unwrap();
    }

    fn view(&self) -> View {
        View::new(self.repo.clone(), self.work.clone(), Access::Writable)
    }

    fn view_of(&self, root: &str) -> crate::Result<View> {
        with_root(self.view(), Path::new(root), Path::new("/mnt"))
    }
}

/// Looks up each name in turn, and follows no symlink.
fn look_up(view: &View, path: &str) -> Lookup {
    let mut found = view.stat(Ino::ROOT).unwrap();
    for name in path.split('/').filter(|name| !name.is_empty()) {
        match view.lookup(found.ino, &Name::new(name).unwrap()).unwrap() {
            Lookup::Found(child) => found = child,
            missing => return missing,
        }
    }
    Lookup::Found(found)
}

#[track_caller]
fn find(view: &View, path: &str) -> Found {
    match look_up(view, path) {
        Lookup::Found(found) => found,
        Lookup::Missing { .. } => panic!("there is no {path}"),
    }
}

fn is_missing(view: &View, path: &str) -> bool {
    matches!(look_up(view, path), Lookup::Missing { .. })
}

/// Takes one entry from each request, so that every offset is used to go on.
fn ls(view: &View, path: &str) -> Vec<String> {
    let dir = find(view, path).ino;
    let mut names = Vec::new();
    let mut offset = 0;
    loop {
        let count = names.len();
        let start = offset;
        let mut take = |next, name: &Name, _: &Found| {
            if names.len() > count {
                return false;
            }
            names.push(name.as_os_str().to_str().unwrap().to_owned());
            offset = next;
            true
        };
        view.list(dir, start, &mut take).unwrap();
        if names.len() == count {
            names.sort();
            return names;
        }
    }
}

fn cat(view: &View, path: &str) -> String {
    let bytes = view.read(find(view, path).ino, 0, 1 << 20).unwrap();
    String::from_utf8(bytes.into()).unwrap()
}

fn readlink(view: &View, path: &str) -> String {
    String::from_utf8(view.read_link(find(view, path).ino).unwrap().into()).unwrap()
}

#[test]
fn the_top_gains_latest_with_the_first_revision() {
    let (branches, _dir) = new_branches();
    let repo = Arc::new(Repo::new(branches));
    let empty = View::new(repo.clone(), repo.work_of(None).unwrap(), Access::Writable);
    assert_eq!(
        ls(&empty, ""),
        [
            "at", "branches", "catalog", "changes", "dates", "history", "info", "revs", "tags",
            "work"
        ]
    );
    assert!(matches!(look_up(&empty, "latest"), Lookup::Missing { keep: false }));
    let fixture = Fixture::new();
    assert_eq!(readlink(&fixture.view(), "latest"), "revs/2");
}

#[test]
fn each_revision_shows_its_own_files() {
    let fixture = Fixture::new();
    write_file(&fixture.work, "plan.txt", b"pending\n");
    let view = fixture.view();
    assert_eq!(ls(&view, "revs"), ["1", "2"]);
    assert_eq!(ls(&view, "revs/1"), ["docs", "old", "plan.txt"]);
    assert_eq!(ls(&view, "work"), ["docs", "new", "plan.txt"]);
    assert_eq!(cat(&view, "revs/1/plan.txt"), "one\n");
    assert_eq!(cat(&view, "revs/2/plan.txt"), "two\n");
    assert_eq!(cat(&view, "work/plan.txt"), "pending\n");
    assert_eq!(find(&view, "revs/2").stat.mtime, Time::from_secs(NEW_YEAR + DAY));
    assert!(is_missing(&view, "revs/3"));
    assert!(is_missing(&view, "revs/01"));
}

#[test]
fn revisions_share_the_inode_of_a_file_and_not_of_a_directory() {
    let fixture = Fixture::new();
    let view = &fixture.view();
    assert_eq!(find(view, "revs/1/docs/same").ino, find(view, "revs/2/docs/same").ino);
    assert_ne!(find(view, "revs/1/docs").ino, find(view, "revs/2/docs").ino);
    assert_ne!(find(view, "revs/1/plan.txt").ino, find(view, "revs/2/plan.txt").ino);
}

#[test]
fn names_and_dates_lead_to_revisions() {
    let fixture = Fixture::new();
    let view = fixture.view();
    assert_eq!(readlink(&view, "branches/main"), "../revs/2");
    assert_eq!(ls(&view, "tags"), ["release"]);
    assert_eq!(readlink(&view, "tags/release/v1"), "../../revs/1");
    assert_eq!(readlink(&view, "revs/release/v1"), "../1");
    assert_eq!(readlink(&view, "revs/latest~1"), "1");
    assert_eq!(ls(&view, "dates"), ["2026-01-01", "2026-01-02"]);
    assert_eq!(ls(&view, "dates/2026-01-02"), ["00.00.00Z_r2"]);
    assert_eq!(readlink(&view, "dates/2026-01-02/00.00.00Z_r2"), "../../revs/2");
    assert!(is_missing(&view, "dates/2026-01-01/00.00.00Z_r2"));
    assert_eq!(readlink(&view, "at/2026-01-01T12:00Z"), "../revs/1");
    assert!(is_missing(&view, "at/2025-01-01T12:00Z"));
}

#[test]
fn history_has_each_version_even_of_a_deleted_file() {
    let fixture = Fixture::new();
    let view = fixture.view();
    assert_eq!(ls(&view, "history"), ["docs", "new", "old", "plan.txt"]);
    assert_eq!(
        ls(&view, "history/plan.txt"),
        ["2026-01-01T00.00.00Z_r1.txt", "2026-01-02T00.00.00Z_r2.txt"]
    );
    assert_eq!(cat(&view, "history/old/2026-01-01T00.00.00Z_r1"), "old\n");
    assert!(is_missing(&view, "history/never"));
}

#[test]
fn changes_show_only_what_differs() {
    let fixture = Fixture::new();
    let view = fixture.view();
    assert_eq!(ls(&view, "changes/2/added"), ["new"]);
    assert_eq!(ls(&view, "changes/2/modified"), ["plan.txt"]);
    assert_eq!(ls(&view, "changes/2/removed"), ["old"]);
    assert_eq!(ls(&view, "changes/2..1/added"), ["old"]);
    assert!(cat(&view, "changes/2/patch").contains("\n-one\n+two\n"));
}

#[test]
fn a_document_has_its_real_size() {
    let fixture = Fixture::new();
    let view = fixture.view();
    let patch = find(&view, "changes/2/patch");
    let size = patch.stat.size;
    assert_eq!(size, cat(&view, "changes/2/patch").len() as u64);

    let manifest = find(&view, "info/2/manifest").ino;
    let opened = view.stat(manifest).unwrap();
    assert!(opened.keep_stat && opened.stat.size > 0);
    assert_eq!(view.seek(manifest, 0, SeekTarget::Hole).unwrap(), opened.stat.size);
    assert!(view.seek(manifest, opened.stat.size, SeekTarget::Data).unwrap_err().is(Errno::ENXIO));
}

#[test]
fn only_the_work_of_a_writable_mount_can_be_changed_or_cached() {
    let fixture = Fixture::new();
    let writable = fixture.view();
    let in_work = find(&writable, "work/plan.txt");
    assert!(writable.writable(in_work.ino).is_ok());
    assert!(in_work.keep_name && in_work.keep_stat);
    let stored = find(&writable, "revs/1/plan.txt");
    assert!(writable.writable(stored.ino).unwrap_err().is(Errno::EROFS));
    assert!(!find(&writable, "latest").keep_name);

    let read_only = View::new(fixture.repo.clone(), fixture.work.clone(), Access::ReadOnly);
    let in_work = find(&read_only, "work/plan.txt");
    assert!(read_only.writable(in_work.ino).unwrap_err().is(Errno::EROFS));
    assert!(!in_work.keep_name && !in_work.keep_stat);
    assert!(matches!(look_up(&read_only, "revs/1/absent"), Lookup::Missing { keep: true }));
    assert!(matches!(look_up(&read_only, "work/absent"), Lookup::Missing { keep: false }));
}

#[test]
fn an_entry_is_held_until_the_kernel_forgets_it_even_if_its_revision_is_forgotten() {
    let fixture = Fixture::new();
    write_file(&fixture.work, "plan.txt", b"three\n");
    fixture.commit_at(NEW_YEAR + 2 * DAY, None);
    let view = fixture.view();
    let file = find(&view, "revs/2/plan.txt").ino;
    find(&view, "revs/2/plan.txt");

    let caller = Caller { mount: None, zone: jiff::tz::TimeZone::UTC, progress: &NoProgress };
    repo::forget(&fixture.repo, &caller, Forgetting::Named(&["2".to_owned()])).unwrap();
    assert_eq!(fixture.repo.history.find(RevNo(2)).unwrap(), None);
    assert_eq!(ls(&view, "revs"), ["1", "3"]);
    view.forget(file, 1);
    assert_eq!(view.holds().entries().len(), 1);
    assert_eq!(view.read(file, 0, 100).unwrap(), "two\n");
    view.forget(file, 1);
    assert_eq!(view.holds().entries(), []);
    assert!(view.read(file, 0, 100).unwrap_err().is(Errno::ESTALE));
}

#[test]
fn an_unlinked_file_stays_readable_until_the_mount_lets_go() {
    let fixture = Fixture::new();
    let view = fixture.view();
    let file = find(&view, "work/plan.txt").ino;
    remove_file(&fixture.work, "plan.txt");
    assert!(is_missing(&view, "work/plan.txt"));
    assert_eq!(view.read(file, 0, 100).unwrap(), "two\n");
    view.forget_all();
    assert!(view.read(file, 0, 100).is_err());
}

#[test]
fn a_root_is_shown_at_the_top_with_the_rest_unlisted() {
    let fixture = Fixture::new();
    let work = fixture.view_of("work").unwrap();
    assert_eq!(ls(&work, ""), ["docs", "new", "plan.txt"]);
    assert_eq!(cat(&work, ".revfs/revs/1/old"), "old\n");
    assert_eq!(readlink(&work, ".revfs/work"), "..");
    assert!(work.writable_at(Ino::ROOT, b".revfs").unwrap_err().is(Errno::EROFS));
    assert_eq!(work.whole_path(Path::new("docs")), Path::new("work/docs"));
    assert_eq!(work.whole_path(Path::new(".revfs/revs/1")), Path::new("revs/1"));

    assert_eq!(ls(&fixture.view_of("tags/release/v1/docs").unwrap(), ""), ["same"]);
    assert_eq!(readlink(&fixture.view_of("branches").unwrap(), "main"), "/mnt/.revfs/revs/2");
    let private = fixture.view_of("changes/2/added").unwrap().stat(Ino::ROOT).unwrap();
    assert_eq!((private.stat.kind, private.stat.mode), (Kind::Dir, 0o700));
}

#[test]
fn a_root_must_be_a_directory_of_the_mount() {
    let fixture = Fixture::new();
    let refusal = |root| fixture.view_of(root).err().unwrap();
    assert!(refusal("revs/9").is(Errno::ENOENT));
    assert!(refusal("latest/plan.txt").is(Errno::ENOTDIR));
    assert_eq!(refusal("work/../..").kind(), ErrorKind::Failed);
}
