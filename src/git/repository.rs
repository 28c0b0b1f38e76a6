//! A Git repository on disk, through gix. Every object that is read is checked against its id.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fmt::Display;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use gix::objs::{Exists, Find, Kind};
use gix::odb::pack::cache::lru::MemoryCappedHashmap;
use gix::refs::TargetRef;
use gix::refs::transaction::PreviousValue;

use super::format::object::GitKind;
use super::format::refs::{DirectRef, PeeledRef};
use super::format::tag::GitTag;
use super::gix_error::from_gix;
use crate::error::{Context, Error, Result};
use crate::object::{Id, quote};
use crate::progress::Progress;

/// Holds the objects that the next ones are likely to be deltas of.
const PACK_CACHE_BYTES: usize = 96 << 20;

pub(super) struct GitRepository(gix::Repository);

pub(super) enum GitHead {
    /// The full name of a branch, which may have no commit yet.
    Branch(Vec<u8>),
    Detached(Id),
}

impl GitRepository {
    /// Opens a work tree or a bare repository, heeding no settings but its own.
    pub fn open(path: &Path) -> Result<Self> {
        let mut git = gix::open_opts(path, gix::open::Options::isolated()).map_err(|error| {
            from_gix(error).with_hint("name the top of a work tree, or a bare repository")
        })?;
        if git.common_dir().join("reftable").is_dir() {
            return Err(Error::failed("its references are in the reftable format")
                .with_hint("use a copy made with `git clone --mirror --ref-format=files`"));
        }
        // A replacement from `refs/replace/` would not match the id that was asked for.
        git.objects.ignore_replacements = true;
        git.objects.set_pack_cache(|| Box::new(MemoryCappedHashmap::new(PACK_CACHE_BYTES)));
        Ok(Self(git))
    }

    pub(super) fn git_dir(&self) -> &Path {
        self.0.git_dir()
    }

    /// Where Git LFS keeps its files.
    pub(super) fn lfs_dir(&self) -> PathBuf {
        let setting = self.0.config_snapshot().string("lfs.storage").map(|dir| dir.to_vec());
        self.0.common_dir().join(OsString::from_vec(setting.unwrap_or_else(|| b"lfs".to_vec())))
    }

    pub(super) fn has_work_tree(&self) -> bool {
        self.0.workdir().is_some()
    }

    /// Keeps gix from looking for new packs each time that it misses an object.
    pub(super) fn ignore_new_packs(&mut self) {
        self.0.objects.refresh_never();
    }

    pub(super) fn has(&self, id: Id) -> bool {
        self.0.objects.exists(&to_gix_id(id))
    }

    /// The body of an object that must be of this kind.
    pub(super) fn read(&self, kind: GitKind, id: Id) -> Result<Vec<u8>> {
        match self.find(id)? {
            Some((found, body)) if found == kind => Ok(body),
            Some((found, _)) => Err(damaged(format!("{id} is a {found}, not a {kind}"))),
            None => Err(missing(kind, id)),
        }
    }

    /// The kind and the body of an object.
    fn find(&self, id: Id) -> Result<Option<(GitKind, Vec<u8>)>> {
        let mut body = Vec::new();
        let found = self.0.objects.try_find(&to_gix_id(id), &mut body);
        let found = found
            .map_err(|error| damaged(format!("cannot read object {id}: {}", from_gix(error))))?;
        let (kind, size) = match found {
            Some(object) => (from_gix_kind(object.kind), object.data.len()),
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
    pub(super) fn shallow_commits(&self) -> Result<HashSet<Id>> {
        let Some(commits) = self.0.shallow_commits().map_err(from_gix)? else {
            return Ok(HashSet::new());
        };
        commits.iter().map(|id| from_gix_id(id)).collect()
    }

    /// Every ref that is not symbolic. As in Git, a broken one is passed over with a warning.
    pub(super) fn direct_refs(&self, progress: &dyn Progress) -> Result<Vec<DirectRef>> {
        let pass_over =
            |why: &dyn Display| progress.warn(&format!("a broken reference is left out: {why}"));
        let mut found = Vec::new();
        for reference in self.0.references().map_err(from_gix)?.all().map_err(from_gix)? {
            let reference = match reference {
                Ok(reference) => reference,
                Err(error) => {
                    pass_over(&from_gix(error));
                    continue;
                }
            };
            let name = reference.name().as_bstr().to_vec();
            match reference.try_id() {
                Some(id) if id.is_null() => pass_over(&quote(&name)),
                Some(id) => found.push(DirectRef { name, id: from_gix_id(&id)? }),
                None => {}
            }
        }
        Ok(found)
    }

    pub(super) fn head(&self) -> Result<GitHead> {
        let head = self.0.find_reference("HEAD").map_err(from_gix)?;
        Ok(match head.target() {
            TargetRef::Object(id) => GitHead::Detached(from_gix_id(id)?),
            TargetRef::Symbolic(name) => GitHead::Branch(name.as_bstr().to_vec()),
        })
    }

    /// Follows a ref through its tag objects. `None` if it ends at a tree or a blob.
    pub(super) fn peel(&self, direct: &DirectRef) -> Result<Option<PeeledRef>> {
        let name = &direct.name;
        let mut id = direct.id;
        let mut annotations = Vec::new();
        while annotations.len() <= GitTag::MAX_NESTING {
            let found = self.find(id).context(|| quote(name))?;
            let (kind, body) =
                found.ok_or_else(|| missing("object", id)).context(|| quote(name))?;
            match kind {
                GitKind::Commit => {
                    return Ok(Some(PeeledRef { name: name.clone(), commit: id, annotations }));
                }
                GitKind::Tag => {
                    id = GitTag::parse(&body).context(|| quote(name))?.target;
                    annotations.push(body.into());
                }
                GitKind::Tree | GitKind::Blob => return Ok(None),
            }
        }
        Err(Error::failed(format!("{} nests over {} tags", quote(name), GitTag::MAX_NESTING)))
    }

    /// Points the ref `name` at `new`, if it is still at `old`. `None` stands for no such ref.
    pub(super) fn update_ref(&self, name: &str, old: Option<Id>, new: Id) -> Result<()> {
        let expected = match old {
            Some(old) => PreviousValue::MustExistAndMatch(to_gix_id(old).into()),
            None => PreviousValue::MustNotExist,
        };
        self.0.reference(name, to_gix_id(new), expected, "revfs export").map_err(from_gix)?;
        Ok(())
    }
}

fn to_gix_id(id: Id) -> gix::ObjectId {
    gix::ObjectId::from(id.0)
}

fn from_gix_id(id: &gix::oid) -> Result<Id> {
    id.as_bytes().try_into().map(Id).map_err(|_| Error::failed("its ids are not SHA-1"))
}

fn from_gix_kind(kind: Kind) -> GitKind {
    match kind {
        Kind::Commit => GitKind::Commit,
        Kind::Tree => GitKind::Tree,
        Kind::Blob => GitKind::Blob,
        Kind::Tag => GitKind::Tag,
    }
}

fn damaged(message: String) -> Error {
    Error::failed(message).with_hint("`git fsck` shows what is wrong with the Git repository")
}

fn missing(kind: impl Display, id: Id) -> Error {
    Error::failed(format!("{kind} {id} is missing")).with_hint(
        "check the Git repository with `git fsck`; a partial clone must first fetch what it left out",
    )
}
