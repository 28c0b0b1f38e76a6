//! The timeline: every revision, or those that lead up to one.

use maud::{Markup, html};

use super::forms::jump_form;
use super::graph::TimelineGraph;
use super::layout::{framed, local_time, subject};
use super::page::Page;
use super::refs::{RefList, badges_at, read_ref_lists, ref_sidebar};
use crate::error::Result;
use crate::history::{Follow, History, RevNo, Revision, revisions_touching};
use crate::object::TreePath;
use crate::web::http::response::Response;
use crate::web::urls::PathView;
use crate::web::viewer::RevisionPath;

const REVISIONS_PER_PAGE: usize = 50;

/// The revision whose ancestors are wanted.
#[derive(Clone, Copy)]
pub(in crate::web) struct TimelineHead<'a> {
    /// What the URL calls it.
    pub name: &'a str,
    /// Unless the path is the root, only the revisions that changed it are listed.
    pub target: &'a RevisionPath,
}

pub(in crate::web) fn timeline_page(
    page: Page,
    head: Option<TimelineHead>,
) -> Result<Response<'static>> {
    let title = match head {
        Some(head) if head.target.path.is_root() => format!("Timeline of {}", head.name),
        Some(head) => format!("History of {} up to {}", head.target.path, head.name),
        None => "Timeline".to_owned(),
    };
    let start = page.number_parameter("start")?.map(RevNo);
    let mut revisions = read_revisions(page.history(), head, start.unwrap_or(RevNo::MAX))?;
    let next_start = revisions.get(REVISIONS_PER_PAGE).map(|revision| revision.number);
    revisions.truncate(REVISIONS_PER_PAGE);

    let ref_lists = read_ref_lists(page.history())?;
    // All rows are drawn first, since each is as wide as the widest.
    let mut graph = TimelineGraph::default();
    let path = head.map(|head| head.target.path.clone()).unwrap_or_default();
    let mut drawings = Vec::new();
    for revision in &revisions {
        // The history of a path has gaps, which a graph would not bridge.
        drawings.push(if path.is_root() {
            graph.draw_row(revision)
        } else {
            html! {}
        });
    }
    let content = html! {
        div.heading { h1 { (title) } (jump_form(page)) }
        div.columns {
            div {
                section.card.timeline {
                    @if revisions.is_empty() { p.note.muted { "There is no revision yet." } }
                    @for (revision, drawing) in revisions.iter().zip(drawings) {
                        div.row {
                            svg width=(graph.width()) aria-hidden="true" { (drawing) }
                            (revision_entry(page, revision, &path, &ref_lists))
                        }
                    }
                }
                nav.pager {
                    @if start.is_some() { a.button href="?" { "Newest" } }
                    @if let Some(next) = next_start {
                        a.button rel="next" href={ "?start=" (next) } { "Older" }
                    }
                }
            }
            aside { @for list in &ref_lists { (ref_sidebar(page, list)) } }
        }
    };
    Ok(framed(page, &title, content))
}

/// One page of revisions from `start` down, and one more if there is another page.
fn read_revisions(
    history: &History,
    head: Option<TimelineHead>,
    start: RevNo,
) -> Result<Vec<Revision>> {
    let Some(head) = head else {
        return history.revisions_back_from(start).take(REVISIONS_PER_PAGE + 1).collect();
    };
    let RevisionPath { revision, path } = head.target;
    let ancestry = history.ancestry(revision.number, Follow::AllParents)?;
    let numbers: Box<dyn Iterator<Item = RevNo>> = match path.is_root() {
        true => Box::new(ancestry.numbers()),
        false => Box::new(revisions_touching(history, path, Some(&ancestry))?.into_iter().rev()),
    };
    let numbers = numbers.skip_while(|number| *number > start);
    let revisions = numbers.filter_map(|number| history.find(number).transpose());
    revisions.take(REVISIONS_PER_PAGE + 1).collect()
}

/// Its links lead to `path` in the revision.
pub(super) fn revision_entry(
    page: Page,
    revision: &Revision,
    path: &TreePath,
    ref_lists: &[RefList],
) -> Markup {
    let urls = page.urls();
    let number = revision.number;
    let (subject, author) = match page.history().commit(revision) {
        Ok(commit) => (subject(&commit), String::from_utf8_lossy(&commit.author.name).into_owned()),
        // One damaged commit does not hide the others.
        Err(error) => (format!("(unreadable: {error})"), String::new()),
    };
    html! {
        span.subject {
            a href=(urls.to(PathView::Diff, number, path)) { (subject) }
            (badges_at(page, ref_lists, number))
        }
        span.muted.author { (author) }
        span.muted { (local_time(page, revision.time)) }
        a.number href=(urls.to_root(PathView::Tree, number)) title="Browse its files" {
            "r" (number)
        }
    }
}
