use std::fs::{self, File, Permissions};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use tempfile::TempDir;

use super::checkout::{CheckoutRequest, IfPresent, checkout};
use super::opener::DirOpener;
use super::patterns::{Exclude, GivenIn};
use super::selection::{Exclusions, SourceSelection};
use super::snapshot::{BackedUp, BackupJob, back_up};
use super::sources::Sources;
use super::stat::FileStat;
use super::user_files::OwnFiles;
use crate::error::Result;
use crate::history::RefName;
use crate::lock::Mutex;
use crate::object::{Time, TreePath};
use crate::progress::{NoProgress, Progress, Unit};
use crate::work::testing::{commit, new_branches, write_file};
use crate::work::{BranchLock, Branches, CommitNote};

/// A repository, and a directory to commit to it.
struct BackupFixture {
    branches: Branches,
    repository: TempDir,
    source: TempDir,
}

/// Counts the bytes of files that a snapshot reads, and can act between its scan and its reading.
#[derive(Default)]
struct ReadingSpy {
    /// Of the current stage.
    amount: AtomicU64,
    after_scan: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Progress for ReadingSpy {
    fn stage(&self, label: &str, _: Unit, _: Option<u64>) {
        self.amount.store(0, Relaxed);
        if label == "Reading"
            && let Some(action) = self.after_scan.lock().take()
        {
            action();
        }
    }

    fn advance(&self, amount: u64) -> Result<()> {
        self.amount.fetch_add(amount, Relaxed);
        Ok(())
    }

    fn warn(&self, message: &str) {
        panic!("{message}");
    }
}

impl BackupFixture {
    /// A source with these files, each of which holds its own path.
    fn with_files(paths: &[&str]) -> Self {
        let (branches, repository) = new_branches();
        let fixture = Self { branches, repository, source: tempfile::tempdir().unwrap() };
        for path in paths {
            fs::create_dir_all(fixture.path(path).parent().unwrap()).unwrap();
            fs::write(fixture.path(path), path).unwrap();
        }
        fixture
    }

    fn path(&self, path: &str) -> PathBuf {
        self.source.path().join(path)
    }

    fn sources(&self) -> Sources {
        Sources::open(&[self.source.path().to_owned()], None, &OwnFiles).unwrap()
    }

    fn selection(&self, excludes: &[String]) -> SourceSelection {
        let exclude = |text: &String| Exclude {
            text: text.clone(),
            ignores_case: false,
            given_in: GivenIn::Flag,
        };
        let exclusions = Exclusions {
            patterns: excludes.iter().map(exclude).collect(),
            ..Exclusions::default()
        };
        SourceSelection::new(&self.sources(), exclusions, &OwnFiles, &NoProgress).unwrap()
    }

    fn snapshot_with(&self, selection: &SourceSelection, progress: &dyn Progress) -> BackedUp {
        let work = self.branches.work(&RefName::main()).unwrap();
        let note = &CommitNote::default();
        let job =
            BackupJob { sources: &self.sources(), selection, stream: None, host: b"host", note };
        back_up(&self.branches, &BranchLock::take(&work), job, None, progress).unwrap()
    }

    fn snapshot(&self) -> BackedUp {
        let snapshot = self.snapshot_with(&self.selection(&[]), &NoProgress);
        assert_eq!(snapshot.report.problems.len(), 0);
        snapshot
    }

    /// Takes a snapshot, and says how many bytes of files it read.
    fn bytes_read_with(&self, selection: &SourceSelection) -> u64 {
        let spy = ReadingSpy::default();
        self.snapshot_with(selection, &spy);
        spy.amount.into_inner()
    }

    fn bytes_read(&self) -> u64 {
        self.bytes_read_with(&self.selection(&[]))
    }

    /// Returns once the stat cache would trust all that has been written so far.
    fn wait_until_not_racy(&self) {
        let newest = FileStat::of(tempfile::tempfile().unwrap()).unwrap();
        while newest.is_racy_at(Time::now()) {
            thread::sleep(Duration::from_millis(10));
        }
    }

    fn check_out(&self, only: &[TreePath], target: &Path) -> Result<()> {
        let history = &self.branches.history;
        let request = CheckoutRequest {
            commit: &history.commit(&history.head(&RefName::main())?.unwrap())?,
            only,
            target: Some(&File::open(target)?),
            if_present: IfPresent::Refuse,
            reread: false,
            is_dry_run: false,
            user: &OwnFiles,
        };
        assert_eq!(checkout(&self.branches.store, &[], &request, &NoProgress)?.problems.len(), 0);
        Ok(())
    }

    /// The head, in a new directory.
    fn checked_out(&self) -> TempDir {
        let target = tempfile::tempdir().unwrap();
        self.check_out(&[], target.path()).unwrap();
        target
    }
}

/// Every path below `root`, sorted.
fn paths_below(root: &Path) -> Vec<String> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(root).unwrap() {
        let entry = entry.unwrap();
        let name = entry.file_name().into_string().unwrap();
        if entry.file_type().unwrap().is_dir() {
            paths.extend(paths_below(&entry.path()).iter().map(|path| format!("{name}/{path}")));
        }
        paths.push(name);
    }
    paths.sort();
    paths
}

/// All that a checkout must restore of a file, with its content as a checksum.
fn describe(path: &Path) -> String {
    let stat = fs::symlink_metadata(path).unwrap();
    let content = if stat.is_symlink() {
        fs::read_link(path).unwrap().display().to_string()
    } else if stat.is_file() {
        format!("{} bytes, CRC {:x}", stat.len(), crc32fast::hash(&fs::read(path).unwrap()))
    } else {
        String::new()
    };
    format!("{:o}, {} names, {:?}: {content}", stat.mode(), stat.nlink(), stat.modified().unwrap())
}

#[test]
fn a_checkout_gives_back_what_a_snapshot_took() {
    let fixture = BackupFixture::with_files(&["a/b/c/d/e/f/g/h/i/j/deep", "a/linked", "script"]);
    fs::set_permissions(fixture.path("script"), Permissions::from_mode(0o751)).unwrap();
    fs::hard_link(fixture.path("a/linked"), fixture.path("other name")).unwrap();
    fs::create_dir(fixture.path("empty")).unwrap();
    symlink("a", fixture.path("to-dir")).unwrap();
    symlink("nowhere", fixture.path("dangling")).unwrap();
    mkfifo(&fixture.path("fifo"), Mode::S_IRUSR).unwrap();
    let sparse = File::create(fixture.path("sparse")).unwrap();
    sparse.write_all_at(b"middle", 1 << 20).unwrap();
    sparse.set_len(2 << 20).unwrap();

    assert!(fixture.snapshot().is_new);
    let copy = fixture.checked_out();
    let paths = paths_below(fixture.source.path());
    assert_eq!(paths_below(copy.path()), paths);
    for path in paths.iter().map(String::as_str).chain(["."]) {
        assert_eq!(describe(&copy.path().join(path)), describe(&fixture.path(path)), "{path}");
    }
    assert!(!fixture.snapshot().is_new);
}

#[test]
fn a_checkout_takes_only_the_paths_asked_for_and_only_into_an_empty_directory() {
    let fixture = BackupFixture::with_files(&["a/b/wanted", "a/bb", "c"]);
    fixture.snapshot();
    let target = tempfile::tempdir().unwrap();
    fixture.check_out(&[TreePath::parse("a/b").unwrap()], target.path()).unwrap();
    let error = fixture.check_out(&[], target.path()).unwrap_err();
    assert_eq!(error.to_string(), "the directory is not empty");
    assert_eq!(paths_below(target.path()), ["a", "a/b", "a/b/wanted"]);
}

#[test]
fn the_ignore_file_and_the_excludes_leave_paths_out() {
    let fixture =
        BackupFixture::with_files(&["a.o", "cache/x", "src/cache", "src/tmp", "tmp", "z.log"]);
    fs::write(fixture.path(".revfsignore"), "*.o\ncache/\n!z.log\n").unwrap();
    let excludes = ["*.log".to_owned(), fixture.path("tmp").display().to_string()];
    fixture.snapshot_with(&fixture.selection(&excludes), &NoProgress);
    let copy = fixture.checked_out();
    assert_eq!(paths_below(copy.path()), [".revfsignore", "src", "src/cache", "src/tmp"]);
}

#[test]
fn the_repository_is_left_out_of_a_source_that_holds_it() {
    let fixture = BackupFixture::with_files(&["file"]);
    // The open store still knows its files by their old paths, which the symlink keeps good.
    let inside = fixture.path("repository");
    let home = fixture.repository.path().to_owned();
    fs::rename(&home, &inside).unwrap();
    symlink(&inside, &home).unwrap();
    fixture.snapshot();
    assert_eq!(paths_below(fixture.checked_out().path()), ["file"]);
}

#[test]
fn only_files_that_have_changed_are_read_again() {
    let fixture = BackupFixture::with_files(&["dir/abc", "dir/z", "top"]);
    fixture.wait_until_not_racy();
    assert_eq!(fixture.bytes_read(), 7 + 5 + 3);
    assert_eq!(fixture.bytes_read(), 0);

    // The same size and the same mtime: only the ctime tells.
    let file = File::options().write(true).open(fixture.path("dir/z")).unwrap();
    let mtime = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"other", 0).unwrap();
    file.set_modified(mtime).unwrap();
    fixture.wait_until_not_racy();
    assert_eq!(fixture.bytes_read(), 5);
    assert_eq!(fs::read(fixture.checked_out().path().join("dir/z")).unwrap(), b"other");

    let reread = SourceSelection { reread: true, ..fixture.selection(&[]) };
    assert_eq!(fixture.bytes_read_with(&reread), 7 + 5 + 3);
    assert_eq!(fixture.bytes_read(), 0);
}

#[test]
fn the_stat_cache_does_not_vouch_for_a_head_that_has_moved() {
    let fixture = BackupFixture::with_files(&["dir/abc", "dir/z"]);
    fixture.wait_until_not_racy();
    fixture.snapshot();
    let work = fixture.branches.work(&RefName::main()).unwrap();
    write_file(&work, "dir/z", b"edited in work/");
    commit(&work);
    assert_eq!(fixture.bytes_read(), 5);
    assert_eq!(fs::read(fixture.checked_out().path().join("dir/z")).unwrap(), b"dir/z");
}

#[test]
fn a_name_that_goes_after_the_scan_is_reported_and_not_counted_as_a_link() {
    let fixture = BackupFixture::with_files(&["a"]);
    fs::hard_link(fixture.path("a"), fixture.path("b")).unwrap();
    let first_name = fixture.path("a");
    let spy = ReadingSpy::default();
    *spy.after_scan.lock() = Some(Box::new(|| fs::remove_file(first_name).unwrap()));
    let snapshot = fixture.snapshot_with(&fixture.selection(&[]), &spy);

    let failed: Vec<_> =
        snapshot.report.problems.iter().map(|problem| problem.path.to_string()).collect();
    assert_eq!(failed, ["a"]);
    let root = fixture.branches.history.root(&snapshot.head).unwrap();
    let kept = root.find(&*fixture.branches.store, &TreePath::parse("b").unwrap()).unwrap();
    assert_eq!(kept.unwrap().link, None);
}

#[test]
fn no_directory_is_reached_through_a_symlink() {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir_all(root.path().join("real/below")).unwrap();
    symlink("real", root.path().join("link")).unwrap();
    let root = File::open(&root).unwrap();
    let mut opener = DirOpener::new(root.as_fd());
    let mut opens = |path| opener.dir(&TreePath::parse(path).unwrap()).is_ok();
    assert!(!opens("link"));
    assert!(!opens("link/below"));
    assert!(opens("real/below"));
}
