//! The viewer's pages. All are built with `html!`, which escapes whatever it is given.

mod diff;
mod file;
mod graph;
mod layout;
mod paging;
mod refs;
mod timeline;
mod tree;

pub(super) use self::layout::document;
use super::http::Request;
use super::links::Links;
use super::viewer::Viewer;
use crate::history::History;
use crate::object::Source;

/// One request for a page, from somebody who has the token.
#[derive(Clone, Copy)]
pub(super) struct Page<'a> {
    pub viewer: &'a Viewer,
    pub request: &'a Request,
}

impl<'a> Page<'a> {
    fn history(self) -> &'a History {
        &self.viewer.history
    }

    fn source(self) -> &'a dyn Source {
        &*self.history().store
    }

    fn links(self) -> Links<'a> {
        self.viewer.links()
    }
}
