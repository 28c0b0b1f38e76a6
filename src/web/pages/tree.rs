//! A directory in a revision.

use maud::{Markup, html};

use super::content::{rendered_markdown, summary};
use super::file::file_content;
use super::layout::{framed, local_time, path_heading, revision_bar};
use super::page::Page;
use super::paging::Paging;
use crate::error::Result;
use crate::object::{DirRef, Entry, Kind, Name};
use crate::web::http::response::Response;
use crate::web::markdown::MAX_MARKDOWN_BYTES;
use crate::web::urls::PathView;
use crate::web::viewer::RevisionPath;

const ENTRIES_PER_PAGE: usize = 500;
const README: &str = "README.md";

/// The page of a directory, or of whatever else is at the path.
pub(in crate::web) fn tree_page(page: Page, target: &RevisionPath) -> Result<Response<'static>> {
    let entry = page.viewer.entry(target)?;
    let content = match entry.as_dir() {
        Some(dir) => directory_content(page, target, dir)?,
        None => file_content(page, target, &entry)?,
    };
    let what = if target.path.is_root() { "Files".into() } else { target.path.to_string() };
    Ok(framed(page, &format!("{what} at r{}", target.revision.number), content))
}

fn directory_content(page: Page, target: &RevisionPath, dir: DirRef) -> Result<Markup> {
    let RevisionPath { revision, path } = target;
    let paging = Paging::new(page, "page", ENTRIES_PER_PAGE)?;
    let entries = entries_on_page(page, dir, &paging)?;
    let readme = dir.get(page.source(), README.as_bytes())?.and_then(|entry| entry.as_file());
    let url = |view| page.urls().to(view, revision.number, path);
    let actions = html! {
        a.button href=(url(PathView::Diff)) { "Changes" }
        a.button href=(url(PathView::Timeline)) { "History" }
        a.button href=(url(PathView::Deleted)) { "Deleted files" }
        a.button href=(url(PathView::Site)) { "View as site" }
        a.button href=(url(PathView::Tar)) { "Download tar" }
    };
    Ok(html! {
        (path_heading(page, target, actions))
        section.card {
            (revision_bar(page, revision, &page.history().commit(revision)?))
            @if dir.entries == 0 { p.note.muted { "This directory is empty." } }
            @for (name, entry) in &entries { (entry_row(page, target, name, entry)) }
        }
        (paging.links(dir.entries as usize))
        @if let Some(readme) = readme.filter(|file| file.size <= MAX_MARKDOWN_BYTES) {
            section.card {
                h2 { (README) }
                (rendered_markdown(page, revision.number, path.clone(), readme)?)
            }
        }
    })
}

fn entries_on_page(page: Page, dir: DirRef, paging: &Paging) -> Result<Vec<(Name, Entry)>> {
    let first = dir.entries.min(paging.range().start as u64);
    let mut entries: Vec<_> =
        dir.entries_from(page.source(), first).take(ENTRIES_PER_PAGE).collect::<Result<_>>()?;
    // Subdirectories go first. With several pages, that would mean reading all of them.
    if dir.entries <= ENTRIES_PER_PAGE as u64 {
        entries.sort_by_key(|(_, entry)| entry.content.kind() != Kind::Dir);
    }
    Ok(entries)
}

fn entry_row(page: Page, dir: &RevisionPath, name: &Name, entry: &Entry) -> Markup {
    let url = page.urls().to(PathView::Tree, dir.revision.number, &dir.path.join(name));
    html! {
        div.row {
            span.icon.folder[entry.content.kind() == Kind::Dir] {}
            span.subject { a href=(url) { (name) } }
            span.muted.size { (summary(&entry.content)) }
            span.muted { (local_time(page, entry.attrs.mtime)) }
        }
    }
}
