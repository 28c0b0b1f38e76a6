//! The repository's own module: which files it has, and what is in each.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use super::export::{existing_metadata, remove_stale_releases, replace_file};
use super::names::{ModuleName, release_name};
use super::schema::{
    self, GIT_ITEM, Labels, MIRRORS_FILE, MODULE_FILE, MirrorsFile, Module, ModuleFile, OWN_ITEM,
    RELEASES_DIR, Release, TAG_KEY,
};
use crate::apart::with_only;
use crate::error::Result;
use crate::history::{History, RefName, RevNo};
use crate::object::TreePath;
use crate::progress::Progress;

#[derive(Clone)]
pub(crate) enum CatalogFile {
    Module,
    Mirrors,
    /// A tag, and its revision.
    Release(RefName, RevNo),
}

/// The files of one module, as of one moment. Their contents are made when asked for.
pub(crate) struct Catalog {
    pub module: ModuleName,
    /// By their paths from the top of the catalog.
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

    /// The bytes of one of `files`.
    pub fn render(&self, history: &History, file: &CatalogFile) -> Result<Vec<u8>> {
        match file {
            CatalogFile::Module => schema::to_json(&self.module_file(history)?),
            CatalogFile::Mirrors => schema::to_json(&MirrorsFile::default()),
            CatalogFile::Release(tag, number) => schema::to_json(&release(history, tag, *number)?),
        }
    }

    /// Brings the module in the directory `top` up to date with the tags. Its mirrors and metadata stay.
    pub fn export(&self, history: &History, top: File, progress: &dyn Progress) -> Result<()> {
        let mut rendered = Vec::new();
        for (path, file) in &self.files {
            progress.advance(1)?;
            if !matches!(file, CatalogFile::Module) {
                rendered.push((path.as_path(), self.render(history, file)?));
            }
        }
        let mut listing = self.module_file(history)?;
        // The directory may lie in a mount that this process serves.
        with_only([top], |[top]| {
            let root = &PathBuf::from(format!("/proc/thread-self/fd/{}", top.as_raw_fd()));
            let module = Path::new(self.module.as_str());
            listing.module.metadata = existing_metadata(root, &module.join(MODULE_FILE))?;
            let current = self.files.keys().map(TreePath::as_path);
            remove_stale_releases(root, &module.join(RELEASES_DIR), current)?;
            for (path, bytes) in rendered {
                let stays = path == module.join(MIRRORS_FILE) && root.join(path).exists();
                if !stays {
                    replace_file(root, path, &bytes)?;
                }
            }
            // Last, so that a reader finds each release that it lists.
            replace_file(root, &module.join(MODULE_FILE), &schema::to_json(&listing)?)
        })
    }

    fn module_file(&self, history: &History) -> Result<ModuleFile> {
        let mut releases = Labels::default();
        for (tag, number) in self.tags() {
            let release = release(history, tag, number)?;
            releases.0.insert(release.name.clone(), release.cid()?);
        }
        let metadata = Labels::default();
        Ok(ModuleFile { module: Module { name: self.module.to_string(), releases, metadata } })
    }
}

fn release(history: &History, tag: &RefName, number: RevNo) -> Result<Release> {
    let revision = history.revision(number)?;
    let mut items = Labels::default();
    items.0.insert(OWN_ITEM.to_owned(), format!("{OWN_ITEM}:{}", revision.id));
    if let Some(git_id) = history.commit(&revision)?.git_id() {
        items.0.insert(GIT_ITEM.to_owned(), format!("git:{git_id}"));
    }
    let name = release_name(tag);
    let mut metadata = Labels::default();
    if name != tag.as_str() {
        metadata.0.insert(TAG_KEY.to_owned(), tag.to_string());
    }
    Ok(Release { name, items, metadata })
}
