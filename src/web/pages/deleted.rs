//! The files that a directory once held, and that a revision no longer has.

use std::cmp::Reverse;

use maud::html;

use super::layout::{framed, local_time, path_heading};
use super::page::Page;
use super::paging::Paging;
use crate::error::Result;
use crate::history::{Follow, PathFilter, find_occurrences};
use crate::object::Kind;
use crate::progress::NoProgress;
use crate::web::http::response::Response;
use crate::web::urls::PathView;
use crate::web::viewer::RevisionPath;

const FILES_PER_PAGE: usize = 100;

/// Each file leads to its last version, whose page lists the others.
pub(in crate::web) fn deleted_page(page: Page, target: &RevisionPath) -> Result<Response<'static>> {
    let RevisionPath { revision, path } = target;
    let history = page.history();
    let root = history.root(revision)?;
    let within = history.ancestry(revision.number, Follow::AllParents)?;
    // A path that cannot be looked up is listed, and its own page has the error.
    let is_gone = |path: &_| {
        !root
            .find(page.source(), path)
            .is_ok_and(|found| found.is_some_and(|it| it.as_dir().is_none()))
    };
    let mut found = find_occurrences(
        history,
        &PathFilter(vec![path.clone()]),
        Some(&within),
        &is_gone,
        &NoProgress,
    )?;
    found.retain(|version| version.content.kind() != Kind::Dir);
    let by_file = found.chunk_by(|a, b| a.path == b.path);
    let mut files =
        Vec::from_iter(by_file.filter_map(|versions| Some((versions.last()?, versions.len()))));
    files.sort_by_key(|(last, _)| Reverse(last.revision));

    let paging = Paging::new(page, "page", FILES_PER_PAGE)?;
    let actions =
        html! { a.button href=(page.urls().to(PathView::Tree, revision.number, path)) { "Files" } };
    let content = html! {
        (path_heading(page, target, actions))
        section.card {
            h2 { "Deleted or moved, up to r" (revision.number) span.muted { (files.len()) } }
            @if files.is_empty() { p.note.muted { "No file has been deleted here." } }
            @for (last, count) in paging.slice(&files) {
                div.row {
                    span.subject.path {
                        a href=(page.urls().to(PathView::Tree, last.revision, &last.path)) { (last.path) }
                    }
                    span.muted { (count) @if *count == 1 { " version" } @else { " versions" } }
                    span.muted { (local_time(page, history.revision(last.revision)?.time)) }
                }
            }
        }
        (paging.links(files.len()))
    };
    Ok(framed(page, &format!("Deleted files at r{}", revision.number), content))
}
