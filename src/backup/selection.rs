//! Which parts of its sources a snapshot takes.

use std::io::Read;
use std::os::fd::BorrowedFd;
use std::str::FromStr;

use super::held_file::HeldFile;
use super::patterns::{Exclude, rules_of_sources};
use super::sources::Sources;
use super::stat::FileStat;
use super::user_files::UserFiles;
use crate::error::{Error, Result};
use crate::object::Name;
use crate::progress::Progress;
use crate::work::{IgnoreRules, Pattern};

/// What the user wants left out. A source that is named is always taken.
#[derive(Clone, Default)]
pub(crate) struct Exclusions {
    /// The last that matches decides.
    pub patterns: Vec<Exclude>,
    pub markers: Vec<Marker>,
    /// Of a regular file, in bytes.
    pub max_size: Option<u64>,
    /// Keep a directory on another filesystem, but nothing in it.
    pub one_file_system: bool,
}

/// A file that keeps all else in its directory out.
#[derive(Clone, PartialEq)]
pub(crate) struct Marker {
    pub(super) name: Name,
    /// What it must start with.
    pub(super) header: Vec<u8>,
}

/// The exclusions as they apply to some sources. The repository itself is always left out.
pub(crate) struct SourceSelection {
    /// For each source directory, and for the paths from there.
    pub(super) rules: Vec<IgnoreRules>,
    /// All that each of those was made from.
    pub(super) patterns: Vec<Vec<Pattern>>,
    pub(super) exclusions: Exclusions,
    /// The device numbers of the repository's mounts, which are left out.
    pub own_mounts: Vec<u64>,
    /// Read every file, even those that look unchanged.
    pub reread: bool,
}

impl SourceSelection {
    /// Not even a `.revfsignore` leaves anything out.
    pub(super) fn everything(sources: &Sources) -> Result<Self> {
        let rules = sources.dirs.iter().map(|_| IgnoreRules::parse(&[])).collect::<Result<_>>()?;
        Ok(Self {
            rules,
            patterns: Vec::new(),
            exclusions: Exclusions::default(),
            own_mounts: Vec::new(),
            reread: false,
        })
    }

    /// Warns of each pattern that cannot do what it seems to.
    pub fn new(
        sources: &Sources,
        exclusions: Exclusions,
        user: &dyn UserFiles,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let (rules, patterns) =
            rules_of_sources(sources, &exclusions.patterns, user, progress)?.into_iter().unzip();
        Ok(Self { rules, patterns, exclusions, own_mounts: Vec::new(), reread: false })
    }
}

impl Marker {
    /// That of the Cache Directory Tagging Specification.
    pub fn of_caches() -> Result<Self> {
        "CACHEDIR.TAG:Signature: 8a477f597d28d172789f06886806bc55".parse()
    }

    /// Whether `dir` has it.
    pub(super) fn is_in(&self, dir: BorrowedFd) -> bool {
        FileStat::device_at(dir, self.name.as_os_str()).is_ok() && self.is_valid_in(dir)
    }

    /// Whether the file of its name in `dir` is a marker. One that cannot be read keeps nothing out.
    pub(super) fn is_valid_in(&self, dir: BorrowedFd) -> bool {
        let mut start = vec![0; self.header.len()];
        self.header.is_empty()
            || HeldFile::open(dir, self.name.as_os_str()).is_ok_and(|mut held| {
                held.file.read_exact(&mut start).is_ok() && start == self.header
            })
    }
}

/// `NAME` or `NAME:HEADER`.
impl FromStr for Marker {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, header) = text.split_once(':').unwrap_or((text, ""));
        let name =
            Name::new(name).map_err(|_| Error::usage("give a file's name, with no slash"))?;
        Ok(Self { name, header: header.into() })
    }
}
