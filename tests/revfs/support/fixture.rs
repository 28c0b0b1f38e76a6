//! The repositories that earlier releases wrote. Never make one again.
//!
//! Each has a compacted history with a merge and a forgotten revision; on `side`, edits in a
//! checkpoint; and on `main`, edits in the log of a daemon that was killed. Its `expected.txt` was
//! listed through mounts before that.

/// Shell functions for the fixture of a repository format. `unpack` makes `repo` from it, and
/// `is_whole OPTION…` mounts that, compares all that it holds, and unmounts it.
pub fn functions(format: u32) -> String {
    let folder =
        format!("{}/tests/fixtures/repository-format-{format}", env!("CARGO_MANIFEST_DIR"));
    format!(
        r#"F='{folder}'
        unpack() {{ tar xzf "$F/repo.tar.gz"; }}
        is_whole() {{
            revfs mount "$@" repo mnt; revfs mount "$@" --branch side repo side
            (. "$F/describe.sh") | diff "$F/expected.txt" -
            revfs unmount --no-snapshot side; revfs unmount --no-snapshot mnt
        }}"#
    )
}
