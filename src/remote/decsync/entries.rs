//! A device's branches and tags as DecSync v2 entries.
//!
//! An entry is a line of JSON: `[[TOPIC, DEVICE], TIME, KEY, VALUE]`. The files follow from the
//! device's state, and are written for other DecSync readers. revfs reads them only for a device that
//! has no state, as in format 1, and decides nothing by their times.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::collection::DecSyncCollection;
use crate::error::{Error, Result};
use crate::remote::backend::contract::Backend;
use crate::remote::crypto::key::Key;
use crate::remote::device::DeviceName;
use crate::remote::refs::{RefEntries, TOPICS};

pub(crate) const SEQUENCES_FILE: &str = "sequences";
/// A larger file is not read. The largest state gives smaller ones.
pub(crate) const MAX_ENTRY_FILE_BYTES: u64 = 2 << 30;
/// The start of 2020, in Unix seconds. Counters are the seconds since then, which fit the 31 bits
/// that other readers have for them.
const COUNTER_EPOCH: i64 = 1_577_836_800;

/// By topic and key: when the value was set, in Unix seconds, and the value.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TimedEntries(BTreeMap<String, BTreeMap<String, (i64, Value)>>);

/// What a device's entry files say.
#[derive(Default)]
pub(crate) struct ReadEntries {
    pub entries: TimedEntries,
    /// The paths of the files with lines that cannot be read, such as one that is still being copied.
    pub flawed: Vec<String>,
}

impl TimedEntries {
    /// Reads those of the device's entry files that were listed.
    pub fn read(
        backend: &dyn Backend,
        collection: &DecSyncCollection,
        device: &DeviceName,
        keys: &[Key],
    ) -> Result<ReadEntries> {
        let mut read = ReadEntries::default();
        // A name is a hash of one byte, so topics may share a file.
        for name in BTreeSet::from(TOPICS.map(|topic| file_of(topic, device))) {
            let path = collection.path(device, &name);
            if collection.size(&path).is_none() {
                continue;
            }
            let bytes = backend.read_all(&path, MAX_ENTRY_FILE_BYTES)?.unwrap_or_default();
            let text = String::from_utf8_lossy(&bytes);
            let mut is_flawed = !text.ends_with('\n');
            for line in text.lines() {
                is_flawed |= read.entries.add_line(line, device, keys).is_none();
            }
            read.flawed.extend(is_flawed.then_some(path));
        }
        Ok(read)
    }

    /// `None` if the line is malformed, opens with none of the keys, or is not this device's.
    fn add_line(&mut self, text: &str, device: &DeviceName, keys: &[Key]) -> Option<()> {
        let (path, time, name, value): ([String; 2], String, String, Value) =
            serde_json::from_str(text).ok()?;
        let (path, name, value) = if keys == [Key::Plain] {
            (path, name, value)
        } else {
            let sealed = hex::decode(value.as_str()?).ok()?;
            let message = keys.iter().find_map(|key| key.open_message(&sealed))?;
            serde_json::from_slice(&message).ok()?
        };
        let topic = TOPICS.into_iter().find(|topic| path == [*topic, device.as_str()])?;
        let time = format!("{time}Z").parse::<Timestamp>().ok()?.as_second();
        self.0.entry(topic.to_owned()).or_default().insert(name, (time, value));
        Some(())
    }

    pub fn values(&self) -> RefEntries {
        let without_times = |values: &BTreeMap<String, (i64, Value)>| {
            values.iter().map(|(name, (_, value))| (name.clone(), value.clone())).collect()
        };
        self.0.iter().map(|(topic, values)| (topic.clone(), without_times(values))).collect()
    }

    /// Makes them say `wanted`, and null for whatever else they said.
    pub fn update(&mut self, wanted: &RefEntries) {
        // In DecSync only a strictly later time wins, however quickly syncs follow and whatever the
        // clock does.
        let latest = self.0.values().flatten().map(|(_, (time, _))| *time).max().unwrap_or(0);
        let now = Timestamp::now().as_second().max(latest.saturating_add(1));
        for (topic, values) in &mut self.0 {
            for (name, entry) in values {
                if !entry.1.is_null() && wanted.get(topic).is_none_or(|it| !it.contains_key(name)) {
                    *entry = (now, Value::Null);
                }
            }
        }
        for (topic, values) in wanted {
            let old = self.0.entry(topic.clone()).or_default();
            for (name, value) in values {
                if old.get(name).is_none_or(|(_, old)| old != value) {
                    old.insert(name.clone(), (now, value.clone()));
                }
            }
        }
    }

    /// The text of each entry file by its name, with `sequences` last. It is the same each time.
    pub fn files(&self, device: &DeviceName, key: &Key) -> Result<BTreeMap<String, String>> {
        let mut files = BTreeMap::<String, String>::new();
        let mut counters = BTreeMap::<String, i64>::new();
        for (topic, values) in &self.0 {
            let file = file_of(topic, device);
            for (name, (time, value)) in values {
                let line = format_line(json!([topic, device]), *time, name, value, key)?;
                files.entry(file.clone()).or_default().push_str(&format!("{line}\n"));
                let counter = counters.entry(file.clone()).or_default();
                *counter = time.saturating_sub(COUNTER_EPOCH).max(*counter);
            }
        }
        files.insert(SEQUENCES_FILE.to_owned(), format!("{}\n", json!(counters)));
        Ok(files)
    }
}

fn format_line(path: Value, time: i64, name: &str, value: &Value, key: &Key) -> Result<Value> {
    let time = Timestamp::from_second(time).map_err(Error::failed)?.to_string();
    let time = time.trim_end_matches('Z');
    Ok(match key.alias(json!([path, name]).to_string().as_bytes()) {
        None => json!([path, time, name, value]),
        Some(alias) => {
            // The path is sealed too, so that the line cannot pass for another device's.
            let sealed = key.seal_repeatably(json!([path, name, value]).to_string().as_bytes())?;
            json!([path, time, alias, hex::encode(sealed)])
        }
    })
}

fn file_of(topic: &str, device: &DeviceName) -> String {
    entry_file_name(&[topic, device.as_str()])
}

/// DecSync's hash of an entry's path, in two hex digits.
fn entry_file_name(path: &[&str]) -> String {
    const STRING_BASE: u8 = 19;
    const PATH_BASE: u8 = 199;
    let string_hashes = path.iter().map(|part| polynomial(STRING_BASE, part.bytes()));
    format!("{:02x}", polynomial(PATH_BASE, string_hashes))
}

/// The polynomial with these coefficients, highest first, at `base` and modulo 256.
fn polynomial(base: u8, coefficients: impl Iterator<Item = u8>) -> u8 {
    coefficients.fold(0, |sum: u8, term| sum.wrapping_mul(base).wrapping_add(term))
}

#[cfg(test)]
mod tests {
    use super::entry_file_name;

    #[test]
    fn entry_files_are_named_as_decsync_names_them() {
        assert_eq!(entry_file_name(&["feeds", "subscriptions"]), "b9");
        assert_eq!(entry_file_name(&["foo", "bar", "baz"]), "e2");
        assert_eq!(entry_file_name(&["heads", "devA"]), "8d");
    }
}
