//! `info/`, tracks and the release catalog.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use serde_json::{Value, json};

use crate::sandbox::Sandbox;

#[test]
fn fossil_rebuilds_a_check_in_from_the_manifest() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"
        revfs snapshot --author '' --time 1960-01-01
        cd mnt/work
        mkdir a 'a b' empty
        for name in a/x a.txt a-b 'a b/c d' 'a!' $'tab\there' ü; do echo "$name" > "$name"; done
        head -c 3000000 /dev/urandom > large; : > nothing
        echo true > run; chmod +x run; ln -s a/x link
        touch 'back\slash' $'new\nline' a/_FOSSIL_; mkfifo pipe; truncate -s 1T sparse
        revfs snapshot -m $'Two words\n\nand a \\ backslash\r\n'
    "#);
    let omitted =
        sandbox.sh("jq -r '.manifest_omits[] | [.reason, .path] | @tsv' mnt/info/2/commit.json");
    assert_eq!(
        omitted,
        "name\ta/_FOSSIL_\nname\tback\\\\slash\nempty-directory\tempty\nname\tnew\\nline\n\
         special-file\tpipe\ntoo-large\tsparse\n"
    );
    sandbox.sh(r#"
        export USER=test
        for number in 1 2; do
            cp mnt/info/$number/manifest manifest
            fossil test-parse-manifest manifest | grep 'manifest_parse() worked'
        done
        mkdir artifacts checkout
        rsync -a --exclude={'back*','new*',_FOSSIL_,pipe,sparse,empty} mnt/revs/2/ expected
        add() { cp "$1" "artifacts/$(sha1sum < "$1" | cut -c-40)"; }
        find expected -type f | while read -r file; do add "$file"; done
        printf a/x > target; add target; add manifest
        fossil reconstruct rebuilt.fossil artifacts
        fossil settings allow-symlinks on -R rebuilt.fossil
        (cd checkout; fossil open ../rebuilt.fossil "$(sha1sum < ../manifest | cut -c-40)")
        diff -r --no-dereference -x .fslckout expected checkout
        test -x checkout/run; test ! -x checkout/a.txt
        cd checkout
        fossil sql 'select comment, user from event' > ../event
        fossil test-agg-cksum > ../sums
    "#);
    assert!(sandbox.sh("cat event").contains("'Two words\n\nand a \\ backslash','Test'"));
    // Fossil sums the files itself, and shows the `R` card beside its own result.
    let card = sandbox.sh("sed -n 's/^R //p' manifest");
    let sums = sandbox.sh("cat sums");
    assert!(
        sums.lines().count() > 2 && sums.lines().all(|line| line.ends_with(card.trim())),
        "{sums}"
    );
}

#[test]
fn info_is_made_only_for_the_owner() {
    let sandbox = Sandbox::new();
    sandbox.sh("revfs mount --init --allow-other repo mnt; echo one > mnt/work/a.md; revfs snapshot -m One");
    sandbox.transcript(
        r"
        $ cd mnt/info
        $ find . -type f -size +0
        ./1/commit.json
        ./1/digest.json
        ./1/manifest
        $ readlink latest main
        1
        1
        ",
    );
    let mut commit = sandbox.json("cat mnt/info/1/commit.json");
    assert_eq!(commit.as_object_mut().unwrap().remove("manifest_omits"), Some(json!([])));
    assert_eq!(commit, sandbox.json("revfs status --json")["head"]);
    let other = sandbox.as_user("65534", "65534");
    assert_eq!(other.sh("cat mnt/revs/1/a.md"), "one\n");
    other.refuses("cat mnt/info/1/digest.json", 1, "Permission denied");
    sandbox.refuses("ls mnt/info/2", 2, "No such file");
}

/// Whether each file below `dir` is a symlink, and its bytes.
fn files(dir: &Path, prefix: &str) -> BTreeMap<String, (bool, Vec<u8>)> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        let name = format!("{prefix}{}", entry.file_name().display());
        let path = entry.path();
        if let Ok(target) = fs::read_link(&path) {
            found.insert(name, (true, target.into_os_string().into_encoded_bytes()));
        } else if path.is_dir() {
            found.extend(files(&path, &format!("{name}/")));
        } else {
            found.insert(name, (false, fs::read(path).unwrap()));
        }
    }
    found
}

/// Many of the edits fail, as when a directory is missing, and that is as good as any other outcome.
fn edit_at_random(work: &Path, random: &mut fastrand::Rng) {
    let mut pick = || {
        let names = ["a", "b.md", "c.ftd", "d"];
        (0..random.usize(1..3)).fold(work.to_owned(), |path, _| path.join(names[random.usize(..4)]))
    };
    let path = pick();
    let other = pick();
    let texts: [&[u8]; 4] = [b"", b"# One\n", "\"twö\"\\\n\0".as_bytes(), b"\xff"];
    _ = match random.u8(..10) {
        0..4 => fs::write(path, texts[random.usize(..4)]),
        4 | 5 => fs::create_dir(path),
        6 => fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)),
        7 => symlink("no/where", path),
        _ => fs::rename(path, other),
    };
}

#[test]
fn the_digest_agrees_with_a_walk_of_every_revision() {
    for seed in 0..3 {
        let sandbox = Sandbox::mounted();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut before = BTreeMap::new();
        let mut history = BTreeMap::<String, Vec<Value>>::new();
        for number in 1..=20 {
            for _ in 0..8 {
                edit_at_random(&sandbox.path("mnt/work"), &mut random);
            }
            let revision = sandbox.json("revfs snapshot --allow-empty --json");
            let time: jiff::Timestamp = revision["time"].as_str().unwrap().parse().unwrap();
            let now = files(&sandbox.path(format!("mnt/revs/{number}")), "");
            let paths: std::collections::BTreeSet<_> = before.keys().chain(now.keys()).collect();
            for path in paths {
                let event = match (before.get(path), now.get(path)) {
                    (old, new) if old == new => continue,
                    (None, _) => "created",
                    (_, None) => "deleted",
                    _ => "updated",
                };
                let event = json!({ event: time.as_nanosecond() as i64 });
                history.entry(path.clone()).or_default().insert(0, event);
            }
            let mut expected = json!({ "history": history, "tracks": {}, "other-files": [] });
            for (path, (is_link, bytes)) in &now {
                let is_document = !is_link && (path.ends_with(".md") || path.ends_with(".ftd"));
                match str::from_utf8(bytes) {
                    Ok(text) if is_document => expected[path] = text.into(),
                    _ => expected["other-files"].as_array_mut().unwrap().push(json!(path)),
                }
            }
            let digest = fs::read_to_string(sandbox.path(format!("mnt/info/{number}/digest.json")));
            assert_eq!(
                serde_json::from_str::<Value>(&digest.unwrap()).unwrap(),
                expected,
                "seed {seed}, revision {number}"
            );
            before = now;
        }
        let events = json!(history).to_string();
        assert!(["created", "updated", "deleted"].iter().all(|event| events.contains(event)));
    }
}

#[test]
fn names_that_are_not_utf8_stay_apart() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"
        cd mnt/work; touch $'\xfe' $'\xff' '"\377"'
        revfs track $'\xfe' --target $'\xff'; revfs snapshot
    "#);
    let digest = sandbox.json("cat mnt/info/1/digest.json");
    let fe = r#""\376""#;
    let ff = r#""\377""#;
    assert_eq!(digest["other-files"], json!([r#""\"\\377\"""#, fe, ff, ".revfstracks"]));
    assert_eq!(digest["tracks"], json!({ fe: { ff: { "last-merged-on": null } } }));
}

#[test]
fn a_track_is_out_of_date_once_its_target_changes() {
    let sandbox = Sandbox::mounted();
    let state =
        |script: &str| sandbox.sh(&format!("({script}) > /dev/null; revfs track | cut -c-12"));
    sandbox.sh("echo one | tee mnt/work/{en,de}.md; revfs snapshot --time 2020-01-01T00:00Z");
    assert_eq!(state("revfs track de.md --target en.md"), "never marked\n");
    assert_eq!(sandbox.sh("ls -A mnt/work"), ".revfstracks\nde.md\nen.md\n");
    let mark = "revfs track de.md --target en.md --up-to-date";
    assert_eq!(state(&format!("revfs snapshot; {mark}; revfs snapshot")), "up to date  \n");
    let merged_on = |number: u32| {
        let digest = sandbox.json(&format!("cat mnt/info/{number}/digest.json"));
        digest["tracks"]["de.md"]["en.md"]["last-merged-on"].clone()
    };
    assert_eq!([2, 3].map(merged_on), [Value::Null, json!(1_577_836_800_000_000_000_i64)]);

    assert_eq!(state("touch mnt/work/en.md; revfs snapshot"), "up to date  \n");
    assert!(!sandbox.sh("revfs status").contains("de.md"));
    // The change counts although its clock was behind.
    assert_eq!(
        state("echo two > mnt/work/en.md; revfs snapshot --time 2019-01-01"),
        "out of date \n"
    );
    assert!(sandbox.sh("revfs status").contains("  out of date   de.md follows en.md\n"));
    assert_eq!(sandbox.sh("revfs status --json | jq -r '.tracks[].state'"), "out-of-date\n");
    assert_eq!(state("echo one > mnt/work/en.md; revfs snapshot"), "out of date \n");
    assert_eq!(
        state(&format!("revfs unmount mnt; {mark}; revfs mount repo mnt")),
        "up to date  \n"
    );
    assert_eq!(state("rm mnt/work/en.md; revfs snapshot"), "out of date \n");
    assert_eq!(state("revfs track de.md --target en.md -d"), "");
    assert_eq!(sandbox.sh("ls -A mnt/work"), "de.md\n");
}

#[test]
fn track_refuses_what_makes_no_sense() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("mkdir mnt/work/dir; touch mnt/work/{a,b}");
    sandbox.refuses("revfs track a --target a", 2, "cannot follow itself");
    sandbox.refuses("revfs track a --target c", 1, "there is no file c");
    sandbox.refuses("revfs track a --target dir", 1, "not a regular file");
    sandbox.refuses("revfs track a --target b -d", 1, "a does not follow b");
    sandbox.refuses("revfs track a --target b --up-to-date", 1, "no committed version");

    sandbox.sh(
        r#"printf '\xef\xbb\xbf{"path":"a","target":"b"}\r\n<<<<<<<\r\n' > mnt/work/.revfstracks"#,
    );
    sandbox.refuses("revfs track b --target a", 1, "line 2 of .revfstracks");
    sandbox.warns("revfs status", "line 2 of .revfstracks");
    let tracks = sandbox.sh("revfs snapshot > /dev/null; jq -c .tracks mnt/info/1/digest.json");
    assert_eq!(tracks, "{\"a\":{\"b\":{\"last-merged-on\":null}}}\n");

    sandbox.sh("rm mnt/work/.revfstracks; echo '.revfst*' > mnt/work/.revfsignore");
    sandbox.refuses("revfs track b --target a", 1, "will not be committed");
    sandbox.sh(
        "echo '!.revfstracks' >> mnt/work/.revfsignore; revfs track a --target b; revfs snapshot",
    );
    assert_eq!(sandbox.sh("jq -c '.tracks | keys' mnt/info/2/digest.json"), "[\"a\",\"b\"]\n");
}

const TAGGED: &str = "
    revfs mount --init repo mnt
    for tag in v10 v9 rc/1; do echo $tag > mnt/work/file; revfs snapshot --tag $tag; done
    revfs catalog export out
";

#[test]
fn the_catalog_follows_the_tags() {
    let sandbox = Sandbox::new();
    sandbox.sh(TAGGED);
    // Tar trusts the sizes of files that nobody has read yet.
    sandbox.sh("tar c -C mnt catalog | tar x; diff -r catalog out");
    let releases = "jq -c '.[].releases | keys_unsorted' mnt/catalog/repo/_module.json";
    assert_eq!(sandbox.sh(releases), "[\"rc/1\",\"v9\",\"v10\"]\n");
    assert_eq!(sandbox.sh("jq .number mnt/info/rc/1/commit.json"), "3\n");
    let id = sandbox.sh("jq -j .id mnt/info/2/commit.json");
    assert_eq!(
        sandbox.json("cat mnt/catalog/repo/_releases/v9.json"),
        json!({ "releaseName": "v9", "items": { "revfs": format!("revfs:{id}") }, "metadata": {} })
    );
    let check = "diff -r out mnt/catalog; revfs catalog lint mnt/catalog";
    assert_eq!(sandbox.sh(check), "Checked 1 module, 3 releases and 0 replays\n");

    sandbox.sh("
        revfs tag -d rc/1
        for tag in v9.json/inner $(printf 'x%.0s' {1..255}); do revfs tag $tag; done
        revfs catalog export out
    ");
    assert_eq!(sandbox.sh(check), "Checked 1 module, 4 releases and 0 replays\n");
    sandbox.sh("revfs catalog export out --module example.org/notes");
    assert_eq!(
        sandbox.sh("revfs catalog lint out"),
        "Checked 2 modules, 8 releases and 0 replays\n"
    );
    sandbox.refuses("revfs catalog export out --module ../up", 2, "cannot name a module");

    sandbox.sh("sed -i 's/\"revfs\"/\"amd64\"/' out/repo/_releases/v9.json");
    sandbox.refuses(
        "revfs catalog export out",
        1,
        "v9.json holds something that revfs did not write",
    );
    sandbox.sh("grep amd64 out/repo/_releases/v9.json");
}

#[test]
fn an_imported_tag_names_its_git_commit() {
    let sandbox = Sandbox::mounted();
    let commit = sandbox.sh("
        git init -q source; cd source; touch file; git add file
        git -c user.name=Test -c user.email=test@example.org commit -qm One; git tag v1
        revfs import . > /dev/null; git rev-parse HEAD
    ");
    let ware = sandbox.sh("jq -r .items.src mnt/catalog/repo/_releases/v1.json");
    assert_eq!(ware, format!("git:{commit}"));
    assert_eq!(sandbox.sh("jq -r .git_id mnt/info/v1/commit.json"), commit);
}

#[test]
fn lint_names_each_kind_of_problem() {
    let sandbox = Sandbox::new();
    sandbox.sh(TAGGED);
    sandbox.sh("revfs unmount mnt; rm -r repo");
    let cases = [
        ("sed -i 's/revfs:./revfs:x/' _releases/v9.json", "wrong-cid repo/_releases/v9.json"),
        ("rm _releases/v9.json", "missing repo/_module.json"),
        ("rm _module.json", "missing repo/_module.json"),
        ("sed -i '/\"v9\"/d' _module.json", "orphan repo/_releases/v9.json"),
        (
            "mv _releases/v{9,8}.json; sed -i 's/\"v9\"/\"v8\"/' _module.json",
            "wrong-name repo/_releases/v8.json",
        ),
        ("mv ../repo ../other", "wrong-name other/_module.json"),
        (
            "sed -i '/revfs:/i \"revfs\": \"a:b\",' _releases/v9.json",
            "unreadable repo/_releases/v9.json",
        ),
        (
            "head -c 100000 /dev/zero | tr '\\0' '[' > _mirrors.json",
            "unreadable repo/_mirrors.json",
        ),
        ("mkfifo _releases/pipe.json", "unreadable repo/_releases/pipe.json"),
        (
            "sed -i 's/revfs://' _releases/v9.json",
            "bad-ware repo/_releases/v9.json, wrong-cid repo/_releases/v9.json",
        ),
        (
            "mkdir _replays; echo '{\"plot.v1\":{}}' > _replays/z.json",
            "wrong-cid repo/_replays/z.json, orphan repo/_replays/z.json",
        ),
    ];
    for (edit, expected) in cases {
        sandbox.sh(&format!("rm -rf copy; cp -r out copy; cd copy/repo; {edit}"));
        let outcome = sandbox.run(
            r#"revfs catalog lint copy --json | jq -j '[.problems[] | .kind + " " + .path] | join(", ")'"#,
        );
        assert_eq!((outcome.status, outcome.stdout.as_str()), (1, expected), "{edit}");
    }
    sandbox.refuses("revfs catalog lint mnt", 1, "there is no module");
    sandbox.sh(
        r"sed -i '1s/^/\xef\xbb\xbf/; s/$/\r/' out/repo/_releases/v9.json; revfs catalog lint out",
    );
}

#[test]
fn tracks_go_with_their_branch() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("
        echo one | tee mnt/work/{en,de}.md; revfs snapshot; revfs branch side; revfs switch side
        echo two > mnt/work/en.md; revfs snapshot
        revfs track de.md --target en.md --up-to-date; revfs snapshot
        revfs switch main; touch mnt/work/other; revfs snapshot
    ");
    assert_eq!(sandbox.sh("revfs track"), "");
    let after = |command: &str| sandbox.sh(&format!("revfs {command} > /dev/null; revfs track"));
    assert_eq!(after("merge side"), "up to date    de.md follows en.md\n");
    assert_eq!(after("restore 1"), "");
}
