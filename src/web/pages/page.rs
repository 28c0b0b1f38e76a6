//! What every function that builds part of a page is given.

use crate::error::{Error, Result};
use crate::history::History;
use crate::object::Source;
use crate::web::http::request::Request;
use crate::web::urls::{Urls, decode_text};
use crate::web::viewer::Viewer;

/// One request for a page, from somebody who has the token.
#[derive(Clone, Copy)]
pub(in crate::web) struct Page<'a> {
    pub viewer: &'a Viewer,
    pub request: &'a Request,
}

impl<'a> Page<'a> {
    pub fn history(self) -> &'a History {
        &self.viewer.history
    }

    pub fn source(self) -> &'a dyn Source {
        &*self.history().store
    }

    pub fn urls(self) -> Urls<'a> {
        self.viewer.urls()
    }

    /// What was typed into a form's field, without the spaces around it. Empty if there is no such field.
    pub fn field(self, name: &str) -> String {
        decode_text(&self.request.parameter(name).unwrap_or_default().replace('+', " "))
            .trim()
            .to_owned()
    }

    /// A parameter of the query that must be a number from 1 up, if it is there.
    pub fn number_parameter(self, name: &str) -> Result<Option<u32>> {
        let Some(text) = self.request.parameter(name) else { return Ok(None) };
        match text.parse() {
            Ok(number) if number > 0 => Ok(Some(number)),
            _ => Err(Error::usage(format!("`{name}` takes a number from 1 up"))),
        }
    }
}
