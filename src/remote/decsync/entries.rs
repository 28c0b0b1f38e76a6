//! A device's branches and tags as DecSync v2 entries.
//!
//! An entry is a line of JSON: `[[TOPIC, DEVICE], TIME, KEY, VALUE]`. The times and the file
//! `sequences` are kept right for other DecSync readers. revfs decides nothing by them.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::collection::DecSyncCollection;
use crate::error::{Error, Result};
use crate::remote::backend::contract::Backend;
use crate::remote::crypto::key::Key;
use crate::remote::device::DeviceName;
use crate::remote::refs::{RefEntries, TOPICS};

const SEQUENCES_FILE: &str = "sequences";
/// A larger file is not read.
const MAX_FILE_MIB: u64 = 64;
/// The start of 2020, in Unix seconds. Counters are the seconds since then, which fit the 31 bits
/// that other readers have for them.
const COUNTER_EPOCH: i64 = 1_577_836_800;

/// One device's entry files, as they were read.
pub(crate) struct EntryFiles<'a> {
    backend: &'a dyn Backend,
    collection: &'a DecSyncCollection,
    device: &'a DeviceName,
    lines: BTreeMap<EntryKey, EntryLine>,
    /// The files with lines that cannot be read, such as one that is still being copied.
    flawed_files: BTreeSet<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct EntryKey {
    topic: &'static str,
    name: String,
}

struct EntryLine {
    /// When the value was set, in Unix seconds.
    time: i64,
    value: Value,
    /// The line as it is stored, which is written back as it is until the value changes.
    text: String,
}

/// What one entry file is to hold.
#[derive(Default)]
struct EntryFileContent {
    text: String,
    /// Its number in `sequences`: the time of its latest entry, from [`COUNTER_EPOCH`].
    counter: i64,
}

impl<'a> EntryFiles<'a> {
    /// Reads those of the device's entry files that were listed.
    pub fn read(
        backend: &'a dyn Backend,
        collection: &'a DecSyncCollection,
        device: &'a DeviceName,
        keys: &[Key],
    ) -> Result<Self> {
        let mut files = Self {
            backend,
            collection,
            device,
            lines: BTreeMap::new(),
            flawed_files: BTreeSet::new(),
        };
        // A name is a hash of one byte, so topics may share a file.
        let names: BTreeSet<String> = TOPICS.iter().map(|topic| files.file_of(topic)).collect();
        for name in names {
            let Some(bytes) = files.read_file(&name)? else { continue };
            let text = String::from_utf8_lossy(&bytes);
            let mut is_flawed = !text.ends_with('\n');
            for line in text.lines() {
                if let Some((key, line)) = files.parse_line(line, keys) {
                    files.lines.insert(key, line);
                } else {
                    is_flawed = true;
                }
            }
            if is_flawed {
                files.flawed_files.insert(name);
            }
        }
        Ok(files)
    }

    /// Whether some lines could not be read, and are missing from `entries`.
    pub fn is_flawed(&self) -> bool {
        !self.flawed_files.is_empty()
    }

    pub fn entries(&self) -> RefEntries {
        let mut entries = RefEntries::new();
        for (key, line) in &self.lines {
            let topic = entries.entry(key.topic.to_owned()).or_default();
            topic.insert(key.name.clone(), line.value.clone());
        }
        entries
    }

    /// Makes the files say `entries`, and null for whatever else they said.
    ///
    /// Only files that change or are flawed are written. Each is replaced in one step, but a crash
    /// may come between two, and leave new branches beside old tags.
    pub fn publish(mut self, entries: &RefEntries, key: &Key) -> Result<()> {
        let changes = self.changes_to_reach(entries);
        let time = self.next_time();
        let mut stale_files = std::mem::take(&mut self.flawed_files);
        for (entry, value) in changes {
            let text = self.format_line(&entry, time, value, key)?;
            stale_files.insert(self.file_of(entry.topic));
            self.lines.insert(entry, EntryLine { time, value: value.clone(), text });
        }
        let contents = self.file_contents();
        for name in &stale_files {
            let path = self.collection.path(self.device, name);
            match contents.get(name) {
                Some(content) => self.backend.write(&path, content.text.clone().into())?,
                None => self.backend.delete(&path)?,
            }
        }
        // Counters follow from the entries, so the next sync mends what a crash leaves here.
        self.write_sequences(contents)
    }

    /// The entries that are new or have another value, and null for those that have gone.
    fn changes_to_reach<'e>(&self, entries: &'e RefEntries) -> BTreeMap<EntryKey, &'e Value> {
        let mut wanted = BTreeMap::new();
        for key in self.lines.keys() {
            wanted.insert(key.clone(), &Value::Null);
        }
        for topic in TOPICS {
            let Some(values) = entries.get(topic) else { continue };
            for (name, value) in values {
                wanted.insert(EntryKey { topic, name: name.clone() }, value);
            }
        }
        wanted.retain(|key, value| self.lines.get(key).is_none_or(|line| line.value != **value));
        wanted
    }

    /// Now, or just after the latest entry if that is later. In DecSync only a strictly later time
    /// wins, however quickly syncs follow and whatever the clock does.
    fn next_time(&self) -> i64 {
        let after_latest = self.lines.values().map(|line| line.time + 1).max().unwrap_or(0);
        Timestamp::now().as_second().max(after_latest)
    }

    /// By the name of the file.
    fn file_contents(&self) -> BTreeMap<String, EntryFileContent> {
        let mut contents = BTreeMap::<String, EntryFileContent>::new();
        for (key, line) in &self.lines {
            let content = contents.entry(self.file_of(key.topic)).or_default();
            content.counter = content.counter.max(line.time - COUNTER_EPOCH);
            content.text.push_str(&line.text);
            content.text.push('\n');
        }
        contents
    }

    fn write_sequences(&self, contents: BTreeMap<String, EntryFileContent>) -> Result<()> {
        let counters: Value =
            contents.into_iter().map(|(name, content)| (name, content.counter)).collect();
        let text = format!("{counters}\n");
        if self.read_file(SEQUENCES_FILE)?.is_none_or(|old| old != text) {
            self.backend.write(&self.collection.path(self.device, SEQUENCES_FILE), text.into())?;
        }
        Ok(())
    }

    /// `None` if the file was not listed.
    fn read_file(&self, name: &str) -> Result<Option<Bytes>> {
        let Some(file) = self.collection.file(self.device, name) else { return Ok(None) };
        match self.backend.read_all(&file.path, MAX_FILE_MIB << 20)? {
            Some(bytes) => Ok(Some(bytes)),
            None => Err(Error::failed(format!("{} is larger than {MAX_FILE_MIB} MiB", file.path))),
        }
    }

    fn file_of(&self, topic: &str) -> String {
        entry_file_name(&[topic, self.device.as_str()])
    }

    fn format_line(&self, entry: &EntryKey, time: i64, value: &Value, key: &Key) -> Result<String> {
        let name = &entry.name;
        let path = json!([entry.topic, self.device]);
        let time = Timestamp::from_second(time).map_err(Error::failed)?.to_string();
        let time = time.trim_end_matches('Z');
        let line = match key.alias(json!([path, name]).to_string().as_bytes()) {
            None => json!([path, time, name, value]),
            Some(alias) => {
                // The path is sealed too, so that the line cannot pass for another device's.
                let sealed = key.seal_message(json!([path, name, value]).to_string().as_bytes())?;
                json!([path, time, alias, hex::encode(sealed)])
            }
        };
        Ok(line.to_string())
    }

    /// `None` if the line is malformed, opens with none of the keys, or is not this device's.
    /// Whatever the reason, its file counts as flawed.
    fn parse_line(&self, text: &str, keys: &[Key]) -> Option<(EntryKey, EntryLine)> {
        let (path, time, name, value): ([String; 2], String, String, Value) =
            serde_json::from_str(text).ok()?;
        let (path, name, value) = if self.collection.is_encrypted {
            let sealed = hex::decode(value.as_str()?).ok()?;
            let message = keys.iter().find_map(|key| key.open_message(&sealed))?;
            serde_json::from_slice(&message).ok()?
        } else {
            (path, name, value)
        };
        let topic = TOPICS.into_iter().find(|topic| path == [*topic, self.device.as_str()])?;
        let time = format!("{time}Z").parse::<Timestamp>().ok()?.as_second();
        Some((EntryKey { topic, name }, EntryLine { time, value, text: text.to_owned() }))
    }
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
