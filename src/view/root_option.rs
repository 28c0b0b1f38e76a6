//! `--root`: finding the directory that a mount is to show at its top.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;

use super::handles::hold_path;
use super::holds::Holds;
use super::ino::{Ino, InoTarget};
use super::namespace::{Lookup, View};
use super::node::ViewNode;
use super::takeover::note_top;
use super::top::{REST, Top};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::object::{Content, DirRef, Entry, Kind, Name, Time, TreePath};
use crate::work::{NodeId, Stale, ops};

/// As many as Linux follows in one path.
const MAX_SYMLINKS: usize = 40;

/// A directory on the way to the top.
struct PathStep {
    name: Name,
    ino: Ino,
}

/// Puts the directory at `path` at the top of a view that is about to be mounted at `point`.
pub(crate) fn with_root(mut view: View, path: &Path, point: &Path) -> Result<View> {
    let steps = walk(&view, path).context(|| format!("cannot use {} as the root", path.display()));
    let steps = steps.map_err(|error| {
        error.with_hint("name a directory of the mount, such as `work`, `latest` or `revs/3/src`")
    })?;
    let mut names = TreePath::root();
    let mut is_private = false;
    let mut work = None;
    let mut last = None;
    for step in steps {
        let node = view.parent_at(step.ino)?.node;
        names.push(&step.name);
        is_private |= matches!(&node, ViewNode::Folder(folder) if folder.is_private());
        work = match step.ino.target() {
            InoTarget::Work(node) => Some(node),
            _ => None,
        };
        last = Some(node);
    }
    if view.is_fast() && work.is_none() {
        return Err(Error::usage("a fast mount shows only work/, or a directory in it")
            .with_hint("history needs a second mount, such as one with --read-only"));
    }
    let mut top = Top::new(names, work);
    top.is_private = is_private;
    let node = match last {
        None => return Ok(view),
        // As an entry it stays readable if the revision is forgotten.
        Some(ViewNode::Revision(revision)) => {
            ViewNode::Stored(view.repo().history.root(&revision)?)
        }
        Some(node) => node,
    };
    if matches!(node, ViewNode::Folder(_)) {
        top.revs = Some(point.join(REST).join("revs/"));
    }
    let mut holds = Holds::new(node);
    holds.counts = std::mem::take(&mut view.holds().counts);
    view.replace(top, holds);
    Ok(view)
}

/// What a mount has at its top, unless that is stored. `view` has the whole namespace.
pub(super) fn node_at_top(view: &View, top: &Top) -> Result<ViewNode> {
    match top.work() {
        Some(_) => Ok(ViewNode::Work),
        None => match view.generated_at(&top.path) {
            // It has been forgotten or purged. The rest of the namespace is still in use below it.
            Err(error) if error.is(Errno::ESTALE) => {
                Ok(ViewNode::Stored(Entry::new(Content::Dir(DirRef::empty()), 0o555, Time::now())))
            }
            node => node,
        },
    }
}

/// If the top is a directory of `work/` that has been removed, and another has come to have its path,
/// puts that at the top. Returns what the kernel must then forget.
pub(crate) fn follow_top(view: &View) -> Result<Vec<Stale>> {
    let top = &view.scope.top;
    let work = view.work();
    let Some(old) = top.work().filter(|node| work.path(*node).is_none()) else {
        return Ok(Vec::new());
    };
    let in_work = top.path.strip_prefix(&TreePath::parse("work")?).unwrap_or_default();
    let found = match hold_path(view, Ino::of_work(NodeId::ROOT), &in_work) {
        Err(error) if matches!(error.kind(), ErrorKind::Os(_)) => return Ok(Vec::new()),
        found => found?,
    };
    let mut unwanted = found.ino;
    let mut stale = Vec::new();
    if let InoTarget::Work(new) = found.ino.target()
        && found.stat.kind == Kind::Dir
    {
        // The kernel may remember that any of its names was missing.
        let mut children = Vec::new();
        let listed = ops::list(work, new, 0, &mut |_, name, child, _| {
            stale.push(Stale::Name(new, name.clone()));
            children.push(child);
            true
        });
        for child in children {
            work.release(child, 1);
        }
        stale.push(Stale::Directory(new));
        let mut holds = view.holds();
        if listed.is_ok() && top.replace_work(old, new) {
            note_top(view, &mut holds);
            holds.expect(&stale);
            unwanted = Ino::of_work(old);
        }
    }
    view.forget(unwanted, 1);
    Ok(stale)
}

/// The directories on the way to `path` once symlinks are followed. All of them stay held.
fn walk(view: &View, path: &Path) -> Result<Vec<PathStep>> {
    let outside = || Error::failed("it leads out of the mount");
    let mut wanted = parts_from_last(path.as_os_str().as_bytes());
    let mut steps: Vec<PathStep> = Vec::new();
    let mut symlinks = 0;
    while let Some(part) = wanted.pop() {
        let name = match &part[..] {
            b"" | b"." => continue,
            b".." => {
                steps.pop().ok_or_else(outside)?;
                continue;
            }
            name => Name::new(name)?,
        };
        let dir = steps.last().map_or(Ino::ROOT, |step| step.ino);
        let Lookup::Found(found) = view.lookup(dir, &name)? else {
            return Err(Errno::ENOENT.into());
        };
        match found.stat.kind {
            Kind::Dir => steps.push(PathStep { name, ino: found.ino }),
            Kind::Symlink if symlinks == MAX_SYMLINKS => return Err(Errno::ELOOP.into()),
            Kind::Symlink => {
                let target = view.read_link(found.ino)?;
                if target.starts_with(b"/") {
                    return Err(outside());
                }
                wanted.extend(parts_from_last(&target));
                symlinks += 1;
            }
            _ => return Err(Errno::ENOTDIR.into()),
        }
    }
    Ok(steps)
}

fn parts_from_last(path: &[u8]) -> Vec<Vec<u8>> {
    path.rsplit(|byte| *byte == b'/').map(Vec::from).collect()
}
