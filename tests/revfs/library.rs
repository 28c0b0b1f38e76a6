//! The library, beside the command.

use revfs::Repository;

use crate::sandbox::Sandbox;

#[test]
fn shares_a_repository_with_the_command_in_turn() {
    let sandbox = Sandbox::mounted();
    let (path, source) = (sandbox.path("repo"), sandbox.path("src"));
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
