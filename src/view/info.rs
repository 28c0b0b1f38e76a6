//! `info/`: each revision described in formats that other programs read.

use std::io::Write;
use std::sync::Arc;

use super::node::{Document, Folder, Lister, Scope, ViewNode, find_among, list_all};
use super::revs::Revs;
use crate::error::Result;
use crate::history::{History, Revision};
use crate::object::{Name, Time};
use crate::publish::{write_commit_json, write_digest, write_manifest};

type Describe = fn(&History, &Revision, &mut dyn Write) -> Result<()>;

const DESCRIPTIONS: [(&str, Describe); 3] = [
    ("commit.json", write_commit_json),
    ("digest.json", write_digest),
    ("manifest", write_manifest),
];

/// Has the names that `revs/` has.
pub(super) struct Info;

impl Folder for Info {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        Ok(Revs.lookup(scope, name)?.map(described))
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        Revs.list(scope, offset, &mut |next, name, node| add(next, name, described(node)))
    }

    /// The descriptions name every path, whatever its permissions.
    fn is_private(&self) -> bool {
        true
    }
}

fn described(node: ViewNode) -> ViewNode {
    match node {
        ViewNode::Revision(revision) => ViewNode::folder(Descriptions(revision)),
        link => link,
    }
}

struct Descriptions(Revision);

impl Descriptions {
    fn entries(&self, scope: &Scope) -> Result<Vec<(Name, ViewNode)>> {
        // Forgetting other revisions changes this one's parents, and so its descriptions.
        let as_of = scope.history().changed();
        let Some(revision) = scope.history().find(self.0.number)? else { return Ok(Vec::new()) };
        let entry = |(name, describe)| {
            let description = Description { revision: revision.clone(), describe, as_of };
            Ok((Name::new(name)?, ViewNode::Document(Arc::new(description))))
        };
        DESCRIPTIONS.into_iter().map(entry).collect()
    }
}

impl Folder for Descriptions {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        Ok(find_among(self.entries(scope)?, name))
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        list_all(self.entries(scope)?, offset, add)
    }

    fn is_private(&self) -> bool {
        true
    }
}

struct Description {
    revision: Revision,
    describe: Describe,
    as_of: Time,
}

impl Document for Description {
    fn write(&self, scope: &Scope, out: &mut dyn Write) -> Result<()> {
        (self.describe)(scope.history(), &self.revision, out)
    }

    fn mtime(&self) -> Time {
        self.revision.time
    }

    fn version(&self) -> u64 {
        self.as_of.as_nanos() as u64
    }
}
