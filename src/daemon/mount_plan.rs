//! How a repository is to be mounted, and what a successor must know of a mount besides.
//!
//! A daemon of a later release reads these as JSON. So names stay, and new fields have defaults.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::fuse::{AttachOptions, Ownership, Terms};
use crate::history::RefName;
use crate::mount_table::MountDevice;
use crate::view::Access;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct MountPlan {
    /// Absolute and free of symlinks.
    #[serde(with = "any_path")]
    pub point: PathBuf,
    /// The repository's current branch if `None`.
    pub branch: Option<RefName>,
    /// The directory to show at the top. Empty for the whole namespace.
    #[serde(with = "any_path")]
    pub root: PathBuf,
    pub options: AttachOptions,
    pub snapshot_every: Option<Duration>,
    pub ownership: Ownership,
    /// Of the unattended snapshots: the timed ones, and the one at the end.
    pub author: String,
    /// Whether it is to outlive its daemon.
    pub should_last: bool,
    /// Whether it is a temporary fork whose edits go with it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub discards_edits: bool,
    /// Whether the kernel may cache opens and writes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_fast: bool,
}

impl MountPlan {
    /// The same mount as a fast one, which has `work/` at its top unless a part of that is.
    pub fn fast(self) -> Self {
        let root = if self.root.as_os_str().is_empty() { "work".into() } else { self.root };
        Self { root, is_fast: true, ..self }
    }

    pub(super) fn access(&self) -> Access {
        match (self.options.read_only, self.is_fast) {
            (true, _) => Access::ReadOnly,
            (false, true) => Access::Fast,
            (false, false) => Access::Writable,
        }
    }
}

/// What the keeper holds of a mount, beside its files.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct MountNote {
    pub plan: MountPlan,
    pub terms: Terms,
    pub device: MountDevice,
    /// Whether it was made where the daemon can see it, and not in another namespace.
    pub was_visible: bool,
    /// These two name its layer.
    pub family: u64,
    pub branch: RefName,
    /// Cleared when `revfs unmount` commits for itself, or is told not to.
    pub commits_at_end: bool,
}

/// serde's own form of a path is a string, which not every path is.
mod any_path {
    use std::ffi::OsString;
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(path: &Path, to: S) -> Result<S::Ok, S::Error> {
        path.as_os_str().serialize(to)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<PathBuf, D::Error> {
        OsString::deserialize(from).map(PathBuf::from)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json, to_value};

    use super::*;

    #[test]
    fn a_note_keeps_its_form() {
        let plan = json!({
            "point": { "Unix": b"/\xff" },
            "branch": null,
            "root": { "Unix": b"work" },
            "options": { "read_only": false, "allow_other": true, "no_exec": false },
            "snapshot_every": { "secs": 60, "nanos": 0 },
            "ownership": { "mounter": { "uid": 1, "gid": 2 }, "uid": null, "gid": 3 },
            "author": "A <a@example.org>",
            "should_last": true,
        });
        let note = json!({
            "plan": plan,
            "terms": { "init": [1], "wanted": 2, "id": 3, "is_lasting": true },
            "device": 7,
            "was_visible": true,
            "family": u64::MAX,
            "branch": "main",
            "commits_at_end": true,
        });
        assert_eq!(to_value(from_value::<MountNote>(note.clone()).unwrap()).unwrap(), note);
    }
}
