//! The names of a log's files, and what is done with all of them at once.

use std::collections::BTreeSet;
use std::fs;

use super::append::Log;
use crate::error::{Context, Result};
use crate::store::{Purpose, RepoDir};

/// Has a folder for each log.
const WORK_DIR: &str = "work";
/// Has what must not be lost together with such a folder. Each name starts with a log's id.
const MIRROR_DIR: &str = "mirror/work";

/// Names a log's files, and seeds its checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::work) struct LogId(pub u64);

impl LogId {
    /// The logs that have any file.
    pub fn list(dir: &RepoDir) -> Result<Vec<Self>> {
        let mut logs = BTreeSet::new();
        for name in [dir.list(WORK_DIR)?, dir.list(MIRROR_DIR)?].concat() {
            let digits = name.split('.').next().unwrap_or_default();
            let log = u64::from_str_radix(digits, 16).ok().map(Self);
            logs.extend(log.filter(|log| log.digits() == digits));
        }
        Ok(logs.into_iter().collect())
    }

    fn digits(self) -> String {
        format!("{:016x}", self.0)
    }

    pub fn folder(self) -> String {
        format!("{WORK_DIR}/{}", self.digits())
    }

    pub(super) fn segment(self, number: u64) -> String {
        format!("{}/{number:08}", self.folder())
    }

    /// The file of the log with this name, in its own folder and in the mirror.
    pub(super) fn twins(self, name: &str) -> [String; 2] {
        [format!("{}/{name}", self.folder()), format!("{MIRROR_DIR}/{}.{name}", self.digits())]
    }

    /// The numbers of the segments that are there.
    pub(super) fn segments(self, dir: &RepoDir) -> Result<Vec<u64>> {
        let number = |name: &String| name.parse().ok().filter(|it| format!("{it:08}") == *name);
        Ok(dir.list(&self.folder())?.iter().filter_map(number).collect())
    }

    /// The names that `twins` takes of all its files, on either side.
    pub(super) fn names(self, dir: &RepoDir) -> Result<BTreeSet<String>> {
        let prefix = format!("{}.", self.digits());
        let mut names = BTreeSet::from_iter(dir.list(&self.folder())?);
        names.extend(
            dir.list(MIRROR_DIR)?
                .iter()
                .filter_map(|it| it.strip_prefix(&prefix))
                .map(String::from),
        );
        Ok(names)
    }

    /// Deletes the files that a log has. Its folder stays if anything else is in it.
    pub fn remove_files(self, dir: &RepoDir) -> Result<()> {
        for number in self.segments(dir)? {
            dir.remove(&self.segment(number))?;
        }
        let is_ours = |name: &&String| {
            *name == super::witness::NAME || name.starts_with(super::spill::PREFIX)
        };
        for name in self.names(dir)?.iter().filter(is_ours) {
            for twin in self.twins(name) {
                dir.remove(&twin)?;
            }
        }
        // It may never have been made.
        _ = fs::remove_dir(dir.file(self.folder()));
        Ok(())
    }

    /// Moves all its files to `damaged/`.
    pub fn set_aside(self, dir: &RepoDir) -> Result<()> {
        for name in self.names(dir)? {
            let [_, mirrored] = self.twins(&name);
            dir.set_aside(&mirrored)?;
        }
        dir.set_aside(&self.folder())
    }
}

/// The segments from which replay could not take all. A checkpoint would delete them.
pub(in crate::work) struct DamagedLog {
    /// In the repository. The same damage always gets the same one.
    pub folder: String,
    segments: Vec<u64>,
}

impl DamagedLog {
    /// `None` if no segment is left from `first_segment` on.
    pub(super) fn of(log: &Log, first_segment: u64) -> Option<Self> {
        let segments: Vec<u64> =
            log.segments.range(first_segment..).map(|(number, _)| *number).collect();
        let folder = format!("damaged/{}-{}", log.id.digits(), log.sequence);
        (!segments.is_empty()).then_some(Self { folder, segments })
    }

    /// Gives the segments a second name in `damaged/`.
    pub(super) fn keep(&self, log: &Log) -> Result<()> {
        let folder = log.dir.file(&self.folder);
        let keep_all = || {
            fs::create_dir_all(&folder)?;
            for number in &self.segments {
                let segment = log.dir.file(log.id.segment(*number));
                let kept = folder.join(number.to_string());
                // A link needs no room, but not every filesystem has links.
                if !kept.exists() && segment.exists() && fs::hard_link(&segment, &kept).is_err() {
                    fs::copy(&segment, kept.with_extension("new"))?;
                    fs::rename(kept.with_extension("new"), &kept)?;
                }
            }
            Ok::<_, std::io::Error>(())
        };
        log.room.spend(Purpose::Upkeep, 0, || keep_all().context(|| &self.folder))
    }
}
