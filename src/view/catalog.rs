//! `catalog/`: the tags as a release catalog.

use std::io::Write;
use std::ops::Bound;
use std::sync::Arc;

use super::node::{Document, Folder, Lister, Scope, ViewNode, list_all};
use crate::error::Result;
use crate::lock::{Mutex, Rank};
use crate::object::{Name, Time, TreePath};
use crate::publish::{Catalog, CatalogFile, ModuleName};

/// The catalog as it was after one change to history.
struct Edition {
    catalog: Catalog,
    as_of: Time,
}

/// `catalog/` itself, or a directory below it.
pub(super) struct CatalogFolder {
    path: TreePath,
    /// Shared by all the folders, so that a lookup does not read every tag.
    latest: Arc<Mutex<Option<Arc<Edition>>>>,
}

impl Default for CatalogFolder {
    fn default() -> Self {
        Self { path: TreePath::root(), latest: Arc::new(Mutex::new(Rank::Catalog, None)) }
    }
}

impl CatalogFolder {
    fn edition(&self, scope: &Scope) -> Result<Arc<Edition>> {
        let as_of = scope.history().changed();
        let mut latest = self.latest.lock();
        if let Some(edition) = latest.as_ref().filter(|edition| edition.as_of == as_of) {
            return Ok(edition.clone());
        }
        let catalog = Catalog::new(scope.history(), ModuleName::of(scope.repo.store.dir()))?;
        Ok(latest.insert(Arc::new(Edition { catalog, as_of })).clone())
    }

    fn child(&self, edition: &Arc<Edition>, name: &Name) -> Option<ViewNode> {
        let path = self.path.join(name);
        if let Some(file) = edition.catalog.files.get(&path) {
            let document = CatalogDocument { edition: edition.clone(), file: file.clone() };
            return Some(ViewNode::Document(Arc::new(document)));
        }
        let is_folder = names_below(&edition.catalog, &path).next().is_some();
        is_folder.then(|| ViewNode::folder(Self { path, latest: self.latest.clone() }))
    }
}

/// For each file below `dir`, the name in `dir` that leads to it. Equal names are adjacent.
fn names_below<'a>(catalog: &'a Catalog, dir: &'a TreePath) -> impl Iterator<Item = Name> + 'a {
    let from = catalog.files.range((Bound::Excluded(dir), Bound::Unbounded)).map(|(path, _)| path);
    let near = from.take_while(|path| path.as_bytes().starts_with(dir.as_bytes()));
    near.filter_map(|path| path.strip_prefix(dir)?.names().next())
}

impl Folder for CatalogFolder {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        Ok(self.child(&self.edition(scope)?, name))
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        let edition = self.edition(scope)?;
        let mut names: Vec<Name> = names_below(&edition.catalog, &self.path).collect();
        names.dedup();
        let entry = |name: Name| self.child(&edition, &name).map(|node| (name, node));
        list_all(names.into_iter().filter_map(entry), offset, add)
    }
}

struct CatalogDocument {
    edition: Arc<Edition>,
    file: CatalogFile,
}

impl Document for CatalogDocument {
    fn write(&self, scope: &Scope, out: &mut dyn Write) -> Result<()> {
        Ok(out.write_all(&self.edition.catalog.render(scope.history(), &self.file)?)?)
    }

    fn mtime(&self) -> Time {
        self.edition.as_of
    }

    fn version(&self) -> u64 {
        self.edition.as_of.as_nanos() as u64
    }
}
