//! The library through its public items alone.

use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use tempfile::TempDir;

use crate::{Error, ErrorKind, FileType, Repository};

struct Backups {
    repository: Repository,
    source: PathBuf,
    dir: TempDir,
}

impl Backups {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let source = dir.path().join("source");
        fs::create_dir(&source).unwrap();
        Self { repository: Repository::create(dir.path().join("repo")).unwrap(), source, dir }
    }

    fn snapshot(&self, message: &str) -> u32 {
        self.repository
            .snapshot(&self.source, message, |path, why| panic!("{path:?}: {why}"))
            .unwrap()
    }
}

#[test]
fn revisions_are_listed_with_their_parents_authors_and_messages() {
    let backups = Backups::new();
    let repository = &backups.repository;
    assert_eq!(repository.revisions().count(), 0);
    fs::write(backups.dir.path().join("repo/config.toml"), "author = 'Test <test@example.org>'")
        .unwrap();
    let before = SystemTime::now();
    backups.snapshot("First");
    fs::write(backups.source.join("plan"), "one").unwrap();
    backups.snapshot("Second\n\nWith a body");

    let revisions: Vec<_> = repository.revisions().map(Result::unwrap).collect();
    let [first, second] = &revisions[..] else { panic!("{revisions:?}") };
    assert_eq!((first.number(), first.parents()), (1, &[][..]));
    assert_eq!((second.number(), second.parents()), (2, &[1][..]));
    assert_eq!(second.message(), "Second\n\nWith a body");
    assert_eq!(second.author_name(), "Test");
    assert_eq!(second.author_email(), "test@example.org");
    assert!(before <= first.time() && first.time() <= second.time());
    assert_eq!(first.id().len(), 40);
    assert_eq!(repository.resolve(&first.id()).unwrap(), 1);
    assert_eq!(repository.revision(2).unwrap().id(), second.id());
}

#[test]
fn metadata_is_that_of_the_source() {
    let backups = Backups::new();
    let file = backups.source.join("file");
    let before_1970 = SystemTime::UNIX_EPOCH - Duration::new(1000, 250);
    fs::write(&file, "12345").unwrap();
    File::options().write(true).open(&file).unwrap().set_modified(before_1970).unwrap();
    fs::set_permissions(&file, Permissions::from_mode(0o4640)).unwrap();
    fs::hard_link(&file, backups.source.join("twin")).unwrap();
    UnixListener::bind(backups.source.join("socket")).unwrap();
    let number = backups.snapshot("");

    let metadata = |path| backups.repository.metadata(number, path).unwrap();
    let stored = metadata("file");
    let source = fs::metadata(&file).unwrap();
    assert_eq!(stored.file_type(), FileType::File);
    assert_eq!(stored.size(), 5);
    assert_eq!(stored.mode(), 0o4640);
    assert_eq!(stored.modified(), before_1970);
    assert_eq!(stored.nlink(), 2);
    assert_eq!((stored.uid(), stored.gid()), (Some(source.uid()), Some(source.gid())));
    assert_eq!(stored.device(), None);
    assert_eq!(metadata("").file_type(), FileType::Dir);
    assert_eq!(metadata("socket").file_type(), FileType::Socket);
}

#[test]
fn a_symlink_is_read_and_never_followed() {
    let backups = Backups::new();
    fs::create_dir(backups.source.join("dir")).unwrap();
    fs::write(backups.source.join("dir/file"), "").unwrap();
    symlink("dir", backups.source.join("link")).unwrap();
    let number = backups.snapshot("");

    let repository = &backups.repository;
    assert_eq!(repository.read_link(number, "link").unwrap(), Path::new("dir"));
    assert_eq!(repository.metadata(number, "link").unwrap().file_type(), FileType::Symlink);
    assert_eq!(repository.metadata(number, "link/file").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(
        repository.read_link(number, "dir").unwrap_err().kind(),
        ErrorKind::Os(libc::EINVAL)
    );
}

#[test]
fn failures_have_kinds() {
    let backups = Backups::new();
    fs::write(backups.source.join("file"), "").unwrap();
    let number = backups.snapshot("");
    let repository = &backups.repository;
    let open = |name| Repository::open(backups.dir.path().join(name)).err().unwrap().kind();
    assert_eq!(open("repo"), ErrorKind::InUse);
    assert_eq!(open("source"), ErrorKind::NotFound);
    assert_eq!(repository.resolve("nothing").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(repository.revision(number + 1).unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(repository.list(number, "file").unwrap_err().kind(), ErrorKind::Os(libc::ENOTDIR));
    assert_eq!(repository.read(number, "").err().unwrap().kind(), ErrorKind::Os(libc::EINVAL));
    let missing = repository.metadata(number, "other").unwrap_err();
    assert_eq!(missing.kind(), ErrorKind::NotFound);
    assert_eq!(missing.to_string(), "other in revision 1: No such file or directory");
}

#[test]
fn damage_keeps_its_kind_through_a_reader() {
    let backups = Backups::new();
    let mut rng = fastrand::Rng::with_seed(1);
    let noise: Vec<u8> = (0..100_000).map(|_| rng.u8(..)).collect();
    fs::write(backups.source.join("file"), noise).unwrap();
    let number = backups.snapshot("");
    let Backups { repository, dir, .. } = backups;
    drop(repository);

    let files =
        fs::read_dir(dir.path().join("repo/db")).unwrap().map(|entry| entry.unwrap().path());
    let blobs: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|it| it == "blob")).collect();
    let [blob] = &blobs[..] else { panic!("{blobs:?}") };
    let mut bytes = fs::read(blob).unwrap();
    bytes[50_000] ^= 1;
    fs::write(blob, bytes).unwrap();

    // A child that another test is starting holds a copy of the last lock for a moment.
    let repository = loop {
        match Repository::open(dir.path().join("repo")) {
            Err(error) if error.kind() == ErrorKind::InUse => {}
            opened => break opened.unwrap(),
        }
    };
    let failure =
        repository.read(number, "file").unwrap().read_to_end(&mut Vec::new()).unwrap_err();
    assert_eq!(Error::from(failure).kind(), ErrorKind::Damage);
}

#[test]
fn an_error_is_serialized_as_the_first_release_did() {
    let saved = r#"{"fault":{"Os":2},"message":"gone","hint":null}"#;
    let error: Error = serde_json::from_str(saved).unwrap();
    assert_eq!(error.kind(), ErrorKind::Os(libc::ENOENT));
    assert_eq!(serde_json::to_string(&error).unwrap(), saved);
}
