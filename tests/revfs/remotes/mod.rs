//! Remotes in folders, buckets and on SFTP servers, lazy clones and bundles.

mod bundles;
mod damage;
mod devices;
mod exchange;
mod formats;
mod keys;
mod lazy;
mod pruning;
mod replicas;
mod s3;
mod sftp;

use std::fs;
use std::path::{Path, PathBuf};

use crate::sandbox::Sandbox;

/// Defines `ids REPO`, `save REPO` (a snapshot of `data`) and `state DIR` (its files' hashes).
const FUNCTIONS: &str = r#"
    ids() { revfs -R "$1" log --all --json | jq -r '"\(.number) \(.id) \(.parent_numbers)"'; }
    save() {
        if_empty=$(find data -maxdepth 0 -empty -printf --allow-empty)
        revfs -R "$1" snapshot --from data $if_empty "${@:2}" >&2
    }
    state() { find "$1" -type f | sort | xargs -r sha1sum; }
"#;

/// A sandbox with those functions, and the empty directory `data`.
pub fn sandbox_with_data() -> Sandbox {
    let sandbox = Sandbox::new().with(FUNCTIONS);
    sandbox.sh("mkdir data");
    sandbox
}

fn holds(sandbox: &Sandbox, dir: &str, needle: &[u8]) -> bool {
    files_below(&sandbox.path(dir)).iter().any(|file| {
        let bytes =
            [fs::read(file).unwrap(), file.as_os_str().as_encoded_bytes().to_vec()].concat();
        bytes.windows(needle.len()).any(|window| window == needle)
    })
}

pub fn files_below(dir: &Path) -> Vec<PathBuf> {
    let mut entries: Vec<_> =
        fs::read_dir(dir).into_iter().flatten().flatten().map(|it| it.path()).collect();
    entries.sort();
    entries
        .into_iter()
        .flat_map(|it| if it.is_dir() { files_below(&it) } else { vec![it] })
        .collect()
}
