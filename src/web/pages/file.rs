//! A file in a revision, beside its other versions.

use maud::{Markup, html};

use super::colours::coloured_lines;
use super::content::{rendered_markdown, summary};
use super::layout::{local_time, path_heading, revision_bar, subject};
use super::page::Page;
use super::paging::{LINES_PER_PAGE, Paging};
use crate::error::Result;
use crate::history::{Follow, History, Impact, PathVersion, looks_binary, path_versions};
use crate::object::{Entry, FileRef, TreePath};
use crate::web::download::is_image;
use crate::web::markdown::MAX_MARKDOWN_BYTES;
use crate::web::urls::PathView;
use crate::web::viewer::RevisionPath;

/// A larger file is only offered for download.
const MAX_SHOWN_BYTES: u64 = MAX_MARKDOWN_BYTES;
const VERSIONS_PER_PAGE: usize = 20;

/// The page's content for anything but a directory.
pub(super) fn file_content(page: Page, target: &RevisionPath, entry: &Entry) -> Result<Markup> {
    let RevisionPath { revision, path } = target;
    let urls = page.urls();
    let versions = FileVersions::of(page.history(), target, entry)?;
    let changed_in = match versions.shown {
        Some(index) => versions.all[index].revision,
        None => revision.number,
    };
    let is_markdown = path.as_bytes().ends_with(b".md") && entry.as_file().is_some();
    let is_rendered = is_markdown && page.request.parameter("as") != Some("text");
    let actions = html! {
        @if is_rendered { a.button href="?as=text" { "Source" } }
        @else if is_markdown { a.button href="?" { "Rendered" } }
        a.button href=(urls.to(PathView::Diff, changed_in, path)) { "Diff" }
        @if entry.as_file().is_some() {
            a.button href=(urls.to(PathView::Blame, revision.number, path)) { "Blame" }
            a.button href=(urls.to(PathView::Raw, revision.number, path)) { "Download" }
        }
    };
    Ok(html! {
        (path_heading(page, target, actions))
        div.columns {
            section.card {
                (revision_bar(page, revision, &page.history().commit(revision)?))
                div.row.muted {
                    (summary(&entry.content)) " · mode " (format!("{:04o}", entry.attrs.mode))
                    " · modified " (local_time(page, entry.attrs.mtime))
                }
                @if let Some(file) = entry.as_file() { (preview(page, target, file, is_rendered)?) }
            }
            aside { (version_list(page, path, &versions)?) }
        }
    })
}

/// The file as an image, a document or numbered lines, or a note that says why not.
fn preview(page: Page, target: &RevisionPath, file: FileRef, is_rendered: bool) -> Result<Markup> {
    let RevisionPath { revision, path } = target;
    if is_image(path) {
        let url = page.urls().to(PathView::Raw, revision.number, path);
        return Ok(html! { p.note { img src=(url) alt=(path); } });
    }
    if file.size > MAX_SHOWN_BYTES {
        return Ok(html! { p.note.muted { "This file is too large to show." } });
    }
    if is_rendered {
        let dir = path.split_last().map(|(dir, _)| dir).unwrap_or_default();
        return rendered_markdown(page, revision.number, dir, file);
    }
    let bytes = file.read(page.source(), 0, file.size as usize)?;
    if looks_binary(&bytes) {
        return Ok(html! { p.note.muted { "This is a binary file." } });
    }
    numbered_lines(page, path, &String::from_utf8_lossy(&bytes))
}

fn numbered_lines(page: Page, path: &TreePath, text: &str) -> Result<Markup> {
    let paging = Paging::new(page, "page", LINES_PER_PAGE)?;
    let lines = coloured_lines(path, text, paging.range());
    let first_number = paging.range().start + 1;
    Ok(html! {
        table.code {
            @for (number, line) in (first_number..).zip(lines) {
                tr id={ "L" (number) } {
                    th { a href={ "#L" (number) } { (number) } }
                    td { (line) }
                }
            }
        }
        (paging.links(text.lines().count()))
    })
}

/// A file's versions on all branches.
struct FileVersions {
    /// Newest first.
    all: Vec<PathVersion>,
    /// The index of the one that the page shows.
    shown: Option<usize>,
}

impl FileVersions {
    /// `entry` is what is at `target`.
    fn of(history: &History, target: &RevisionPath, entry: &Entry) -> Result<Self> {
        let mut all = path_versions(history, &target.path, None)?;
        all.retain(|version| version.impact != Impact::Trivial);
        all.reverse();
        // Another branch may have made the same version, so only ancestors count.
        let ancestry = history.ancestry(target.revision.number, Follow::AllParents)?;
        let shown = all.iter().position(|version| {
            ancestry.contains(version.revision)
                && Impact::between(version.entry.as_ref(), Some(entry)) == Impact::Trivial
        });
        Ok(Self { all, shown })
    }
}

fn version_list(page: Page, path: &TreePath, versions: &FileVersions) -> Result<Markup> {
    let FileVersions { all, shown } = versions;
    let paging = Paging::showing(page, "versions", VERSIONS_PER_PAGE, shown.unwrap_or(0))?;
    Ok(html! {
        section.card {
            h2 { "Versions" span.muted { (all.len()) } }
            @for (index, version) in (paging.range().start..).zip(paging.slice(all)) {
                @let revision = page.history().revision(version.revision)?;
                @let is_deleted = version.entry.is_none();
                @let view = if is_deleted { PathView::Diff } else { PathView::Tree };
                @let url = page.urls().to(view, revision.number, path);
                a.version.current[Some(index) == *shown] href=(url) {
                    span.subject { (subject(&page.history().commit(&revision)?)) }
                    span.muted {
                        "r" (revision.number) " · " (local_time(page, revision.time))
                        @if is_deleted { " · deleted" }
                    }
                }
            }
        }
        (paging.links(all.len()))
    })
}
