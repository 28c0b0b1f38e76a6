//! The library, beside the command.

use revfs::{FileType, Repository};

use crate::sandbox::Sandbox;

#[test]
fn shares_a_repository_with_the_command_in_turn() {
    let sandbox = Sandbox::mounted();
    let path = sandbox.path("repo");
    let source = sandbox.path("src");
    sandbox.sh("mkdir mnt/work/d src; echo one > mnt/work/d/f; touch src/{g,h.tmp}");
    assert!(Repository::open(&path).err().unwrap().to_string().contains("in use"));
    sandbox.sh("revfs snapshot --tag v1; revfs unmount mnt; echo 'exclude = [\"*.tmp\"]' > repo/config.toml");

    let repository = Repository::open(&path).unwrap();
    assert_eq!(repository.resolve("v1").unwrap(), 1);
    assert!(repository.is_dir(1, "d").unwrap() && !repository.is_dir(1, "d/f").unwrap());
    assert_eq!(std::io::read_to_string(repository.read(1, "d/f").unwrap()).unwrap(), "one\n");
    assert_eq!(
        repository.list(1, "d/f").unwrap_err().to_string(),
        "d/f in revision 1: Not a directory"
    );
    assert!(repository.read(1, "d").is_err() && repository.list(2, "").is_err());
    let snapshot = |dir| repository.snapshot(dir, "", |path, why| panic!("{path:?}: {why}"));
    assert!(snapshot(&path).is_err());
    assert_eq!([snapshot(&source).unwrap(), snapshot(&source).unwrap()], [2, 2]);
    drop(repository);
    assert_eq!(sandbox.sh("revfs mount repo mnt; ls mnt/work"), "g\n");
}

#[test]
fn a_snapshot_leaves_out_a_dead_mount_of_the_repository_as_the_command_does() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir src; touch src/file; revfs mount --init repo src/mnt");
    sandbox.daemon().kill_with_keeper();
    // It waits for the daemon to let go of the repository.
    sandbox.sh("revfs snapshot --from src");

    let repository = Repository::open(sandbox.path("repo")).unwrap();
    let source = sandbox.path("src");
    let number = repository.snapshot(source, "", |path, why| panic!("{path:?}: {why}")).unwrap();
    assert_eq!(number, 1);
}

#[test]
fn gives_the_owners_devices_and_xattrs_that_a_mount_shows() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; mknod disk b 7 200; mkfifo pipe; touch file; chown 12:34 file
        setfattr -n user.b -v two file; setfattr -n user.a -v one file");
    sandbox.sh("revfs unmount mnt");

    let repository = Repository::open(sandbox.path("repo")).unwrap();
    let metadata = |path| repository.metadata(1, path).unwrap();
    assert_eq!(metadata("disk").file_type(), FileType::BlockDevice);
    assert_eq!(metadata("disk").device(), Some((7, 200)));
    assert_eq!(metadata("pipe").file_type(), FileType::Fifo);
    let file = metadata("file");
    assert_eq!((file.uid(), file.gid()), (Some(12), Some(34)));
    let xattrs: Vec<_> = file.xattrs().collect();
    assert_eq!(xattrs, [("user.a".as_ref(), &b"one"[..]), ("user.b".as_ref(), &b"two"[..])]);
}
