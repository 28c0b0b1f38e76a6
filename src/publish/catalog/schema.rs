//! What the files of a catalog are called, and what they hold.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::ser::PrettyFormatter;

use super::cid::cid;
use crate::error::{Error, Result};

/// What a module's directory holds.
pub(super) const MODULE_FILE: &str = "_module.json";
pub(super) const MIRRORS_FILE: &str = "_mirrors.json";
pub(super) const RELEASES_DIR: &str = "_releases";
pub(super) const REPLAYS_DIR: &str = "_replays";

/// The label and the ware type of the item that names a revision.
pub(super) const OWN_ITEM: &str = "revfs";
/// The label of the item that names the Git commit from which a revision was imported.
pub(super) const GIT_ITEM: &str = "src";
/// The key in a release's metadata for its tag, where the release has another name.
pub(super) const TAG_KEY: &str = "tag";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ModuleFile {
    #[serde(rename = "catalogmodule.v1")]
    pub module: Module,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Module {
    pub name: String,
    /// The CID of each release.
    pub releases: Labels,
    pub metadata: Labels,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Release {
    #[serde(rename = "releaseName")]
    pub name: String,
    /// A ware, `type:hash`, for each label.
    pub items: Labels,
    pub metadata: Labels,
}

impl Release {
    pub fn cid(&self) -> Result<String> {
        Ok(cid(&serde_json::to_value(self).map_err(Error::failed)?))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ReplayFile {
    /// The CID covers this, and not the key around it.
    #[serde(rename = "plot.v1")]
    pub plot: serde_json::Value,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct MirrorsFile {
    #[serde(rename = "catalogmirrors.v1")]
    mirrors: Mirrors,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Mirrors {
    #[serde(skip_serializing_if = "Option::is_none")]
    by_ware: Option<BTreeMap<String, Vec<String>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    by_module: Option<BTreeMap<String, BTreeMap<String, Vec<String>>>>,
}

/// Text by name. It is written in natural order, and a name that comes twice is refused: the CID
/// would cover only one of the two.
#[derive(Default)]
pub(super) struct Labels(pub BTreeMap<String, String>);

impl Serialize for Labels {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut labels: Vec<_> = self.0.iter().collect();
        labels.sort_by_cached_key(|(name, _)| natural_key(name));
        serializer.collect_map(labels)
    }
}

impl<'de> Deserialize<'de> for Labels {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> de::Visitor<'de> for Labels {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of strings")
    }

    fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, text)) = map.next_entry::<String, String>()? {
            if self.0.insert(name.clone(), text).is_some() {
                return Err(de::Error::custom(format_args!("the key {name:?} comes twice")));
            }
        }
        Ok(self)
    }
}

/// Orders runs of digits by their value and before other text, so that `v9` precedes `v10`.
fn natural_key(name: &str) -> Vec<(usize, &[u8])> {
    let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let key = runs.map(|run| {
        if !run.iter().all(u8::is_ascii_digit) {
            return (usize::MAX, run);
        }
        // With no leading zeros, the longer number is the greater.
        let zeros = run.iter().take_while(|digit| **digit == b'0').count();
        let digits = &run[zeros..];
        (digits.len(), digits)
    });
    key.collect()
}

/// JSON indented with tabs, as Warpforge writes it.
pub(super) fn to_json(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut json = Vec::new();
    let mut serializer =
        serde_json::Serializer::with_formatter(&mut json, PrettyFormatter::with_indent(b"\t"));
    value.serialize(&mut serializer).map_err(Error::failed)?;
    json.push(b'\n');
    Ok(json)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_written_in_natural_order_and_may_not_repeat() {
        let labels: Labels = serde_json::from_str(r#"{"v10":"","va":"","v9":"","2":""}"#).unwrap();
        assert_eq!(serde_json::to_string(&labels).unwrap(), r#"{"2":"","v9":"","v10":"","va":""}"#);
        assert!(serde_json::from_str::<Labels>(r#"{"a":"1","a":"2"}"#).is_err());
    }
}
