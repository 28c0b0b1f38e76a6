//! What is logged for a directory when one of its names comes, goes or leads to another node.

use crate::object::{Kind, Name, Time};
use crate::work::log::op::{Action, Binding, Op};
use crate::work::tree::node::NodeId;

pub(super) struct NameChange<'a> {
    pub dir: NodeId,
    pub name: &'a Name,
    /// What the name leads to afterwards.
    pub binding: Binding,
    /// The kind of node that it led to, if it was there.
    pub old_kind: Option<Kind>,
    /// The kind of node that it leads to, if it stays.
    pub new_kind: Option<Kind>,
}

impl<'a> NameChange<'a> {
    /// A name that was not there leads to the node `id`.
    pub fn added(dir: NodeId, name: &'a Name, id: NodeId, kind: Kind) -> Self {
        Self { dir, name, binding: Binding::Node(id), old_kind: None, new_kind: Some(kind) }
    }

    /// The operations that change the name, and the directory's counts and times with it.
    pub fn ops(self, now: Time) -> [Op; 3] {
        let as_entries = |kind: Option<Kind>| i64::from(kind.is_some());
        let as_subdirs = |kind: Option<Kind>| i64::from(kind == Some(Kind::Dir));
        let entries = as_entries(self.new_kind) - as_entries(self.old_kind);
        let subdirs = as_subdirs(self.new_kind) - as_subdirs(self.old_kind);
        [
            Action::Bind(self.name.clone(), self.binding).on(self.dir),
            Action::Count { entries, subdirs }.on(self.dir),
            Action::Modified(now).on(self.dir),
        ]
    }
}
