//! Reading a Git repository on disk. Every object is checked against its id.

use std::collections::HashSet;
use std::path::Path;

use gix::objs::{Exists, Find, Kind};
use gix::odb::pack::cache::lru::MemoryCappedHashmap;

use super::{GitKind, GitTag, SourceRef};
use crate::error::{Context, Error, Result};
use crate::object::{Id, quote};

/// Holds the objects that the next ones are likely to be deltas of.
const PACK_CACHE_BYTES: usize = 96 << 20;

pub(crate) struct GitRepository(pub(super) gix::Repository);

impl GitRepository {
    /// Opens a work tree or a bare repository, heeding no settings but its own.
    pub fn open(path: &Path) -> Result<Self> {
        if path.join("reftable").is_dir() || path.join(".git/reftable").is_dir() {
            return Err(Error::failed("its references are in the reftable format")
                .with_hint("use a copy made with `git clone --mirror --ref-format=files`"));
        }
        let mut git = gix::open_opts(path, gix::open::Options::isolated()).map_err(|error| {
            failure(error)
                .with_hint("name the top of a work tree, or a bare repository, that uses SHA-1")
        })?;
        git.objects.ignore_replacements = true;
        git.objects.set_pack_cache(|| Box::new(MemoryCappedHashmap::new(PACK_CACHE_BYTES)));
        Ok(Self(git))
    }

    /// The body of an object that must be of this kind.
    pub(super) fn read(&self, kind: GitKind, id: Id) -> Result<Vec<u8>> {
        match self.find(id)? {
            Some((found, body)) if found == kind => Ok(body),
            Some((found, _)) => Err(damaged(format!("{id} is a {found}, not a {kind}"))),
            None => Err(missing(kind, id)),
        }
    }

    pub(super) fn has(&self, id: Id) -> bool {
        self.0.objects.exists(&gix::ObjectId::from(id.0))
    }

    fn find(&self, id: Id) -> Result<Option<(GitKind, Vec<u8>)>> {
        let mut body = Vec::new();
        let found = self.0.objects.try_find(&gix::ObjectId::from(id.0), &mut body);
        let found = found
            .map_err(|error| damaged(format!("cannot read object {id}: {}", failure(error))))?;
        let (kind, size) = match found.map(|object| (object.kind, object.data.len())) {
            Some((Kind::Commit, size)) => (GitKind::Commit, size),
            Some((Kind::Tree, size)) => (GitKind::Tree, size),
            Some((Kind::Blob, size)) => (GitKind::Blob, size),
            Some((Kind::Tag, size)) => (GitKind::Tag, size),
            // Git has the empty tree without storing it.
            None if id == GitKind::Tree.id_of(&[]) => (GitKind::Tree, 0),
            None => return Ok(None),
        };
        body.truncate(size);
        if kind.id_of(&body) != id {
            return Err(damaged(format!("the bytes of {kind} {id} do not match its id")));
        }
        Ok(Some((kind, body)))
    }

    /// The commits whose parents a shallow clone left out.
    pub(super) fn shallow(&self) -> Result<HashSet<Id>> {
        let commits = self.0.shallow_commits().map_err(failure)?;
        commits.iter().flat_map(|commits| commits.iter()).map(|id| plain_id(id)).collect()
    }

    /// The full name and the object of each reference that is not merely another name for one.
    pub(super) fn references(&self) -> Result<Vec<(Vec<u8>, Id)>> {
        let mut found = Vec::new();
        for reference in self.0.references().map_err(failure)?.all().map_err(failure)? {
            let reference = reference.map_err(failure)?;
            if let Some(id) = reference.try_id() {
                found.push((reference.name().as_bstr().to_vec(), plain_id(&id)?));
            }
        }
        Ok(found)
    }

    pub(super) fn head(&self) -> Result<Head> {
        let head = self.0.find_reference("HEAD").map_err(failure)?;
        Ok(match head.target() {
            gix::refs::TargetRef::Object(id) => Head::Detached(plain_id(id)?),
            gix::refs::TargetRef::Symbolic(name) => Head::On(name.as_bstr().to_vec()),
        })
    }

    /// Follows a reference through its tag objects. `None` if it ends at a tree or a blob.
    pub(super) fn peel(&self, name: &[u8], mut id: Id) -> Result<Option<SourceRef>> {
        let mut annotations = Vec::new();
        while annotations.len() <= GitTag::MAX_NESTING {
            let found = self.find(id).and_then(|found| found.ok_or_else(|| missing("object", id)));
            match found.context(|| quote(name))? {
                (GitKind::Commit, _) => {
                    return Ok(Some(SourceRef { name: name.to_vec(), commit: id, annotations }));
                }
                (GitKind::Tag, body) => {
                    id = GitTag::parse(&body).context(|| quote(name))?.target;
                    annotations.push(body.into());
                }
                _ => return Ok(None),
            }
        }
        Err(Error::failed(format!("{} nests over {} tags", quote(name), GitTag::MAX_NESTING)))
    }
}

pub(super) enum Head {
    /// The full name of a branch, which may have no commit yet.
    On(Vec<u8>),
    Detached(Id),
}

fn plain_id(id: &gix::oid) -> Result<Id> {
    id.as_bytes().try_into().map(Id).map_err(|_| Error::failed("its ids are not SHA-1"))
}

/// An error from gix, with its causes.
pub(super) fn failure(error: gix::Error) -> Error {
    let causes = error.iter_errors().filter(|cause| !cause.is::<gix::Error>());
    Error::failed(causes.map(ToString::to_string).collect::<Vec<_>>().join(": "))
}

fn damaged(message: String) -> Error {
    Error::failed(message).with_hint("`git fsck` shows what is wrong with the Git repository")
}

fn missing(kind: impl std::fmt::Display, id: Id) -> Error {
    Error::failed(format!("{kind} {id} is missing")).with_hint(
        "check the Git repository with `git fsck`; a partial clone must first fetch what it left out",
    )
}
