//! For the tests of Git: a sample stream, and short ways to import and to look at the result.

use super::import::ref_updates::{ImportOptions, ImportReport};
use super::stream::import_stream;
use crate::error::Result;
use crate::history::{RefName, walk_tree};
use crate::object::{Entry, TreePath};
use crate::progress::NoProgress;
use crate::work::Branches;

/// Uses every command, and promises `done`, so that no proper prefix of it is a whole stream.
pub(super) const STREAM: &[u8] = b"feature done
# a comment
option git quiet
blob
mark :1
original-oid 1111111111111111111111111111111111111111
data 4
one

reset refs/heads/main
commit refs/heads/main
mark :2
author A <a@example.org> 100 +0100
committer <c@example.org> 200 -0030
encoding ISO-8859-1
data <<END
caf\xe9
END
M 100644 :1 dir/file
M 755 inline \"quoted\\t\\303\\251\"
data 2
hi
M 120000 :1 link
M 160000 2222222222222222222222222222222222222222 module

checkpoint
progress half way
commit refs/heads/side
mark :3
committer C <c@example.org> 300 +0000
gpgsig sha1 openpgp
data 4
a
b
data 0
from :2
C dir copy
R \"dir/file\" moved/deep/file
D link
commit refs/heads/main
committer C <c@example.org> 400 +0000
data 5
mergemerge :3
deleteall
M 644 :1 only
alias
mark :4
to refs/heads/side
tag v1
mark :5
from :4
tagger T <t@example.org> 500 +0000
data 3
tag
reset refs/tags/light
from refs/heads/main^0
done
";

pub(super) fn import(branches: &Branches, mut stream: &[u8]) -> Result<ImportReport> {
    import_stream(branches, &mut stream, ImportOptions::default(), &NoProgress)
}

/// Every path in the head of a branch, with its entry, in the order of a walk.
pub(super) fn entries_of(branches: &Branches, branch: &str) -> Vec<(String, Entry)> {
    let head = branches.history.head(&RefName::new(branch).unwrap()).unwrap().unwrap();
    let root = branches.history.root(&head).unwrap();
    let mut entries = Vec::new();
    walk_tree(&*branches.store, &TreePath::root(), root, &mut |path, entry| {
        entries.push((path.to_string(), entry.clone()));
        Ok(true)
    })
    .unwrap();
    entries
}
