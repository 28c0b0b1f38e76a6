//! From a request to its response: who is asking, and for what.
//!
//! Nothing of the repository is read until the URL has shown the token, or the key of a site.

use super::access::is_direct_host;
use super::http::request::Request;
use super::http::response::Response;
use super::http::status::HttpStatus;
use super::pages::blame::blame_page;
use super::pages::deleted::deleted_page;
use super::pages::diff::diff_page;
use super::pages::forms::{compare_page, jump};
use super::pages::layout::error_page;
use super::pages::page::Page;
use super::pages::refs::refs_page;
use super::pages::search::search_page;
use super::pages::timeline::{TimelineHead, timeline_page};
use super::pages::tree::tree_page;
use super::urls::{COMPARE_PAGE, JUMP_PAGE, PathView, REFS_PAGE, SEARCH_PAGE, decode_text};
use super::viewer::Viewer;
use super::{archive, download, site};
use crate::error::{Error, ErrorKind, Result};
use crate::history::RevNo;

pub(super) fn respond<'a>(viewer: &'a Viewer, request: &Request) -> Response<'a> {
    if !request.header("host").is_some_and(is_direct_host) {
        let reason = "Reach this server as localhost, or by its address.";
        return Response::refusal(HttpStatus::FORBIDDEN, reason);
    }
    let (first, rest) = split_segment(request.path.strip_prefix('/').unwrap_or_default());
    if viewer.token.matches(first) {
        return respond_with_token(viewer, request, rest).unwrap_or_else(|error| {
            error_page(Page { viewer, request }, status_of(&error), &error)
        });
    }
    if first == PathView::Site.segment()
        && let Some((number, path)) = unlock_site(viewer, rest)
    {
        // Not the viewer's own error page: that has links, and they hold the token.
        return respond_from_site(viewer, request, number, path)
            .unwrap_or_else(|error| Response::refusal(status_of(&error), &error.to_string()));
    }
    Response::refusal(HttpStatus::FORBIDDEN, "Use the URL that `revfs serve` printed.")
}

/// `route` is what follows the token: nothing, the name of a page, or `VIEW/REVISION/PATH`.
fn respond_with_token<'a>(
    viewer: &'a Viewer,
    request: &Request,
    route: &str,
) -> Result<Response<'a>> {
    let page = Page { viewer, request };
    let (first, rest) = split_segment(route);
    match first {
        "" => return timeline_page(page, None),
        REFS_PAGE => return refs_page(page),
        SEARCH_PAGE => return search_page(page),
        JUMP_PAGE => return jump(page),
        COMPARE_PAGE => return compare_page(page),
        _ => {}
    }
    let view = PathView::parse(first).ok_or_else(|| Error::not_found("there is no such page"))?;
    let (name, path) = split_segment(rest);
    let target = viewer.resolve_path(name, path)?;
    let number = target.revision.number;
    match view {
        PathView::Timeline => {
            timeline_page(page, Some(TimelineHead { name: &decode_text(name), target: &target }))
        }
        PathView::Tree => tree_page(page, &target),
        PathView::Diff => diff_page(page, &target),
        PathView::Blame => blame_page(page, &target),
        PathView::Deleted => deleted_page(page, &target),
        PathView::Raw => download::respond_with_attachment(viewer, request, &target, name),
        PathView::Tar => archive::respond(viewer, &target),
        PathView::Site => Ok(Response::redirect(&viewer.urls().in_site(number, &target.path))),
    }
}

/// The revision and the path of `NUMBER/KEY/PATH`, if the key is that revision's.
fn unlock_site<'r>(viewer: &Viewer, route: &'r str) -> Option<(RevNo, &'r str)> {
    let (number, rest) = split_segment(route);
    let number = RevNo::parse(number)?;
    let (key, path) = split_segment(rest);
    viewer.token.for_site(number).matches(key).then_some((number, path))
}

fn respond_from_site<'a>(
    viewer: &'a Viewer,
    request: &Request,
    number: RevNo,
    path: &str,
) -> Result<Response<'a>> {
    let target = viewer.resolve_path(&number.to_string(), path)?;
    site::respond(viewer, request, &target)
}

/// The first segment of a URL's path, and the rest.
fn split_segment(path: &str) -> (&str, &str) {
    path.split_once('/').unwrap_or((path, ""))
}

fn status_of(error: &Error) -> HttpStatus {
    match error.kind() {
        ErrorKind::NotFound => HttpStatus::NOT_FOUND,
        ErrorKind::Usage => HttpStatus::BAD_REQUEST,
        _ => HttpStatus::INTERNAL_ERROR,
    }
}
