//! A device's branches and tags as DecSync v2 entries.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde_json::{Value, json};

use super::cipher::Key;
use super::identity::Device;
use super::layout::Collection;
use super::refs::{Entries, TOPICS};
use super::volume::Volume;
use crate::error::{Error, Result};

const MARKER: &str = ".decsync-info";
const SEQUENCES: &str = "sequences";
const MAX_FILE: u64 = 64 << 20;
/// Counters are the seconds since 2020, which fit the 31 bits that other readers have for them.
const COUNTER_EPOCH: i64 = 1_577_836_800;

/// One device's entry files.
pub(super) struct Ledger<'a> {
    volume: &'a dyn Volume,
    collection: &'a Collection,
    device: &'a Device,
    /// By topic and key.
    lines: BTreeMap<(&'static str, String), Line>,
    /// The files with lines that cannot be read, such as one that is still being copied.
    pub flawed: BTreeSet<String>,
}

struct Line {
    second: i64,
    value: Value,
    text: String,
}

impl<'a> Ledger<'a> {
    pub fn read(
        volume: &'a dyn Volume,
        collection: &'a Collection,
        device: &'a Device,
        keys: &[Key],
    ) -> Result<Self> {
        let (lines, flawed) = Default::default();
        let mut ledger = Self { volume, collection, device, lines, flawed };
        for name in BTreeSet::from(TOPICS.map(|topic| ledger.file_of(topic))) {
            let Some(bytes) = ledger.read_file(&name)? else { continue };
            let text = String::from_utf8_lossy(&bytes);
            let lines: Vec<_> = text.lines().map(|line| ledger.parse(line, keys)).collect();
            if !text.ends_with('\n') || lines.iter().any(Option::is_none) {
                ledger.flawed.insert(name);
            }
            ledger.lines.extend(lines.into_iter().flatten());
        }
        Ok(ledger)
    }

    pub fn entries(&self) -> Entries {
        let mut entries = Entries::new();
        for ((topic, key), line) in &self.lines {
            entries.entry((*topic).to_owned()).or_default().insert(key.clone(), line.value.clone());
        }
        entries
    }

    /// Makes the files say `entries`, and null for whatever else they said. Only changes are written.
    pub fn publish(mut self, entries: &Entries, key: &Key) -> Result<()> {
        let mut wanted: BTreeMap<_, _> =
            self.lines.keys().map(|k| (k.clone(), &Value::Null)).collect();
        for topic in TOPICS {
            let values = entries.get(topic).into_iter().flatten();
            wanted.extend(values.map(|(name, value)| ((topic, name.clone()), value)));
        }
        wanted.retain(|name, value| self.lines.get(name).is_none_or(|line| line.value != **value));
        // Only a strictly later time wins, however quickly syncs follow and whatever the clock does.
        let after_all = self.lines.values().map(|line| line.second + 1).max();
        let second = Timestamp::now().as_second().max(after_all.unwrap_or(0));
        let mut stale = std::mem::take(&mut self.flawed);
        for ((topic, name), value) in wanted {
            let text = self.format(topic, second, &name, value, key)?;
            stale.insert(self.file_of(topic));
            self.lines.insert((topic, name), Line { second, value: value.clone(), text });
        }
        self.write_files(&stale)
    }

    fn write_files(&self, stale: &BTreeSet<String>) -> Result<()> {
        let mut files = BTreeMap::<String, (i64, String)>::new();
        for ((topic, _), line) in &self.lines {
            let (counter, text) = files.entry(self.file_of(topic)).or_default();
            *counter = (line.second - COUNTER_EPOCH).max(*counter);
            text.extend([&line.text, "\n"]);
        }
        for name in stale {
            let path = self.collection.path(self.device, name);
            match files.get(name) {
                Some((_, text)) => self.volume.write(&path, text.clone().into())?,
                None => self.volume.delete(&path)?,
            }
        }
        // Counters follow from the entries, so the next sync mends what a crash leaves here.
        let counters: Value = files.into_iter().map(|(name, file)| (name, file.0)).collect();
        let counters = format!("{counters}\n");
        if self.read_file(SEQUENCES)?.is_none_or(|old| old != counters) {
            self.volume.write(&self.collection.path(self.device, SEQUENCES), counters.into())?;
        }
        Ok(())
    }

    fn read_file(&self, name: &str) -> Result<Option<bytes::Bytes>> {
        let Some(file) = self.collection.file(self.device, name) else { return Ok(None) };
        let too_large = || Error::failed(format!("{} is larger than 64 MiB", file.path));
        self.volume.read_all(&file.path, MAX_FILE)?.ok_or_else(too_large).map(Some)
    }

    fn file_of(&self, topic: &str) -> String {
        entry_file(&[topic, self.device.as_str()])
    }

    fn format(
        &self,
        topic: &str,
        second: i64,
        name: &str,
        value: &Value,
        key: &Key,
    ) -> Result<String> {
        let path = json!([topic, self.device]);
        let time = Timestamp::from_second(second).map_err(Error::failed)?.to_string();
        let time = time.trim_end_matches('Z');
        let line = match key.alias(json!([path, name]).to_string().as_bytes()) {
            None => json!([path, time, name, value]),
            Some(alias) => {
                let sealed = key.seal_message(json!([path, name, value]).to_string().as_bytes())?;
                json!([path, time, alias, hex::encode(sealed)])
            }
        };
        Ok(line.to_string())
    }

    fn parse(&self, text: &str, keys: &[Key]) -> Option<((&'static str, String), Line)> {
        let (mut path, time, mut name, mut value): ([String; 2], String, String, Value) =
            serde_json::from_str(text).ok()?;
        if self.collection.is_encrypted {
            let sealed = hex::decode(value.as_str()?).ok()?;
            let message = keys.iter().find_map(|key| key.open_message(&sealed))?;
            (path, name, value) = serde_json::from_slice(&message).ok()?;
        }
        let topic = TOPICS.into_iter().find(|topic| path == [*topic, self.device.as_str()])?;
        let second = format!("{time}Z").parse::<Timestamp>().ok()?.as_second();
        Some(((topic, name), Line { second, value, text: text.to_owned() }))
    }
}

/// Makes the volume a DecSync directory, unless it is one. Every device would write the same bytes.
pub(super) fn mark(volume: &dyn Volume) -> Result<()> {
    if volume.exists(MARKER)? { Ok(()) } else { volume.write(MARKER, r#"{"version":2}"#.into()) }
}

fn entry_file(path: &[&str]) -> String {
    let polynomial = |at: u8| move |sum: u8, term: u8| sum.wrapping_mul(at).wrapping_add(term);
    let parts = path.iter().map(|part| part.bytes().fold(0, polynomial(19)));
    format!("{:02x}", parts.fold(0, polynomial(199)))
}

#[cfg(test)]
mod tests {
    use super::entry_file;

    #[test]
    fn entry_files_are_named_as_decsync_names_them() {
        assert_eq!(entry_file(&["feeds", "subscriptions"]), "b9");
        assert_eq!(entry_file(&["foo", "bar", "baz"]), "e2");
        assert_eq!(entry_file(&["heads", "devA"]), "8d");
    }
}
