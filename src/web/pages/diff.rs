//! A revision's message and changes, against its first parent or any other revision.

use maud::{Markup, html};

use super::diff_table::DiffTable;
use super::layout::{framed, local_time, subject};
use super::page::Page;
use super::paging::{LINES_PER_PAGE, Paging};
use super::refs::{badges_at, read_ref_lists};
use crate::error::Result;
use crate::history::{FileChange, Patcher, PathFilter, Revision, file_changes, find_renames};
use crate::object::{Commit, TreePath};
use crate::progress::NoProgress;
use crate::web::download::is_image;
use crate::web::http::response::Response;
use crate::web::urls::{COMPARE_PAGE, PathView};
use crate::web::viewer::RevisionPath;

const FILES_PER_PAGE: usize = 50;
/// How much of one file's diff is shown among others.
const PREVIEW_LINES: usize = 400;

/// The two revisions that are compared. The first revision has nothing before it.
#[derive(Clone, Copy)]
struct ComparedRevisions<'a> {
    old: Option<&'a Revision>,
    new: &'a Revision,
}

/// How much of a file's diff is shown.
#[derive(Clone, Copy, PartialEq, Eq)]
enum DiffExtent {
    /// It is the only file, and has pages of its own.
    Paged,
    /// Its first lines, with a link to the rest.
    Preview,
}

/// The changes at and below the path.
pub(in crate::web) fn diff_page(page: Page, target: &RevisionPath) -> Result<Response<'static>> {
    let history = page.history();
    let RevisionPath { revision: new, path } = target;
    let old = match page.request.parameter("from") {
        Some(name) => Some(page.viewer.resolve(name)?),
        None => history.first_parent(new)?,
    };
    let commit = history.commit(new)?;
    let old_root = match &old {
        Some(old) => Some(history.root(old)?),
        None => None,
    };
    let filter = PathFilter(vec![path.clone()]);
    let changes = file_changes(page.source(), (old_root, commit.root()), &filter, &NoProgress)?;
    let changes = find_renames(page.source(), changes, &NoProgress)?;

    let sides = ComparedRevisions { old: old.as_ref(), new };
    let extent = if changes.len() == 1 { DiffExtent::Paged } else { DiffExtent::Preview };
    let paging = Paging::new(page, "page", FILES_PER_PAGE)?;
    let content = html! {
        (commit_card(page, new, &commit)?)
        (change_count(page, sides, path, changes.len()))
        @for change in paging.slice(&changes) { (change_card(page, sides, change, extent)?) }
        (paging.links(changes.len()))
    };
    Ok(framed(page, &format!("r{}: {}", new.number, subject(&commit)), content))
}

fn commit_card(page: Page, revision: &Revision, commit: &Commit) -> Result<Markup> {
    let urls = page.urls();
    let number = revision.number;
    let subject = subject(commit);
    let message = String::from_utf8_lossy(&commit.message);
    let details = message.trim().strip_prefix(&subject).unwrap_or(&message).trim();
    let ref_lists = read_ref_lists(page.history())?;
    Ok(html! {
        div.heading {
            h1 { (subject) (badges_at(page, &ref_lists, number)) }
            div.actions {
                a.button href={ (urls.page(COMPARE_PAGE)) "?to=" (number) } { "Compare with…" }
                a.button href=(urls.to_root(PathView::Tree, number)) { "Browse files" }
            }
        }
        section.card {
            @if !details.is_empty() { p.message { (details) } }
            div.bar {
                a.number href=(urls.to_root(PathView::Timeline, number)) { "r" (number) }
                span.subject {
                    (commit.author) span.muted { " · " (local_time(page, revision.time)) }
                }
                @for parent in &revision.parents {
                    a.muted href=(urls.to_root(PathView::Diff, parent)) { "parent r" (parent) }
                }
                code.muted title=(revision.id) { (format!("{:.10}", revision.id)) }
            }
            @if let Some(id) = commit.git_id() { div.row.muted.git { "Git commit " code { (id) } } }
        }
    })
}

fn change_count(page: Page, sides: ComparedRevisions, path: &TreePath, count: usize) -> Markup {
    html! {
        p.muted {
            (count) @if count == 1 { " change" } @else { " changes" }
            @if !path.is_root() { " in " code { (path) } }
            @if let Some(old) = sides.old { " since r" (old.number) }
            @if !path.is_root() {
                " · "
                a href=(page.urls().to_root(PathView::Diff, sides.new.number)) { "whole revision" }
            }
        }
    }
}

fn change_card(
    page: Page,
    sides: ComparedRevisions,
    change: &FileChange,
    extent: DiffExtent,
) -> Result<Markup> {
    let paging = Paging::new(page, "lines", LINES_PER_PAGE)?;
    let mut table = DiffTable::new(match extent {
        DiffExtent::Paged => paging.range(),
        DiffExtent::Preview => 0..PREVIEW_LINES,
    });
    let patcher = Patcher { source: page.source(), progress: &NoProgress, with_binary: false };
    patcher.write(change, &mut |kind, line| {
        table.add(kind, &String::from_utf8_lossy(line));
        Ok(())
    })?;

    let path = &change.subject().path;
    // A file that was removed can be seen only in the old revision.
    let revision_with_file = match sides.old {
        Some(old) if change.after().is_none() => old.number,
        _ => sides.new.number,
    };
    let verb = match change {
        FileChange::Added(_) => "added",
        FileChange::Removed(_) => "removed",
        FileChange::Modified(..) => "modified",
        FileChange::Renamed(..) => "renamed",
    };
    Ok(html! {
        section.card {
            div.bar {
                span.badge.(verb) { (verb) }
                span.subject.path {
                    @if let FileChange::Renamed(old, ..) = change { (old.path) " → " }
                    a href=(page.urls().to(PathView::Tree, revision_with_file, path)) { (path) }
                }
                @if table.counts.added > 0 { span.plus { "+" (table.counts.added) } }
                @if table.counts.removed > 0 { span.minus { "−" (table.counts.removed) } }
            }
            table.code { @for row in &table.rows { (row) } }
            @if is_image(path) { (images(page, sides, change)) }
            @if extent == DiffExtent::Paged {
                (paging.links(table.line_count))
            } @else if table.line_count > PREVIEW_LINES {
                a.row href=(url_of_one_diff(page, sides, path)) {
                    "Show all " (table.line_count) " lines"
                }
            }
        }
    })
}

fn url_of_one_diff(page: Page, sides: ComparedRevisions, path: &TreePath) -> String {
    let url = page.urls().to(PathView::Diff, sides.new.number, path);
    match sides.old {
        Some(old) => format!("{url}?from={}", old.number),
        None => url,
    }
}

/// The image before and after, as far as it exists.
fn images(page: Page, sides: ComparedRevisions, change: &FileChange) -> Markup {
    let image = |revision: &Revision, path: &TreePath| {
        let url = page.urls().to(PathView::Raw, revision.number, path);
        html! { img src=(url) alt={ "In r" (revision.number) }; }
    };
    html! {
        p.note {
            @if let Some((old, before)) = sides.old.zip(change.before()) {
                (image(old, &before.path))
            }
            @if let Some(after) = change.after() { (image(sides.new, &after.path)) }
        }
    }
}
