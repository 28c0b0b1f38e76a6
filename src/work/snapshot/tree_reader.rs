//! Reading small files by path, from a stored tree or from pending nodes over one, with no lock held.

use std::sync::Arc;

use nix::errno::Errno;

use super::freeze::Frozen;
use crate::error::{Error, Result};
use crate::object::{Content, Entry, Name, Source, TreePath, quote};
use crate::text::MAX_TYPED_FILE;
use crate::work::layer::Work;
use crate::work::tree::node::{Node, NodeBody, NodeId};

const MAX_SYMLINKS: usize = 8;

type FindNode<'a> = Box<dyn Fn(NodeId) -> Option<Arc<Node>> + 'a>;

pub(super) struct TreeReader<'a> {
    pub source: &'a dyn Source,
    pub root: Arc<Node>,
    /// `None` for a node that has been freed.
    pub pending: FindNode<'a>,
}

impl<'a> TreeReader<'a> {
    pub fn stored(source: &'a dyn Source, root: &Entry) -> Self {
        Self { source, root: Arc::new(Node::new(root)), pending: Box::new(|_| None) }
    }

    /// Each node is as it is when it is reached.
    pub fn live(work: &'a Work) -> Result<Self> {
        let pending = |id| Some(work.state.lock().tree.slots.get(&id)?.node.clone());
        Self::over(work.store(), Box::new(pending))
    }

    pub(super) fn frozen(source: &'a dyn Source, frozen: &'a Frozen) -> Result<Self> {
        Self::over(source, Box::new(|id| Some(frozen.nodes.get(&id)?.node.clone())))
    }

    fn over(source: &'a dyn Source, pending: FindNode<'a>) -> Result<Self> {
        Ok(Self { source, root: pending(NodeId::ROOT).ok_or(Errno::ESTALE)?, pending })
    }

    pub fn find(&self, path: &TreePath) -> Result<Option<Arc<Node>>> {
        let mut node = self.root.clone();
        for name in path.names() {
            let Some(dir) = node.as_dir() else { return Ok(None) };
            let child = match dir.edits.get(&name) {
                Some(edit) => edit.and_then(&self.pending),
                None => {
                    dir.base.get(self.source, name.as_bytes())?.map(|it| Arc::new(Node::new(&it)))
                }
            };
            let Some(child) = child else { return Ok(None) };
            node = child;
        }
        Ok(Some(node))
    }

    /// As `find`, through a symlink at the end. One that leads out of the tree is an error.
    pub fn follow(&self, path: &TreePath) -> Result<Option<Arc<Node>>> {
        let mut path = path.clone();
        for _ in 0..MAX_SYMLINKS {
            let node = self.find(&path)?;
            let Some(NodeBody::Other(Content::Symlink(target))) = node.as_ref().map(|it| &it.body)
            else {
                return Ok(node);
            };
            path = beside(path, target)?;
        }
        Err(Errno::ELOOP.into())
    }

    /// The bytes of a file that people type. Anything but a regular file has none.
    pub fn text_of(&self, node: &Node) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        if let Some(file) = node.as_file() {
            // One byte more than is allowed, so that a file which is too long is refused and not cut.
            for extent in file.extents(0..file.size.min(MAX_TYPED_FILE as u64 + 1)) {
                extent.append_to(&mut bytes, self.source)?;
            }
        }
        Ok(bytes)
    }
}

/// Where a symlink at `link` leads.
fn beside(mut link: TreePath, target: &[u8]) -> Result<TreePath> {
    let outside = || {
        Error::failed(format!("it leads to {}, which is outside the tree", quote(target)))
            .with_hint("put a copy of that file in its place")
    };
    if target.starts_with(b"/") {
        return Err(outside());
    }
    link.pop();
    for part in target.split(|byte| *byte == b'/') {
        match part {
            b"" | b"." => {}
            b".." if link.is_root() => return Err(outside()),
            b".." => link.pop(),
            name => link.push(&Name::new(name)?),
        }
    }
    Ok(link)
}
