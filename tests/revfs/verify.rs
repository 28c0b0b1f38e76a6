//! `verify` on sound and on damaged repositories.

use std::fs;

use crate::sandbox::Sandbox;

/// Writes `name`, whose bytes do not compress and so can be found in the repository's files.
pub fn noise(sandbox: &Sandbox, name: &str, len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(name.bytes().map(u64::from).sum());
    let bytes: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
    fs::write(sandbox.path(name), &bytes).unwrap();
    bytes
}

/// Flips a byte of `needle` in the files that the shell pattern `files` names.
pub fn flip(sandbox: &Sandbox, files: &str, needle: &[u8]) {
    let mut flipped = 0;
    for name in sandbox.sh(&format!("ls {files}")).lines() {
        let mut bytes = fs::read(sandbox.path(name)).unwrap();
        if let Some(at) = bytes.windows(needle.len()).position(|window| window == needle) {
            bytes[at] ^= 1;
            fs::write(sandbox.path(name), bytes).unwrap();
            flipped += 1;
        }
    }
    assert!(flipped > 0, "nothing in {files} holds the bytes");
}

#[test]
fn damage_under_a_live_mount_is_named_and_storing_the_content_again_repairs_it() {
    let sandbox = Sandbox::mounted();
    let [first, second] = ["a", "b"].map(|name| noise(&sandbox, name, 9000));
    sandbox.sh("mkdir mnt/work/d; cp a mnt/work/d/a; revfs snapshot
        cp b mnt/work/b; revfs snapshot; mv mnt/work/d mnt/work/e; rm mnt/work/b; revfs snapshot
        cmp a mnt/revs/1/d/a");
    assert!(sandbox.sh("revfs verify").ends_with("in 3 revisions: no damage\n"));
    [first, second].iter().for_each(|bytes| flip(&sandbox, "repo/db/*.blob", &bytes[100..132]));

    let outcome = sandbox.run("revfs verify");
    assert_eq!(outcome.status, 4);
    for line in ["d/a in revisions 1-2", "e/a in revision 3 and work/ of main", "b in revision 2"] {
        assert!(outcome.stdout.contains(&format!("\n  {line}\n")), "{}", outcome.stdout);
    }
    let paths = "(revfs verify --json || true) | jq -c '[.damaged[].affects[] | [.path, .revisions]] | sort'";
    assert_eq!(sandbox.sh(paths), "[[\"b\",[2]],[\"d/a\",[1,2]],[\"e/a\",[3]]]\n");
    sandbox.sh("cp a b mnt/work/; revfs snapshot; revfs verify; cmp b mnt/revs/2/b");
}

#[test]
fn damaged_pending_data_is_named() {
    let sandbox = Sandbox::mounted();
    let bytes = noise(&sandbox, "a", 9000);
    sandbox.sh("cp a mnt/work/draft; revfs unmount --no-snapshot mnt; revfs verify");
    flip(&sandbox, "repo/work/*/*", &bytes[100..132]);
    let outcome = sandbox.run("revfs verify");
    assert_eq!(outcome.status, 4);
    assert!(outcome.stdout.starts_with("damaged edit of work/draft on main"), "{}", outcome.stdout);
}

#[test]
fn an_incident_is_reported_until_it_is_acknowledged() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("echo 1 > mnt/work/the-first-name; sync mnt/work/the-first-name
        echo 2 > mnt/work/b; sync mnt/work/b; cp -a repo crashed");
    flip(&sandbox, "crashed/work/*/*", b"the-first-name");
    for _ in 0..2 {
        sandbox.refuses("revfs -R crashed verify >&2", 4, "the log of pending edits is damaged");
    }
    assert!(sandbox.sh("revfs -R crashed verify --acknowledge").starts_with("incident at "));
    assert!(!sandbox.sh("revfs -R crashed verify").contains("incident"));
}

#[test]
fn a_damaged_object_index_is_rebuilt() {
    let sandbox = Sandbox::mounted();
    let id = sandbox.sh("echo one > mnt/work/a; revfs snapshot | cut -c3-42; revfs unmount mnt");
    // Only the index is stored uncompressed, and only it has a filter.
    let index = "$(grep -l fullfilter repo/db/*.sst)";
    flip(&sandbox, index, &hex::decode(id.trim()).unwrap()[4..]);
    sandbox.refuses("revfs verify >&2", 4, "the object index cannot be read");
    sandbox.run("revfs verify --rebuild-indexes");
    assert_eq!(sandbox.sh("revfs verify >&2; revfs mount repo mnt; cat mnt/revs/1/a"), "one\n");
}
