//! Freezing the pending nodes at one instant, and storing them while writers carry on.

use std::sync::Arc;

use nix::errno::Errno;
use rustc_hash::{FxHashMap, FxHashSet};

use super::extents::{Extent, FileBody, Generation, Origin};
use super::ignore::IgnoreRules;
use super::node::{Body, DirBody, Node, NodeId};
use super::tree::Tree;
use crate::error::{Context, Result};
use crate::object::{
    Content, Entry, FileRef, Link, Name, Sink, Span, TreePath, with_stack, write_bytes, write_spans,
};
use crate::progress::{Progress, Unit};

/// The pending nodes at one instant, each with its number of names.
pub(super) struct Frozen {
    pub nodes: FxHashMap<NodeId, (Arc<Node>, u32)>,
    pub generation: Generation,
}

/// What became of the frozen nodes.
pub(super) struct Captured {
    pub frozen: Frozen,
    pub root: Entry,
    /// The entry of each node that was stored, and how many of its names were.
    pub entries: FxHashMap<NodeId, (Entry, u32)>,
    /// The stored nodes, each after all that it holds.
    pub order: Vec<NodeId>,
    /// The names that were ignored.
    pub ignored: FxHashSet<(NodeId, Name)>,
}

impl Tree {
    pub fn freeze(&mut self) -> Frozen {
        let share = |id: &NodeId| {
            self.slots.get(id).map(|s| (*id, (s.node.clone(), s.places.len() as u32)))
        };
        let nodes = self.pending.iter().filter_map(share).collect();
        self.generation.0 += 1;
        Frozen { nodes, generation: Generation(self.generation.0 - 1) }
    }
}

impl Frozen {
    /// The bytes that were written and have not been stored.
    pub fn written(&self) -> u64 {
        self.nodes.values().filter_map(|(node, _)| node.as_file()).map(FileBody::written).sum()
    }

    pub fn capture(
        self,
        sink: &dyn Sink,
        rules: &IgnoreRules,
        progress: &dyn Progress,
    ) -> Result<Captured> {
        progress.stage("Hashing edits", Unit::Bytes, Some(self.written()));
        let (entries, order, ignored) = Default::default();
        let mut capture = Capture { frozen: &self, sink, rules, progress, entries, order, ignored };
        let root = capture.node(NodeId::ROOT, &mut TreePath::root())?;
        let Capture { entries, order, ignored, .. } = capture;
        Ok(Captured { frozen: self, root, entries, order, ignored })
    }

    fn node(&self, id: NodeId) -> Result<(&Node, u32)> {
        self.nodes
            .get(&id)
            .map(|(node, names)| (&**node, *names))
            .ok_or_else(|| Errno::ESTALE.into())
    }
}

struct Capture<'a> {
    frozen: &'a Frozen,
    sink: &'a dyn Sink,
    rules: &'a IgnoreRules,
    progress: &'a dyn Progress,
    entries: FxHashMap<NodeId, (Entry, u32)>,
    order: Vec<NodeId>,
    ignored: FxHashSet<(NodeId, Name)>,
}

impl Capture<'_> {
    fn node(&mut self, id: NodeId, path: &mut TreePath) -> Result<Entry> {
        if let Some((entry, names)) = self.entries.get_mut(&id) {
            *names += 1;
            return Ok(entry.clone());
        }
        let (node, count) = self.frozen.node(id)?;
        let content = match &node.body {
            Body::File(file) => {
                Content::File(self.file(file).context(|| format!("cannot store {path}"))?)
            }
            Body::Dir(dir) => with_stack(|| self.dir(id, dir, path))?,
            Body::Other(content) => content.clone(),
        };
        let link = node.meta.link.filter(|_| count > 1).map(|link| Link { count, ..link });
        let entry = Entry { attrs: node.meta.attrs.clone(), content, link };
        self.entries.insert(id, (entry.clone(), 1));
        self.order.push(id);
        Ok(entry)
    }

    fn dir(&mut self, id: NodeId, dir: &DirBody, path: &mut TreePath) -> Result<Content> {
        let mut edits = Vec::with_capacity(dir.edits.len());
        for (name, edit) in &dir.edits {
            path.push(name);
            let entry = match *edit {
                None => None,
                Some(child)
                    if self.rules.ignores(path, self.frozen.node(child)?.0.as_dir().is_some()) =>
                {
                    self.ignored.insert((id, name.clone()));
                    None
                }
                Some(child) => Some(self.node(child, path)?),
            };
            path.pop();
            edits.push((name.clone(), entry));
        }
        let stored = if edits.is_empty() { Ok(dir.base) } else { dir.base.edit(self.sink, edits) };
        Ok(dir.content(stored.context(|| format!("cannot store {path}"))?))
    }

    /// Only the chunks around the extents are cut and hashed again.
    fn file(&self, file: &FileBody) -> Result<FileRef> {
        let mut extents = file.extents(0..file.size).peekable();
        let bytes = |extent: &Extent| {
            let mut bytes = Vec::new();
            extent.append_to(&mut bytes, self.sink)?;
            self.progress.advance(extent.len).map(|()| bytes)
        };
        match extents.peek().filter(|first| first.len == file.size) {
            Some(Extent { origin: Origin::Stored(whole), .. }) if whole.size == file.size => {
                Ok(*whole)
            }
            Some(only) if only.block().is_some() => write_bytes(self.sink, &bytes(only)?),
            _ => write_spans(self.sink, |add| {
                extents.try_for_each(|extent| match extent.origin {
                    Origin::Zeros => add(Span::Zeros(extent.len)),
                    Origin::Stored(stored) => add(Span::Stored(stored, extent.range())),
                    Origin::Logged(_) => add(Span::Bytes(&bytes(&extent)?)),
                })
            }),
        }
    }
}
