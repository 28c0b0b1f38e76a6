//! `--root`: finding the directory that a mount is to show at its top.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;

use super::ino::{Ino, InoTarget};
use super::namespace::{Lookup, View};
use super::node::ViewNode;
use super::top::{REST, Top};
use crate::error::{Context, Error, Result};
use crate::object::{Kind, Name};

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
    let mut top = Top::default();
    let mut last = None;
    for step in steps {
        let (node, _) = view.node(step.ino)?;
        top.path.push(&step.name);
        top.is_private |= matches!(&node, ViewNode::Folder(folder) if folder.is_private());
        top.work = match step.ino.target() {
            InoTarget::Work(node) => Some(node),
            _ => None,
        };
        last = Some(node);
    }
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
    view.set_top(top, node);
    Ok(view)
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
