//! Storing frozen nodes as objects. The layer is neither locked nor changed, so writers carry on,
//! and a failure here leaves every edit pending.

use rustc_hash::{FxHashMap, FxHashSet};

use super::freeze::{Frozen, FrozenNode};
use super::ignoring::{Ignoring, Judge};
use super::tree_reader::TreeReader;
use crate::error::{Context, Result};
use crate::object::{
    Content, Entry, FileRef, Link, Name, Sink, Span, TreePath, with_stack, write_bytes, write_spans,
};
use crate::progress::{Progress, Unit};
use crate::work::tree::extents::{Extent, FileBody, Origin};
use crate::work::tree::node::{DirBody, NodeBody, NodeId};
use crate::work::tree::nodes::Dentry;

/// What became of the frozen nodes. Those that are ignored or unlinked were not stored.
pub(super) struct Captured {
    pub frozen: Frozen,
    pub root: Entry,
    pub stored: FxHashMap<NodeId, StoredNode>,
    /// The stored nodes, each after all that it holds.
    pub order: Vec<NodeId>,
    /// The names that were left out. What lies below them was not looked at.
    pub ignored: FxHashSet<Dentry>,
    pub bytes_read: u64,
}

pub(super) struct StoredNode {
    pub entry: Entry,
    /// How many of its names were stored.
    pub name_count: u32,
}

/// Puts the frozen tree in `sink`, less the pending nodes that are ignored.
pub(super) fn capture(
    frozen: Frozen,
    sink: &dyn Sink,
    ignoring: &Ignoring,
    progress: &dyn Progress,
) -> Result<Captured> {
    progress.stage("Hashing edits", Unit::Bytes, Some(frozen.written()));
    let judge = ignoring.over(TreeReader::frozen(sink, &frozen)?);
    let mut walk = CaptureWalk {
        frozen: &frozen,
        sink,
        judge: &judge,
        progress,
        stored: FxHashMap::default(),
        order: Vec::new(),
        ignored: FxHashSet::default(),
        bytes_read: 0,
    };
    let root = walk.store_node(NodeId::ROOT, &mut TreePath::root())?;
    let CaptureWalk { stored, order, ignored, bytes_read, .. } = walk;
    drop(judge);
    Ok(Captured { frozen, root, stored, order, ignored, bytes_read })
}

/// A walk, depth first, of the pending nodes. What is clean is in their bases, and is not visited.
struct CaptureWalk<'a> {
    frozen: &'a Frozen,
    sink: &'a dyn Sink,
    judge: &'a Judge<'a>,
    progress: &'a dyn Progress,
    stored: FxHashMap<NodeId, StoredNode>,
    order: Vec<NodeId>,
    ignored: FxHashSet<Dentry>,
    bytes_read: u64,
}

impl CaptureWalk<'_> {
    fn store_node(&mut self, id: NodeId, path: &mut TreePath) -> Result<Entry> {
        if let Some(stored) = self.stored.get_mut(&id) {
            // Another name of a hard link.
            stored.name_count += 1;
            return Ok(stored.entry.clone());
        }
        let FrozenNode { node, name_count } = self.frozen.node(id)?;
        let content = match &node.body {
            NodeBody::File(file) => {
                self.bytes_read += file.written();
                Content::File(self.store_file(file).context(|| format!("cannot store {path}"))?)
            }
            NodeBody::Dir(dir) => with_stack(|| self.store_dir(id, dir, path))?,
            NodeBody::Other(content) => content.clone(),
        };
        let link = match node.meta.link {
            Some(link) if *name_count > 1 => Some(Link { id: link.id, count: *name_count }),
            _ => None,
        };
        let entry = Entry { attrs: node.meta.attrs.clone(), content, link };
        self.stored.insert(id, StoredNode { entry: entry.clone(), name_count: 1 });
        self.order.push(id);
        Ok(entry)
    }

    fn store_dir(&mut self, id: NodeId, dir: &DirBody, path: &mut TreePath) -> Result<Content> {
        if dir.edits.is_empty() {
            return Ok(dir.content(dir.base));
        }
        let mut edits = Vec::with_capacity(dir.edits.len());
        for (name, edit) in &dir.edits {
            path.push(name);
            let entry = match *edit {
                Some(child) => self.store_child(id, name, child, path)?,
                None => None,
            };
            path.pop();
            edits.push((name.clone(), entry));
        }
        let stored = dir.base.edit(self.sink, edits).context(|| format!("cannot store {path}"))?;
        Ok(dir.content(stored))
    }

    /// `None` if the name is ignored.
    fn store_child(
        &mut self,
        dir: NodeId,
        name: &Name,
        child: NodeId,
        path: &mut TreePath,
    ) -> Result<Option<Entry>> {
        let is_dir = self.frozen.node(child)?.node.as_dir().is_some();
        if self.judge.ignores(path, is_dir)? {
            self.ignored.insert(Dentry { dir, name: name.clone() });
            return Ok(None);
        }
        Ok(Some(self.store_node(child, path)?))
    }

    /// Only the chunks around the extents are cut and hashed again.
    fn store_file(&self, file: &FileBody) -> Result<FileRef> {
        let mut extents = file.extents(0..file.size).peekable();
        if let Some(only) = extents.peek()
            && only.len == file.size
        {
            match &only.origin {
                // Its content is unchanged, or a whole copy of another file's.
                Origin::Stored(whole) if whole.size == file.size => return Ok(*whole),
                // A small file that was written in one piece.
                Origin::Logged(_) => return write_bytes(self.sink, &self.read(only)?),
                Origin::Stored(_) | Origin::Zeros => {}
            }
        }
        write_spans(self.sink, |add| {
            for extent in extents {
                match extent.origin {
                    Origin::Zeros => add(Span::Zeros(extent.len))?,
                    Origin::Stored(stored) => add(Span::Stored(stored, extent.range()))?,
                    Origin::Logged(_) => add(Span::Bytes(&self.read(&extent)?))?,
                }
            }
            Ok(())
        })
    }

    fn read(&self, extent: &Extent) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        extent.append_to(&mut bytes, self.sink)?;
        self.progress.advance(extent.len)?;
        Ok(bytes)
    }
}
