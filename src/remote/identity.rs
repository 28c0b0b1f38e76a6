//! Who is writing: which repository, and which copy of it.

use std::os::unix::fs::MetadataExt;
use std::{fmt, fs};

use super::folder::write_durably;
use crate::error::{Context, Error, Result};
use crate::history::{History, RevNo};
use crate::store::{RepoDir, RepoId};

const DIGITS: usize = 12;
const MAX_LABEL: usize = 32;

/// Names one copy of a repository on one machine: hex digits, after a label if the user gave one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub(crate) struct Device(String);

impl Device {
    /// Nothing is stored, so a copy of the directory cannot inherit the name.
    pub fn of(dir: &RepoDir, label: Option<&str>) -> Result<Self> {
        let machine = fs::read("/etc/machine-id").unwrap_or_default();
        let machine = if machine.trim_ascii().is_empty() {
            nix::unistd::gethostname()?.into_encoded_bytes()
        } else {
            machine
        };
        let metadata = dir.handle().metadata()?;
        let born = metadata.created().ok().map(|time| crate::object::Time::from(time).as_nanos());
        let inode = format!("{} {}", metadata.ino(), born.unwrap_or(0));
        // A snapshot of a filesystem keeps inode numbers and birth times, but has another path.
        let path = dir.path().as_os_str().as_encoded_bytes();
        let digits = super::fingerprint(&[b"revfs device", &machine, inode.as_bytes(), path]);
        let label = label.map(|label| format!("{label}-")).unwrap_or_default();
        Self::parse(&format!("{label}{}", &digits[..DIGITS])).ok_or_else(|| {
            Error::failed("REVFS_DEVICE cannot label a device").with_hint(format!(
                "use up to {MAX_LABEL} lower-case letters, digits and hyphens, starting with a letter"
            ))
        })
    }

    pub(super) fn parse(name: &str) -> Option<Self> {
        let (label, digits) = name.rsplit_once('-').unwrap_or(("unlabelled", name));
        let is_valid = label.len() <= MAX_LABEL
            && label.starts_with(|c: char| c.is_ascii_lowercase())
            && label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
            && digits.len() == DIGITS
            && digits.bytes().all(|byte| matches!(byte, b'a'..=b'f' | b'0'..=b'9'));
        is_valid.then(|| Self(name.to_owned()))
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Which repository this is, and whether it may still become another.
pub(super) struct Identity {
    pub id: RepoId,
    /// It has no revision, and so nothing that could get mixed into another's history.
    pub is_blank: bool,
}

impl Identity {
    pub fn of(history: &History) -> Result<Self> {
        // Read afresh, since it may have been adopted after the repository was opened.
        let id = RepoDir::open(history.store.dir().path())?.id();
        Ok(Self { id, is_blank: history.revisions_from(RevNo(1)).next().is_none() })
    }

    pub fn require_kin(&self, other: RepoId) -> Result<()> {
        if self.is_blank || self.id == other {
            return Ok(());
        }
        Err(Error::failed(format!("it belongs to another repository ({other}, not {})", self.id))
            .with_hint(
                "replicas begin with `revfs clone`; give each repository a remote of its own",
            ))
    }

    /// Makes the repository a replica of `other`.
    pub fn adopt(&self, dir: &RepoDir, other: RepoId) -> Result<()> {
        self.require_kin(other)?;
        if self.id == other {
            return Ok(());
        }
        let path = dir.path().join("format");
        let marker = fs::read_to_string(&path).context(|| path.display())?;
        let marker = marker.replace(&self.id.to_string(), &other.to_string());
        write_durably(&path, marker.as_bytes()).context(|| path.display())
    }
}
