//! From a request to its response: who is asking, and for what.

use std::sync::Arc;

use jiff::ZonedDateTime;
use jiff::tz::TimeZone;

use super::access::{Secret, is_direct_host};
use super::http::{Request, Response, Status};
use super::links::{Links, View, decode};
use super::pages::Page;
use super::{archive, download, site};
use crate::error::{Error, ErrorKind, Result};
use crate::history::{History, RefName, RevNo, Revision, resolve_name};
use crate::object::{Entry, TreePath};
use crate::publish::ModuleName;

pub(crate) struct Viewer {
    pub(super) history: Arc<History>,
    /// What the repository is called in titles and downloads.
    pub(super) name: ModuleName,
    /// The branch that `latest` refers to.
    pub(super) branch: RefName,
    pub(super) zone: TimeZone,
    token: Secret,
}

/// A path in a revision, which need not exist there.
pub(super) struct Place {
    pub revision: Revision,
    pub path: TreePath,
}

impl Viewer {
    pub fn new(history: Arc<History>, branch: RefName, zone: TimeZone) -> Result<Self> {
        let name = ModuleName::of(history.store.dir());
        Ok(Self { history, name, branch, zone, token: Secret::random()? })
    }

    pub(super) fn links(&self) -> Links<'_> {
        Links(&self.token)
    }

    pub(super) fn respond(&self, request: &Request) -> Response<'_> {
        if !request.header("host").is_some_and(is_direct_host) {
            let reason = "Reach this server as localhost, or by its address.";
            return Response::refusal(Status::FORBIDDEN, reason);
        }
        let (first, rest) = split_part(request.path.strip_prefix('/').unwrap_or_default());
        if self.token.matches(first) {
            let page = Page { viewer: self, request };
            let response = self.route(page, rest);
            return response.unwrap_or_else(|error| page.failure(status_of(&error), &error));
        }
        let Some((number, path)) = self.site_opened_by(first, rest) else {
            return Response::refusal(Status::FORBIDDEN, "Use the URL that `revfs serve` printed.");
        };
        // The viewer's own error page has links, and they hold the token.
        let place = self.place(&number.to_string(), path);
        let response = place.and_then(|place| site::respond(self, request, &place));
        response.unwrap_or_else(|error| Response::refusal(status_of(&error), &error.to_string()))
    }

    fn site_opened_by<'a>(&self, first: &str, rest: &'a str) -> Option<(RevNo, &'a str)> {
        let (number, rest) = split_part(rest);
        let (number, (key, path)) = (RevNo::parse(number)?, split_part(rest));
        (first == View::Site.word() && self.token.for_site(number).matches(key))
            .then_some((number, path))
    }

    fn route(&self, page: Page, route: &str) -> Result<Response<'_>> {
        let (view, rest) = match split_part(route) {
            ("", _) => return page.timeline(None),
            (Links::REFS, _) => return page.refs(),
            (word, rest) => (View::parse(word), rest),
        };
        let view = view.ok_or_else(|| Error::not_found("there is no such page"))?;
        let (name, path) = split_part(rest);
        let place = self.place(name, path)?;
        match view {
            View::Timeline => {
                page.timeline(Some((&String::from_utf8_lossy(&decode(name)), &place)))
            }
            View::Tree => page.tree(&place),
            View::Diff => page.diff(&place),
            View::Raw => download::attachment(self, page.request, &place),
            View::Tar => archive::respond(self, &place),
            View::Site => {
                Ok(Response::redirect(&self.links().in_site(place.revision.number, &place.path)))
            }
        }
    }

    fn place(&self, name: &str, path: &str) -> Result<Place> {
        let path = TreePath::parse(decode(path)).map_err(Error::not_found)?;
        Ok(Place { revision: self.resolve(name)?, path })
    }

    /// The revision that a percent-encoded name means.
    pub(super) fn resolve(&self, name: &str) -> Result<Revision> {
        let now = ZonedDateTime::new(jiff::Timestamp::now(), self.zone.clone());
        resolve_name(&self.history, &String::from_utf8_lossy(&decode(name)), &self.branch, &now)
    }

    pub(super) fn entry(&self, Place { revision, path }: &Place) -> Result<Entry> {
        let entry = self.history.root(revision)?.find(&*self.history.store, path)?;
        entry.ok_or_else(|| Error::not_found(format!("revision {} has no {path}", revision.number)))
    }
}

fn split_part(path: &str) -> (&str, &str) {
    path.split_once('/').unwrap_or((path, ""))
}

fn status_of(error: &Error) -> Status {
    match error.kind() {
        ErrorKind::NotFound => Status::NOT_FOUND,
        ErrorKind::Usage => Status::BAD_REQUEST,
        _ => Status::FAILED,
    }
}
