//! What the files of a catalog hold.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::ser::PrettyFormatter;

use super::cid::cid;
use crate::error::{Error, Result};
use crate::text::{MAX_TYPED_FILE, decode_typed};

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
        let digits = &run[run.iter().take_while(|digit| **digit == b'0').count()..];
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

pub(super) fn read<T: DeserializeOwned>(path: &Path) -> Result<T> {
    // Opening a FIFO must not wait for a writer.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    if !file.metadata()?.is_file() {
        return Err(Error::failed("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    file.take(MAX_TYPED_FILE as u64 + 1).read_to_end(&mut bytes)?;
    serde_json::from_str(&decode_typed(&bytes)?).map_err(Error::failed)
}
