//! The branches and tags that a device tells others of.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::Value;

use super::identity::Device;
use crate::error::Result;
use crate::history::{History, RefKind, RefName};
use crate::object::CommitId;

const CURRENT_BRANCH: &str = "branch";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct SharedRef {
    pub kind: RefKind,
    pub name: RefName,
    pub target: CommitId,
    /// Those of an annotated tag.
    pub annotations: Vec<Bytes>,
}

#[derive(Default)]
pub(super) struct Refs {
    pub all: Vec<SharedRef>,
    pub current: Option<RefName>,
}

/// JSON values by topic and key, which is how remotes and bundles hold [`Refs`].
pub(super) type Entries = BTreeMap<String, BTreeMap<String, Value>>;

pub(super) const TOPICS: [&str; 3] = ["heads", "tags", "current"];

impl Refs {
    /// All but those that stand for another device's, which that device tells of itself.
    pub fn local(history: &History) -> Result<Self> {
        let branches = history
            .branches("")
            .map(|row| row.map(|(name, head)| (RefKind::Branch, name, head, Vec::new())));
        let tags = history
            .tags("")
            .map(|row| row.map(|(name, tag)| (RefKind::Tag, name, tag.target, tag.annotations)));
        let mut all = Vec::new();
        for row in branches.chain(tags) {
            let (kind, name, number, annotations) = row?;
            if name.as_str().split_once('/').and_then(|(top, _)| Device::parse(top)).is_none() {
                let target = history.revision(number)?.id;
                all.push(SharedRef { kind, name, target, annotations });
            }
        }
        Ok(Self { all, current: Some(history.current_branch()?) })
    }

    pub fn to_entries(&self) -> Entries {
        let [heads, tags, current] = TOPICS;
        let mut entries = Entries::new();
        let mut set = |topic: &str, key: &str, value| {
            entries.entry(topic.to_owned()).or_default().insert(key.to_owned(), value);
        };
        for shared in &self.all {
            let topic = if shared.kind == RefKind::Branch { heads } else { tags };
            set(topic, shared.name.as_str(), shared.value());
        }
        self.current.iter().for_each(|name| set(current, CURRENT_BRANCH, name.as_str().into()));
        entries
    }

    /// Also returns how many entries made no sense.
    pub fn from_entries(entries: &Entries) -> (Self, usize) {
        let [heads, tags, current] = TOPICS.map(|topic| entries.get(topic));
        let current =
            current.and_then(|topic| RefName::new(topic.get(CURRENT_BRANCH)?.as_str()?).ok());
        let (mut all, mut senseless) = (Vec::new(), 0);
        for (kind, topic) in [(RefKind::Branch, heads), (RefKind::Tag, tags)] {
            for (name, value) in topic.into_iter().flatten().filter(|entry| !entry.1.is_null()) {
                match SharedRef::parse(kind, name, value) {
                    Some(shared) => all.push(shared),
                    None => senseless += 1,
                }
            }
        }
        (Self { all, current }, senseless)
    }
}

impl SharedRef {
    /// The id, or an array of the id and the annotations.
    fn value(&self) -> Value {
        let id = self.target.to_string();
        if self.annotations.is_empty() {
            return id.into();
        }
        std::iter::once(id).chain(self.annotations.iter().map(hex::encode)).collect()
    }

    fn parse(kind: RefKind, name: &str, value: &Value) -> Option<Self> {
        let parts = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        let (id, annotations) = parts.split_first()?;
        let annotation = |value: &Value| hex::decode(value.as_str()?).ok().map(Bytes::from);
        Some(Self {
            kind,
            name: RefName::new(name).ok()?,
            target: CommitId(id.as_str()?.parse().ok()?),
            annotations: annotations.iter().map(annotation).collect::<Option<_>>()?,
        })
    }
}
