//! `verify` on sound and on damaged repositories.

use crate::sandbox::Sandbox;
use crate::support::damage::{flip, noise};

#[test]
fn damage_under_a_live_mount_is_named_and_storing_the_content_again_repairs_it() {
    let sandbox = Sandbox::mounted();
    let [first, second] = ["a", "b"].map(|name| noise(&sandbox, name, 9000));
    sandbox.sh("mkdir mnt/work/d; cp a mnt/work/d/a; revfs snapshot
        cp b mnt/work/b; revfs snapshot; mv mnt/work/d mnt/work/e; rm mnt/work/b; revfs snapshot
        cmp a mnt/revs/1/d/a");
    assert!(sandbox.sh("revfs verify").ends_with("in 3 revisions: no damage\n"));
    for bytes in [first, second] {
        flip(&sandbox, "repo/db/*.blob", &bytes[100..132]);
    }

    let outcome = sandbox.run("revfs verify");
    assert_eq!(outcome.status, 4);
    for line in ["d/a in revisions 1-2", "e/a in revision 3 and work/ of main", "b in revision 2"] {
        assert!(outcome.stdout.contains(&format!("\n  {line}\n")), "{}", outcome.stdout);
    }
    sandbox.transcript(
        r#"
        $ exits 4 revfs verify --json | jq -c '[.damaged[].affects[] | [.path, .revisions]] | sort'
        [["b",[2]],["d/a",[1,2]],["e/a",[3]]]
        "#,
    );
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
    let id = sandbox.sh("echo one > mnt/work/a; revfs snapshot | cut -c3-42");
    sandbox.sh("revfs unmount mnt; revfs compact");
    // Only the table of objects is stored uncompressed, and only it has a filter.
    let index = sandbox.sh("grep -l fullfilter repo/index/*.sst | xargs");
    flip(&sandbox, &index, &hex::decode(id.trim()).unwrap()[4..]);
    sandbox.refuses("revfs verify >&2", 4, "revfs repair");
    sandbox.sh("revfs verify --rebuild-indexes");
    assert_eq!(sandbox.sh("revfs verify >&2; revfs mount repo mnt; cat mnt/revs/1/a"), "one\n");
}
