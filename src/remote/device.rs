//! The name under which one copy of a repository writes to remotes.

use std::os::unix::fs::MetadataExt;
use std::{fmt, fs};

use nix::unistd::gethostname;
use serde::Serialize;

use super::fingerprint::fingerprint;
use crate::error::{Error, Result};
use crate::object::Time;
use crate::store::RepoDir;

const HEX_DIGITS: usize = 12;
const MAX_LABEL_BYTES: usize = 32;

/// Names one copy of a repository on one machine: hex digits, after a label if the user gave one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct DeviceName(String);

impl DeviceName {
    /// Nothing is stored, so a copy of the directory cannot inherit the name.
    pub fn of(dir: &RepoDir, label: Option<&str>) -> Result<Self> {
        let machine = machine_id()?;
        let metadata = dir.handle().metadata()?;
        // Not every filesystem records when a file was born.
        let born_nanos = metadata.created().map_or(0, |time| Time::from(time).as_nanos());
        let inode = format!("{} {born_nanos}", metadata.ino());
        // A snapshot of a filesystem keeps inode numbers and birth times, but has another path.
        let path = dir.path();
        let path = path.as_os_str().as_encoded_bytes();
        let hash = fingerprint(&[b"revfs device", &machine, inode.as_bytes(), path]);
        let digits = &hash[..HEX_DIGITS];
        let name = match label {
            Some(label) => format!("{label}-{digits}"),
            None => digits.to_owned(),
        };
        Self::parse(&name).ok_or_else(|| {
            Error::failed("REVFS_DEVICE cannot label a device").with_hint(format!(
                "use up to {MAX_LABEL_BYTES} lower-case letters, digits and hyphens, \
                 starting with a letter"
            ))
        })
    }

    /// `None` unless `name` has the form of a device's name.
    pub(super) fn parse(name: &str) -> Option<Self> {
        let is_valid = match name.rsplit_once('-') {
            Some((label, digits)) => is_label(label) && is_digits(digits),
            None => is_digits(name),
        };
        is_valid.then(|| Self(name.to_owned()))
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for DeviceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

fn machine_id() -> Result<Vec<u8>> {
    match fs::read("/etc/machine-id") {
        Ok(id) if !id.trim_ascii().is_empty() => Ok(id),
        // Containers often have no such file, or an empty one.
        _ => Ok(gethostname()?.into_encoded_bytes()),
    }
}

fn is_label(label: &str) -> bool {
    label.len() <= MAX_LABEL_BYTES
        && label.starts_with(|c: char| c.is_ascii_lowercase())
        && label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

fn is_digits(digits: &str) -> bool {
    digits.len() == HEX_DIGITS
        && digits.bytes().all(|byte| matches!(byte, b'a'..=b'f' | b'0'..=b'9'))
}

#[cfg(test)]
mod tests {
    use super::DeviceName;

    #[test]
    fn a_name_is_twelve_hex_digits_after_an_optional_label() {
        for name in ["3f9a1c22d0e4", "laptop-3f9a1c22d0e4", "old-laptop2-3f9a1c22d0e4"] {
            assert!(DeviceName::parse(name).is_some(), "{name}");
        }
        for name in ["", "laptop", "3f9a1c22d0e", "3F9A1C22D0E4", "-3f9a1c22d0e4", "2-3f9a1c22d0e4"]
        {
            assert!(DeviceName::parse(name).is_none(), "{name}");
        }
    }
}
