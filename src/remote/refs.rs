//! The branches and tags that a device tells others of, and their form in remotes and bundles.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::Value;

use super::device::DeviceName;
use crate::error::Result;
use crate::history::{History, KnownPeers, RefKind, RefName, RevNo};
use crate::object::CommitId;

const HEADS_TOPIC: &str = "heads";
const TAGS_TOPIC: &str = "tags";
const CURRENT_TOPIC: &str = "current";
pub(super) const TOPICS: [&str; 3] = [HEADS_TOPIC, TAGS_TOPIC, CURRENT_TOPIC];
/// The only key of the topic `current`.
const CURRENT_BRANCH_KEY: &str = "branch";

/// JSON values by topic and key, which is how remotes and bundles hold [`SharedRefs`].
/// Null is the value of a reference that was deleted.
pub(super) type RefEntries = BTreeMap<String, BTreeMap<String, Value>>;

/// A branch or tag. It names a commit by id, since each replica has its own revision numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct SharedRef {
    pub kind: RefKind,
    pub name: RefName,
    pub target: CommitId,
    /// Those of an annotated tag.
    pub annotations: Vec<Bytes>,
}

/// All that one device tells of.
#[derive(Default)]
pub(super) struct SharedRefs {
    pub all: Vec<SharedRef>,
    pub current_branch: Option<RefName>,
    /// How many entries were left out because they made no sense.
    pub invalid_entries: usize,
}

/// A device, and what it tells of.
pub(super) struct DeviceRefs {
    pub device: DeviceName,
    pub refs: SharedRefs,
}

impl SharedRefs {
    /// The repository's own, less the temporary ones, and those that are called `DEVICE/NAME` after a device that it has
    /// met. Those stand for that device's, which it tells of itself.
    pub fn local(history: &History) -> Result<Self> {
        // Both scans begin before either is read, so that they show nearly the same moment.
        let branches = history.branches("");
        let tags = history.tags("");
        let mut all = Vec::new();
        let mut add = |kind, name: RefName, number: RevNo, annotations| -> Result<()> {
            if !name.is_temporary() && !is_under_device(history, &name)? {
                let target = history.revision(number)?.id;
                all.push(SharedRef { kind, name, target, annotations });
            }
            Ok(())
        };
        for row in branches {
            let (name, head) = row?;
            add(RefKind::Branch, name, head, Vec::new())?;
        }
        for row in tags {
            let (name, tag) = row?;
            add(RefKind::Tag, name, tag.target, tag.annotations)?;
        }
        Ok(Self { all, current_branch: Some(history.current_branch()?), invalid_entries: 0 })
    }

    pub fn to_entries(&self) -> RefEntries {
        let mut entries = RefEntries::new();
        let mut set = |topic: &str, key: &str, value| {
            entries.entry(topic.to_owned()).or_default().insert(key.to_owned(), value);
        };
        for shared in &self.all {
            set(topic_of(shared.kind), shared.name.as_str(), shared.to_value());
        }
        if let Some(name) = &self.current_branch {
            set(CURRENT_TOPIC, CURRENT_BRANCH_KEY, name.as_str().into());
        }
        entries
    }

    pub fn from_entries(entries: &RefEntries) -> Self {
        let mut refs = Self { current_branch: current_branch_in(entries), ..Self::default() };
        for kind in [RefKind::Branch, RefKind::Tag] {
            let Some(values) = entries.get(topic_of(kind)) else { continue };
            for (name, value) in values {
                if value.is_null() {
                    continue;
                }
                match SharedRef::parse(kind, name, value) {
                    Some(shared) => refs.all.push(shared),
                    None => refs.invalid_entries += 1,
                }
            }
        }
        refs
    }
}

impl SharedRef {
    /// The id, or an array of the id and the annotations, all in hex.
    fn to_value(&self) -> Value {
        let id = self.target.to_string();
        if self.annotations.is_empty() {
            return id.into();
        }
        std::iter::once(id).chain(self.annotations.iter().map(hex::encode)).collect()
    }

    /// `None` if any part is invalid. The user is told of the device, and not of the part.
    fn parse(kind: RefKind, name: &str, value: &Value) -> Option<Self> {
        let (id, encoded_annotations) = match value {
            Value::Array(parts) => parts.split_first()?,
            id => (id, [].as_slice()),
        };
        let name = RefName::new(name).ok()?;
        let target = CommitId(id.as_str()?.parse().ok()?);
        let mut annotations = Vec::new();
        for encoded in encoded_annotations {
            annotations.push(hex::decode(encoded.as_str()?).ok()?.into());
        }
        Some(Self { kind, name, target, annotations })
    }
}

fn topic_of(kind: RefKind) -> &'static str {
    match kind {
        RefKind::Branch => HEADS_TOPIC,
        RefKind::Tag => TAGS_TOPIC,
    }
}

fn is_under_device(history: &History, name: &RefName) -> Result<bool> {
    match name.as_str().split_once('/').and_then(|(first, _)| DeviceName::parse(first)) {
        Some(device) => KnownPeers(&history.store).has_device(device.as_str()),
        None => Ok(false),
    }
}

fn current_branch_in(entries: &RefEntries) -> Option<RefName> {
    let name = entries.get(CURRENT_TOPIC)?.get(CURRENT_BRANCH_KEY)?.as_str()?;
    // It is only a suggestion to a new clone, which can do without.
    RefName::new(name).ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn entries_read_back_less_those_that_are_deleted_or_invalid() {
        let id = "ab".repeat(20);
        let entries = json!({
            "heads": { "main": id, "deleted": null, "short": "ab" },
            "tags": { "v1": [id, "6869"], "empty": [] },
            "current": { "branch": "main" },
        });
        let refs = SharedRefs::from_entries(&serde_json::from_value(entries).unwrap());
        assert_eq!(refs.invalid_entries, 2);
        assert_eq!(refs.all[1].annotations, ["hi"]);
        assert_eq!(
            json!(refs.to_entries()),
            json!({
                "heads": { "main": id },
                "tags": { "v1": [id, "6869"] },
                "current": { "branch": "main" },
            })
        );
    }
}
