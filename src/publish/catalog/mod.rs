//! The tags as a Warpforge release catalog, and a checker for any such catalog.

mod cid;
mod export;
mod lint;
mod schema;

use std::collections::BTreeMap;
use std::fmt;

use sha1::{Digest, Sha1};

pub(crate) use self::lint::lint_catalog;
use self::schema::{Labels, Module, ModuleFile, Release};
use crate::error::{Error, Result};
use crate::history::{History, RefName, RevNo};
use crate::object::{Name, TreePath, quote};
use crate::store::RepoDir;

const MODULE_FILE: &str = "_module.json";
const MIRRORS_FILE: &str = "_mirrors.json";
const RELEASES_DIR: &str = "_releases";
const REPLAYS_DIR: &str = "_replays";

/// The label and the ware type of the item that names a revision.
const OWN_ITEM: &str = "revfs";

/// File names joined by slashes, none of which starts with `_`.
#[derive(Clone, Debug)]
pub(crate) struct ModuleName(String);

impl ModuleName {
    pub fn new(name: &str) -> Result<Self> {
        let is_part = |part: &str| Name::new(part).is_ok() && !part.starts_with('_');
        if name.split('/').all(is_part) && !name.contains(Self::is_forbidden) {
            return Ok(Self(name.to_owned()));
        }
        let rule = "use file names joined by slashes, such as example.org/notes, with no space, \
                    none of `: * ? < > | \\`, and no `_` at the start of a part";
        Err(Error::usage(format!("{} cannot name a module", quote(name.as_bytes())))
            .with_hint(rule))
    }

    /// The name of the repository's directory, less `.revfs` and what a module's may not hold.
    pub fn of(dir: &RepoDir) -> Self {
        let name = dir.path().file_name().unwrap_or_default().to_string_lossy();
        let name = name.strip_suffix(".revfs").unwrap_or(&name).trim_start_matches(['_', '.']);
        Self::new(&name.replace(Self::is_forbidden, "-")).unwrap_or_else(|_| Self("revfs".into()))
    }

    fn is_forbidden(c: char) -> bool {
        c.is_whitespace() || c.is_control() || ":*?<>|\\".contains(c)
    }
}

impl fmt::Display for ModuleName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[derive(Clone)]
pub(crate) enum CatalogFile {
    Module,
    Mirrors,
    Release(RefName, RevNo),
}

/// The files of one module, as of one moment. Their contents are made when asked for.
pub(crate) struct Catalog {
    pub module: ModuleName,
    pub files: BTreeMap<TreePath, CatalogFile>,
}

impl Catalog {
    pub fn new(history: &History, module: ModuleName) -> Result<Self> {
        let path = |rest: &str| TreePath::parse(format!("{module}/{rest}"));
        let mut files = BTreeMap::from([
            (path(MODULE_FILE)?, CatalogFile::Module),
            (path(MIRRORS_FILE)?, CatalogFile::Mirrors),
        ]);
        for tag in history.tags("") {
            let (name, tag) = tag?;
            let path = path(&format!("{RELEASES_DIR}/{}.json", release_name(&name)))?;
            files.insert(path, CatalogFile::Release(name, tag.target));
        }
        Ok(Self { module, files })
    }

    /// The tags that are releases, each with its revision.
    pub fn tags(&self) -> impl Iterator<Item = (&RefName, RevNo)> {
        self.files.values().filter_map(|file| match file {
            CatalogFile::Release(tag, number) => Some((tag, *number)),
            _ => None,
        })
    }

    pub fn render(&self, history: &History, file: &CatalogFile) -> Result<Vec<u8>> {
        match file {
            CatalogFile::Module => schema::to_json(&self.module_file(history, Labels::default())?),
            CatalogFile::Mirrors => schema::to_json(&schema::MirrorsFile::default()),
            CatalogFile::Release(tag, number) => schema::to_json(&release(history, tag, *number)?),
        }
    }

    fn module_file(&self, history: &History, metadata: Labels) -> Result<ModuleFile> {
        let mut releases = Labels::default();
        for (tag, number) in self.tags() {
            let release = release(history, tag, number)?;
            releases.0.insert(release.name.clone(), release.cid()?);
        }
        Ok(ModuleFile { module: Module { name: self.module.0.clone(), releases, metadata } })
    }
}

fn release(history: &History, tag: &RefName, number: RevNo) -> Result<Release> {
    let (revision, name) = (history.revision(number)?, release_name(tag));
    let mut items = BTreeMap::from([(OWN_ITEM.to_owned(), format!("{OWN_ITEM}:{}", revision.id))]);
    items.extend(history.commit(&revision)?.git_id().map(|id| ("src".into(), format!("git:{id}"))));
    let metadata = (name != tag.as_str()).then(|| ("tag".to_owned(), tag.to_string()));
    Ok(Release { name, items: Labels(items), metadata: Labels(metadata.into_iter().collect()) })
}

/// The tag itself, unless `TAG.json` is too long for a file name, is one that Samba would mangle,
/// or could lie below another release's file. The stand-in has a `~`, which no tag has.
fn release_name(tag: &RefName) -> String {
    let text = tag.as_str();
    let last = text.rsplit('/').next().unwrap_or(text);
    let fits = last.len() + ".json".len() <= Name::MAX;
    if fits && !text.contains(".json/") && !text.contains(['<', '>', '|']) {
        return text.to_owned();
    }
    let start: String = text.replace(['/', '<', '>', '|'], "-").chars().take(48).collect();
    format!("{start}~{}", hex::encode(Sha1::digest(text)))
}
