//! Storing the few objects that a lazy clone cannot do without while its remote is away.

use crate::error::Result;
use crate::history::History;
use crate::object::{Id, Object, Sink, Source, TreePath};
use crate::store::Writer;
use crate::work::IgnoreRules;

/// Stores what every mount and snapshot of the current branch reads: the first page of its root, and
/// its ignore file with the pages that lead there.
pub(crate) fn prefetch_essentials(history: &History) -> Result<()> {
    let Some(head) = history.head(&history.current_branch()?)? else { return Ok(()) };
    let source = StoringSource { writer: history.store.writer() };
    let ignore_file = history.root(&head)?.find(&source, &TreePath::parse(IgnoreRules::FILE)?)?;
    if let Some(file) = ignore_file.and_then(|entry| entry.as_file()) {
        source.object(file.id.0)?;
    }
    source.writer.flush()
}

/// Stores each object that is read through it.
struct StoringSource<'a> {
    writer: Writer<'a>,
}

impl Source for StoringSource<'_> {
    fn object(&self, id: Id) -> Result<Object> {
        let object = self.writer.object(id)?;
        self.writer.put(object.kind, &object.payload)?;
        Ok(object)
    }
}
