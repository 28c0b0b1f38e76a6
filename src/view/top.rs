//! `--root`: a mount that shows one directory, and has the rest under an unlisted `.revfs`.
//!
//! The kernel gives a directory only one name. A read-only directory gets inodes of its own at the
//! top, so it can be under `.revfs` too. Those of `work/` and `revs/` cannot be had twice.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::inodes::{Address, Ino, Table};
use super::node::Node;
use super::{Lookup, View};
use crate::error::{Context, Error, Result};
use crate::object::{Kind, Name, TreePath};
use crate::work::NodeId;

/// The name of the whole namespace in a mount that has something else at its top.
const REST: &str = ".revfs";
const MAX_SYMLINKS: usize = 40;

/// What is at the top of a mount.
#[derive(Default)]
pub(super) struct Top {
    /// Its path in the whole namespace, free of symlinks.
    pub path: TreePath,
    /// Set if it is a directory of `work/`.
    pub work: Option<NodeId>,
    /// Whether it lies in a folder that only the user who mounted may enter.
    pub is_private: bool,
    /// The absolute way to `revs/`, if a relative symlink would have to climb out of the mount.
    pub revs: Option<PathBuf>,
}

/// The folders that the kernel is told about when history changes. They are held for good.
pub(crate) struct Landmarks {
    pub root: Ino,
    pub revs: Ino,
}

impl View {
    /// Puts the directory at `path` at the top of a view that is about to be mounted at `point`.
    pub fn with_root(mut self, path: &Path, point: &Path) -> Result<Self> {
        let steps =
            self.walk(path).context(|| format!("cannot use {} as the root", path.display()));
        let steps = steps.map_err(|error| {
            error.with_hint(
                "name a directory of the mount, such as `work`, `latest` or `revs/3/src`",
            )
        })?;
        let mut top = Top::default();
        let mut last = None;
        for (name, ino) in steps {
            let node = self.node(ino)?.0;
            top.path.push(&name);
            top.is_private |= matches!(&node, Node::Folder(folder) if folder.is_private());
            top.work = if let Address::Work(node) = ino.address() { Some(node) } else { None };
            last = Some(node);
        }
        let node = match last {
            None => return Ok(self),
            // As an entry it stays readable if the revision is forgotten.
            Some(Node::Revision(revision)) => Node::Stored(self.scope.history().root(&revision)?),
            Some(node) => node,
        };
        top.revs = matches!(node, Node::Folder(_)).then(|| point.join(REST).join("revs/"));
        (*self.table.get_mut(), self.scope.top) = (Table::new(node), top);
        Ok(self)
    }

    /// The directories on the way to `path` once symlinks are followed. All of them stay held.
    fn walk(&self, path: &Path) -> Result<Vec<(Name, Ino)>> {
        let parts = |path: &[u8]| path.rsplit(|byte| *byte == b'/').map(Vec::from).collect();
        let mut wanted: Vec<Vec<u8>> = parts(path.as_os_str().as_bytes());
        let (mut steps, mut symlinks) = (Vec::<(Name, Ino)>::new(), 0);
        let outside = || Error::failed("it leads out of the mount");
        while let Some(part) = wanted.pop() {
            let name = match &part[..] {
                b"" | b"." => continue,
                b".." => {
                    steps.pop().ok_or_else(outside)?;
                    continue;
                }
                name => Name::new(name)?,
            };
            let dir = steps.last().map_or(Ino::ROOT, |step| step.1);
            let Lookup::Found(found) = self.lookup(dir, &name)? else {
                return Err(Errno::ENOENT.into());
            };
            match found.stat.kind {
                Kind::Dir => steps.push((name, found.ino)),
                Kind::Symlink if symlinks == MAX_SYMLINKS => return Err(Errno::ELOOP.into()),
                Kind::Symlink => {
                    let target = self.read_link(found.ino)?;
                    if target.starts_with(b"/") {
                        return Err(outside());
                    }
                    wanted.append(&mut parts(&target));
                    symlinks += 1;
                }
                _ => return Err(Errno::ENOTDIR.into()),
            }
        }
        Ok(steps)
    }

    pub fn landmarks(&self) -> Result<Landmarks> {
        let find = |dir, name: &str| match self.lookup(dir, &Name::new(name)?)? {
            Lookup::Found(found) => Ok(found.ino),
            Lookup::Missing { .. } => Err(Error::failed(format!("the mount has no {name}/"))),
        };
        let top = &self.scope.top.path;
        let root = if top.is_root() { Ino::ROOT } else { find(Ino::ROOT, REST)? };
        let revs = if top.as_bytes() == b"revs" { Ino::ROOT } else { find(root, "revs")? };
        Ok(Landmarks { root, revs })
    }

    /// Whether `name` in `dir` is the way to the rest of the namespace.
    pub(super) fn is_rest(&self, dir: Ino, name: &[u8]) -> bool {
        dir == Ino::ROOT && name == REST.as_bytes() && !self.scope.top.path.is_root()
    }

    /// As [`View::writable`], for removing or replacing `name` in `dir`.
    pub fn writable_at(&self, dir: Ino, name: &[u8]) -> Result<NodeId> {
        if self.is_rest(dir, name) { Err(Errno::EROFS.into()) } else { self.writable(dir) }
    }

    pub(super) fn address(&self, ino: Ino) -> Address {
        self.scope.top.work.filter(|_| ino == Ino::ROOT).map_or(ino.address(), Address::Work)
    }

    /// The number by which the kernel knows a node of `work/`.
    pub fn ino_of_work(&self, node: NodeId) -> Ino {
        if self.scope.top.work == Some(node) { Ino::ROOT } else { Ino::of_work(node) }
    }

    /// Where to look for a path of `work/`, from the mount point.
    pub fn path_in_mount(&self, in_work: &TreePath) -> PathBuf {
        let top = &self.scope.top;
        let above = top.work.and_then(|node| self.work().path(node));
        match above.and_then(|above| in_work.strip_prefix(&above)) {
            Some(below) => below.as_path().into(),
            None if top.path.is_root() => Path::new("work").join(in_work.as_path()),
            None => Path::new(REST).join("work").join(in_work.as_path()),
        }
    }

    /// The path in the whole namespace of a path from the mount point.
    pub fn whole_path(&self, in_mount: &Path) -> PathBuf {
        let top = &self.scope.top.path;
        let rest = in_mount.strip_prefix(REST).ok().filter(|_| !top.is_root());
        rest.map_or_else(|| top.as_path().join(in_mount), Path::to_owned)
    }
}
