//! Objects that are kept elsewhere until they are needed, as in a lazy clone.

use std::sync::Arc;

use super::open::Store;
use crate::error::Result;
use crate::object::{DirId, DirPage, Id, Object, Source};

/// Where the store looks for an object that it does not have.
pub(crate) trait Fallback: Send + Sync {
    /// The object, or `None` if it is not there either. The store checks it against its id, and
    /// does not keep it: to keep it, or its neighbours, put them through a writer of `store`.
    fn fetch(&self, store: &Store, id: Id) -> Result<Option<Object>>;

    /// False if `fetch` is sure to find nothing. It must be quick, and must not use the network.
    fn may_have(&self, _: Id) -> bool {
        true
    }
}

/// Where a writer can send file data in place of storing it. The fallback then has that.
pub(crate) trait Overflow: Sync {
    /// Says whether it has taken the chunk.
    fn take(&self, id: Id, payload: &[u8]) -> Result<bool>;

    /// Makes all that it has taken durable, and readable through the fallback.
    fn flush(&self) -> Result<()>;
}

/// The store without its fallback.
pub(crate) struct Local<'a>(pub(super) &'a Store);

impl Source for Local<'_> {
    fn object(&self, id: Id) -> Result<Object> {
        self.0.find_local(id)?.ok_or_else(|| self.0.missing(id))
    }

    fn dir_page(&self, id: DirId) -> Result<Arc<DirPage>> {
        self.0.cached_page(self, id)
    }
}
