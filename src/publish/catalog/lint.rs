//! Checking that the files of a catalog agree with each other and with their paths.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cid::cid;
use super::disk::{files_below, read_json};
use super::schema::{
    MIRRORS_FILE, MODULE_FILE, MirrorsFile, ModuleFile, RELEASES_DIR, REPLAYS_DIR, Release,
    ReplayFile,
};
use crate::error::{Context, Result};
use crate::paths::LOST_AND_FOUND;

/// A directory that has any of these is a module.
const MODULE_PARTS: [&str; 4] = [MODULE_FILE, MIRRORS_FILE, RELEASES_DIR, REPLAYS_DIR];

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Flaw {
    Unreadable,
    WrongCid,
    WrongName,
    BadWare,
    Missing,
    /// Nothing names the file.
    Orphan,
}

pub(crate) struct LintProblem {
    /// From the top of the catalog.
    pub path: PathBuf,
    pub flaw: Flaw,
    pub message: String,
}

/// What was checked, and what is wrong.
#[derive(Default)]
pub(crate) struct LintReport {
    pub modules: u64,
    pub releases: u64,
    pub replays: u64,
    pub problems: Vec<LintProblem>,
}

/// Checks every module below `root`. Symlinks to directories are not followed.
///
/// It fails only if a directory cannot be listed. All else that is wrong is in the report.
pub(crate) fn lint_catalog(root: &Path) -> Result<LintReport> {
    let mut linter = Linter { root, findings: LintReport::default() };
    let mut dirs = vec![PathBuf::new()];
    while let Some(dir) = dirs.pop() {
        let path = root.join(&dir);
        let action = || format!("cannot list {}", path.display());
        let mut is_module = false;
        // A module may have other modules below it.
        for entry in fs::read_dir(&path).context(action)? {
            let entry = entry.context(action)?;
            let name = entry.file_name();
            if MODULE_PARTS.iter().any(|part| name == *part) {
                is_module = true;
            } else if entry.file_type().context(action)?.is_dir()
                && name != ".git"
                && name != LOST_AND_FOUND
            {
                dirs.push(dir.join(name));
            }
        }
        if is_module {
            linter.check_module(&dir)?;
        }
    }
    linter.findings.problems.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(linter.findings)
}

/// The paths that its methods take start from `root`.
struct Linter<'a> {
    root: &'a Path,
    findings: LintReport,
}

impl Linter<'_> {
    fn check_module(&mut self, dir: &Path) -> Result<()> {
        self.findings.modules += 1;
        let path = dir.join(MODULE_FILE);
        let Some(ModuleFile { module }) = self.read(&path) else { return Ok(()) };
        if dir.as_os_str() != module.name.as_str() {
            let message = format!("it names the module {:?}, but lies in {dir:?}", module.name);
            self.report(&path, Flaw::WrongName, message);
        } else if module.name.split('/').any(|part| part.starts_with('_')) {
            self.report(&path, Flaw::WrongName, "no part of a module's name may start with `_`");
        }
        // Mirrors are optional, and need only be readable.
        if self.root.join(dir).join(MIRRORS_FILE).symlink_metadata().is_ok() {
            self.read::<MirrorsFile>(&dir.join(MIRRORS_FILE));
        }
        let replays = self.check_releases(dir, module.releases.0)?;
        self.check_replays(&dir.join(REPLAYS_DIR), replays.as_ref())
    }

    /// Checks the release files against the CIDs that the module has `listed` by name. Returns the
    /// CIDs of the replays that the releases name, if they could all be read.
    fn check_releases(
        &mut self,
        module: &Path,
        mut listed: BTreeMap<String, String>,
    ) -> Result<Option<BTreeSet<String>>> {
        let mut replays = BTreeSet::new();
        let mut all_were_read = true;
        for (stem, path) in self.json_files(&module.join(RELEASES_DIR))? {
            let listed_cid = listed.remove(&stem);
            let Some(release) = self.read::<Release>(&path) else {
                all_were_read = false;
                continue;
            };
            self.findings.releases += 1;
            self.check_release(&path, &stem, &release, listed_cid)?;
            if let Some(replay) = release.metadata.0.get("replay") {
                replays.insert(replay.clone());
            }
        }
        for name in listed.keys() {
            let message = format!("it lists the release {name:?}, which has no file");
            self.report(&module.join(MODULE_FILE), Flaw::Missing, message);
        }
        Ok(all_were_read.then_some(replays))
    }

    fn check_release(
        &mut self,
        path: &Path,
        stem: &str,
        release: &Release,
        listed_cid: Option<String>,
    ) -> Result<()> {
        if release.name != stem {
            let message = format!("it names the release {:?}, not {stem:?}", release.name);
            self.report(path, Flaw::WrongName, message);
        }
        for (label, ware) in &release.items.0 {
            if ware.split_once(':').is_none_or(|(kind, hash)| kind.is_empty() || hash.is_empty()) {
                let message = format!("the item {label:?} is {ware:?}, which is not TYPE:HASH");
                self.report(path, Flaw::BadWare, message);
            }
        }
        match (release.cid()?, listed_cid) {
            (_, None) => self.report(path, Flaw::Orphan, format!("{MODULE_FILE} does not list it")),
            (cid, Some(listed)) if cid != listed => {
                let message = format!("its CID is {cid}, but {MODULE_FILE} has {listed:?}");
                self.report(path, Flaw::WrongCid, message);
            }
            _ => {}
        }
        Ok(())
    }

    /// Without `named`, a release could not be read, and no replay is known to be an orphan.
    fn check_replays(&mut self, dir: &Path, named: Option<&BTreeSet<String>>) -> Result<()> {
        for (stem, path) in self.json_files(dir)? {
            let Some(ReplayFile { plot }) = self.read(&path) else { continue };
            self.findings.replays += 1;
            let cid = cid(&plot);
            if cid != stem {
                self.report(&path, Flaw::WrongCid, format!("its CID is {cid}, not its name"));
            }
            if named.is_some_and(|named| !named.contains(&stem)) {
                self.report(&path, Flaw::Orphan, "no release names it as its replay");
            }
        }
        Ok(())
    }

    /// The name that each file below `dir` stands for, with its path.
    fn json_files(&mut self, dir: &Path) -> Result<Vec<(String, PathBuf)>> {
        let full = self.root.join(dir);
        let mut files = Vec::new();
        for file in files_below(&full).context(|| format!("cannot list {}", full.display()))? {
            match file.to_str().and_then(|name| name.strip_suffix(".json")) {
                Some(stem) => files.push((stem.to_owned(), dir.join(&file))),
                None => self.report(&dir.join(file), Flaw::Orphan, "it is not named NAME.json"),
            }
        }
        Ok(files)
    }

    /// What a file holds. If it cannot be read, that is reported.
    fn read<T: DeserializeOwned>(&mut self, path: &Path) -> Option<T> {
        match read_json(&self.root.join(path)) {
            Ok(value) => Some(value),
            Err(error) => {
                let flaw = if error.is(Errno::ENOENT) { Flaw::Missing } else { Flaw::Unreadable };
                self.report(path, flaw, error);
                None
            }
        }
    }

    fn report(&mut self, path: &Path, flaw: Flaw, message: impl Display) {
        let problem = LintProblem { path: path.to_owned(), flaw, message: message.to_string() };
        self.findings.problems.push(problem);
    }
}
