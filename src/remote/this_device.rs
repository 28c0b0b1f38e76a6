//! Which device this repository is. One that is moved stays the same, and a copy becomes another.
//!
//! A device must be the only writer of its files. Where the file `device` misleads, as after a
//! backup of the repository has been put back, a remote shows it: it then has a state of this device
//! that this copy never wrote.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use nix::unistd::gethostname;
use serde::{Deserialize, Serialize};

use super::crypto::key::random_bytes;
use super::device::{DeviceName, HEX_DIGITS, MAX_LABEL_BYTES};
use super::fingerprint::fingerprint;
use crate::error::{Error, Result};
use crate::object::Time;
use crate::store::RepoDir;

const DEVICE_FILE: &str = "device";

pub(crate) struct ThisDevice {
    pub name: DeviceName,
    dir: Arc<RepoDir>,
    record: DeviceRecord,
    /// Whether the file said the same. Otherwise nothing is known of earlier states.
    is_remembered: bool,
}

/// It is stored as JSON, so the names of the fields are fixed.
#[derive(Clone, Serialize, Deserialize)]
struct DeviceRecord {
    digits: String,
    label: Option<String>,
    /// A fingerprint of the machine's id.
    machine: String,
    /// Where the repository was.
    path: OsString,
    /// No state that this copy has written to any remote has a higher sequence.
    sequence: u64,
}

impl ThisDevice {
    /// It writes nothing.
    pub fn load(dir: &Arc<RepoDir>, label: Option<&str>) -> Result<Self> {
        let machine_id = machine_id()?;
        let machine = fingerprint(&[b"revfs machine", &machine_id]);
        let stored = read_record(&dir.file(DEVICE_FILE))
            .filter(|record| record.machine == machine && !is_copied(dir, record));
        let is_remembered = stored.is_some();
        let (digits, sequence) = match stored {
            Some(record) => (record.digits, record.sequence),
            None => (first_digits(dir, &machine_id)?, 0),
        };
        let label = label.map(String::from);
        let record = DeviceRecord { digits, label, machine, path: dir.path().into(), sequence };
        Ok(Self { name: record.name()?, dir: dir.clone(), record, is_remembered })
    }

    /// With the label that it had when it last wrote to a remote.
    pub(super) fn load_as_last_time(dir: &Arc<RepoDir>) -> Result<Self> {
        Self::load(dir, read_record(&dir.file(DEVICE_FILE)).and_then(|it| it.label).as_deref())
    }

    /// Whether another copy must have written the state with this sequence.
    pub(super) fn never_wrote(&self, sequence: u64) -> bool {
        self.is_remembered && sequence > self.record.sequence
    }

    pub(super) fn take_new_name(&mut self) -> Result<()> {
        self.record.digits = hex::encode(random_bytes::<{ HEX_DIGITS / 2 }>()?);
        self.name = self.record.name()?;
        Ok(())
    }

    /// Durably notes that it is about to write a state, and returns that state's sequence.
    pub(super) fn next_sequence(&self, above: u64) -> Result<u64> {
        let stored = read_record(&self.dir.file(DEVICE_FILE)).map_or(0, |record| record.sequence);
        let sequence = above.max(stored).saturating_add(1);
        self.save(sequence)?;
        Ok(sequence)
    }

    /// Makes the name last, if it does not yet.
    pub(super) fn remember(&self, sequence: u64) -> Result<()> {
        match read_record(&self.dir.file(DEVICE_FILE)) {
            Some(old) if old.name()? == self.name && old.path == self.record.path => Ok(()),
            old => self.save(old.map_or(0, |old| old.sequence).max(sequence)),
        }
    }

    fn save(&self, sequence: u64) -> Result<()> {
        let record = DeviceRecord { sequence, ..self.record.clone() };
        self.dir.replace(DEVICE_FILE, &serde_json::to_vec(&record).map_err(Error::failed)?)
    }
}

impl DeviceRecord {
    fn name(&self) -> Result<DeviceName> {
        let label = self.label.as_ref().map(|label| format!("{label}-")).unwrap_or_default();
        DeviceName::parse(&format!("{label}{}", self.digits)).ok_or_else(|| {
            Error::failed("REVFS_DEVICE cannot label a device").with_hint(format!(
                "use up to {MAX_LABEL_BYTES} lower-case letters, digits and hyphens, \
                 starting with a letter"
            ))
        })
    }
}

/// A file that is missing or damaged costs at most a new name.
fn read_record(path: &Path) -> Option<DeviceRecord> {
    let record: DeviceRecord = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
    record.name().is_ok().then_some(record)
}

/// Whether another directory, at the path in the record, is that device still.
fn is_copied(dir: &RepoDir, record: &DeviceRecord) -> bool {
    let old = Path::new(&record.path);
    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    let is_here = old == dir.path()
        || fs::metadata(old).map(identity).ok() == dir.handle().metadata().map(identity).ok();
    !is_here && read_record(&old.join(DEVICE_FILE)).is_some_and(|it| it.digits == record.digits)
}

/// Those that the first release gave the directory, so that an upgrade keeps the name.
fn first_digits(dir: &RepoDir, machine_id: &[u8]) -> Result<String> {
    let metadata = dir.handle().metadata()?;
    // Not every filesystem records when a file was born.
    let born_nanos = metadata.created().map_or(0, |time| Time::from(time).as_nanos());
    let inode = format!("{} {born_nanos}", metadata.ino());
    // A snapshot of a filesystem keeps inode numbers and birth times, but has another path.
    let path = dir.path().into_os_string().into_encoded_bytes();
    let hash = fingerprint(&[b"revfs device", machine_id, inode.as_bytes(), &path]);
    Ok(hash[..HEX_DIGITS].to_owned())
}

fn machine_id() -> Result<Vec<u8>> {
    match fs::read("/etc/machine-id") {
        Ok(id) if !id.trim_ascii().is_empty() => Ok(id),
        // Containers often have no such file, or an empty one.
        _ => Ok(gethostname()?.into_encoded_bytes()),
    }
}
