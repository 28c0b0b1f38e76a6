//! Each file of a remote is deleted, cut and altered in turn.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use super::{files_below, sandbox_with_data};
use crate::sandbox::{Sandbox, count};
use crate::support::damage::noise;
use crate::torture::{sample, seeded};

#[derive(Clone, Copy, Debug)]
enum Harm {
    Delete,
    Cut,
    Flip,
}

/// Makes `sound`, to which two devices have sent three revisions that each add a file. Returns the
/// name of that file by the path of the pack that has its contents.
fn make_remote(sandbox: &Sandbox) -> BTreeMap<PathBuf, &'static str> {
    let mut contents = BTreeMap::new();
    sandbox.sh("revfs init repo; revfs init other; mkdir data/dir");
    for (name, repo) in [("a", "repo"), ("b", "repo"), ("c", "other")] {
        noise(sandbox, &format!("data/dir/{name}"), 20_000);
        if repo == "other" {
            sandbox.sh("revfs -R other sync remote");
        }
        sandbox.sh(&format!("save {repo} --tag with-{name}; revfs -R {repo} sync remote"));
        for pack in sandbox.sh("cd remote; find * -name '*.pack' -size +19k").lines() {
            contents.entry(PathBuf::from(pack)).or_insert(name);
        }
    }
    sandbox.sh("revfs sync remote; mv remote sound; mv repo replica");
    assert_eq!(contents.len(), 3);
    contents
}

fn check_each_file(sandbox: &Sandbox, usual_cases: u64) {
    let contents = make_remote(sandbox);
    let top = sandbox.path("sound");
    let mut cases = Vec::new();
    for file in files_below(&top) {
        let file = file.strip_prefix(&top).unwrap();
        cases.extend([Harm::Delete, Harm::Cut, Harm::Flip].map(|harm| (file.to_owned(), harm)));
    }
    let cases = sample(cases, count("REMOTE", usual_cases));
    let mut random = seeded();
    for (file, harm) in &cases {
        // The copy is made in the place of the original, and so is the same device.
        sandbox.sh("rm -rf remote repo copy out; cp -a sound remote; cp -a replica repo");
        let path = sandbox.path("remote").join(file);
        let mut bytes = fs::read(&path).unwrap();
        let at = random.usize(..bytes.len());
        match harm {
            Harm::Delete => fs::remove_file(&path).unwrap(),
            Harm::Cut => fs::write(&path, &bytes[..at]).unwrap(),
            Harm::Flip => {
                bytes[at] ^= 1 << random.u8(..8);
                fs::write(&path, bytes).unwrap();
            }
        }
        let case = sandbox.with(&format!("# {harm:?} at {at} of {}", file.display()));
        check_case(&case, file.to_str().unwrap(), contents.get(file).copied());
    }
    println!("{} damaged files of a remote", cases.len());
}

/// `at_risk` is the file whose contents lay in the `damaged` one.
fn check_case(sandbox: &Sandbox, damaged: &str, at_risk: Option<&str>) {
    let found = sandbox.json("exits 4 revfs verify --json --remote remote");
    let named = Vec::from_iter(found["files"].as_array().unwrap().iter().map(|it| &it["path"]));
    assert_eq!(named, [damaged], "{found}");

    let cloned = sandbox.run("revfs clone --json --partial remote copy");
    let report: Value = serde_json::from_str(&cloned.stdout).expect(&cloned.stderr);
    let lost = Vec::from_iter(report["lost"].as_array().unwrap().iter().map(|it| &it["path"]));
    assert_eq!(cloned.status, if lost.is_empty() { 0 } else { 4 }, "{damaged}: {report}");
    let missing = at_risk.filter(|_| !lost.is_empty());
    assert_eq!(lost, Vec::from_iter(missing.map(|it| format!("dir/{it}")).as_deref()), "{damaged}");
    let rest =
        ["a", "b", "c"].into_iter().filter(|name| Some(*name) != missing).collect::<Vec<_>>();
    sandbox.sh(&format!(
        r#"same "$(ids repo; revfs tag)" "$(ids copy; revfs -R copy tag)"
        revfs -R copy checkout latest out -- dir/{{{0}}}
        for name in {1}; do cmp data/dir/$name out/dir/$name; done
        revfs verify --remote remote --repair; revfs verify --remote remote
        rm -r copy out; revfs clone remote copy; revfs -R copy checkout latest out; diff -r data out"#,
        rest.join(","),
        rest.join(" "),
    ));
}

#[test]
fn each_file_of_a_plain_remote_is_named_done_without_and_mended() {
    check_each_file(&sandbox_with_data(), 40);
}

#[test]
fn each_file_of_an_encrypted_remote_is_named_done_without_and_mended() {
    check_each_file(&sandbox_with_data().with("export REVFS_PASSWORD=sesame"), 12);
}

#[test]
fn a_pack_that_is_cut_costs_only_what_lay_behind_the_cut() {
    let sandbox = sandbox_with_data();
    for name in ["a", "b", "c", "d"] {
        noise(&sandbox, &format!("data/{name}"), 600_000);
    }
    sandbox.sh("revfs init repo; save repo; revfs sync remote; pack=$(find remote -size +1M)
        truncate -s -1 $pack; revfs clone --partial remote whole
        revfs -R whole checkout 1 out; diff -r data out
        truncate -s -100k $pack");
    for flags in ["", "--lazy"] {
        let script =
            format!("rm -rf copy; exits 4 revfs clone --partial --json {flags} remote copy");
        assert_eq!(sandbox.json(&script)["lost"].as_array().unwrap().len(), 1, "{flags}");
    }
}

#[test]
fn every_index_file_is_rebuilt_from_the_packs() {
    let sandbox = sandbox_with_data();
    make_remote(&sandbox);
    sandbox.sh(r#"rm -r sound/revfs/*/v2/*/index; revfs clone sound copy
        same "$(ids replica)" "$(ids copy)"; exits 4 revfs verify --remote sound
        revfs -R copy verify --remote sound --repair; revfs verify --remote sound"#);
}

#[test]
fn a_sample_reads_a_share_of_the_data_and_still_finds_what_is_missing() {
    let sandbox = sandbox_with_data();
    let contents = make_remote(&sandbox);
    let check = "exits 0,4 revfs verify --json --remote sound --sample 5%";
    let found = sandbox.json(check);
    assert!(found["pack_files"] == 9 && found["pack_files_read"] == 7, "{found}");
    fs::remove_file(sandbox.path("sound").join(contents.keys().next().unwrap())).unwrap();
    assert_eq!(sandbox.json(check)["files"][0]["flaw"], "missing");
}

#[test]
fn a_remote_that_has_lost_all_its_states_is_not_taken_for_empty() {
    let sandbox = sandbox_with_data();
    make_remote(&sandbox);
    let found = sandbox.json("rm -r sound/revfs/*@2; exits 4 revfs verify --json --remote sound");
    assert!(found["revisions"] == 3 && found["problems"] == 4, "{found}");
}
