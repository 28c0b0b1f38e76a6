//! `config.toml` and timed snapshots.

use crate::sandbox::Sandbox;

/// `text` as editors save it: with a byte-order mark, with CRLF, and in UTF-16 of either order.
pub fn as_editors_save(text: &str) -> [Vec<u8>; 5] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        text.into(),
        text.replace('\n', "\r\n").into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into(),
    ]
}

#[test]
fn settings_read_the_same_however_they_were_saved() {
    let sandbox = Sandbox::new();
    sandbox.sh("revfs init repo; mkdir src; touch src/{kept,é.tmp}");
    let settings = "author = \"Zoë <z@example.org>\"\n# Scratch\nexclude = [\n  \"é.*\",\n]\n";
    for saved in as_editors_save(settings) {
        std::fs::write(sandbox.path("repo/config.toml"), saved).unwrap();
        sandbox.transcript(
            "
            $ REVFS_AUTHOR= revfs snapshot --from src --allow-empty --json | jq -r .author
            Zoë <z@example.org>
            $ rm -rf out; revfs checkout latest out; ls out
            kept
            ",
        );
    }
    let author = sandbox.sh("revfs snapshot --allow-empty --json | jq -r .author");
    assert_eq!(author, "Test <test@example.org>\n");
}

#[test]
fn a_mistake_names_its_line_and_the_likely_fix() {
    let sandbox = Sandbox::new();
    sandbox.sh("revfs init repo");
    let every = "write it like this: snapshot-every = \"5m\"";
    for (line, complaint, hint) in [
        ("snapshot_every = \"5m\"", "there is no setting \"snapshot_every\"", every),
        ("snapshot-every = \"5\"", "\"5\" is not an interval", every),
        ("snapshot-every = 5", "snapshot-every must be text", every),
        ("snapshot-every = 5m", "", every),
        ("excludes = []", "there is no setting", "exclude = ["),
        ("exclude = \"*.tmp\"", "exclude must be a list", "exclude = ["),
        ("exclude = [\"[z-a]\"]", "error parsing glob", "exclude = ["),
        ("one-file-system = \"yes\"", "one-file-system must be true or false", "= true"),
        ("[backup]", "there is no setting", "the settings are author, "),
        (&format!("exclude = {}", "[".repeat(100_000)), "", "exclude = ["),
    ] {
        std::fs::write(sandbox.path("repo/config.toml"), format!("# Settings\n\n{line}\n"))
            .unwrap();
        sandbox.refuses("revfs snapshot", 1, &format!("config.toml: line 3: {complaint}"));
        sandbox.refuses("revfs snapshot", 1, hint);
    }
    sandbox.refuses("revfs mount repo mnt", 1, "config.toml: line 3");
    sandbox.refuses("revfs mount repo mnt --snapshot-every 5", 2, "like 30s, 5m");
    sandbox.sh("[ ! -e mnt ]");
}

#[test]
fn a_mistake_does_not_keep_an_unmount_from_committing() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("echo edit > mnt/work/f; echo nonsense > repo/config.toml");
    sandbox.warns("REVFS_AUTHOR= revfs unmount mnt", "config.toml: line 1");
    assert_eq!(sandbox.sh("revfs checkout 1 out; cat out/f"), "edit\n");
}

#[test]
fn timed_snapshots_commit_edits_and_add_nothing_otherwise() {
    Sandbox::new().transcript(
        r#"
        $ revfs init repo; echo 'snapshot-every = "50ms"' > repo/config.toml
        $ revfs mount repo mnt; sleep 0.3
        $ ls mnt/revs
        $ mkdir mnt/work/one; eventually test -d mnt/revs/1/one; sleep 0.3
        $ ls mnt/revs
        1
        $ revfs unmount mnt; revfs mount repo mnt --snapshot-every never
        $ mkdir mnt/work/two; sleep 0.3
        $ ls mnt/revs
        1
        $ revfs unmount --no-snapshot mnt; rm repo/config.toml
        $ revfs mount repo mnt --snapshot-every 50ms; eventually test -d mnt/revs/2/two
        "#,
    );
}

#[test]
fn a_failed_timed_snapshot_shows_and_keeps_the_edits() {
    let sandbox = Sandbox::new();
    sandbox.sh("revfs mount --init repo mnt --snapshot-every 50ms
        echo '[z-a]' > mnt/work/.revfsignore; echo edit > mnt/work/f
        eventually grep -q 'edits stay pending: .revfsignore, line 1' repo/daemon.log");
    let status = sandbox.run("revfs status");
    assert!(
        status.stdout.contains("failed: .revfsignore, line 1"),
        "{}{}",
        status.stdout,
        status.stderr
    );
    sandbox.sh("rm mnt/work/.revfsignore; eventually grep -qs edit mnt/latest/f");
    sandbox.eventually("revfs status --json | jq -e '.mounts[0].failure == null'");
}
