//! Branches and tags: the page that lists them all, the sidebar, and the badges on revisions.

use std::cmp::Reverse;

use maud::{Markup, html};

use super::layout::{framed, local_time, subject};
use super::page::Page;
use super::paging::Paging;
use crate::error::Result;
use crate::history::{History, RefName, RevNo};
use crate::web::http::response::Response;
use crate::web::urls::{PathView, REFS_PAGE};

const REFS_PER_PAGE: usize = 100;
const REFS_IN_SIDEBAR: usize = 8;
const BADGES_PER_REVISION: usize = 4;

/// The branches or the tags.
pub(super) struct RefList {
    title: &'static str,
    /// A class in `style.css`, and the parameter that pages through the list.
    class: &'static str,
    /// Those of the newest revisions first.
    refs: Vec<ListedRef>,
}

struct ListedRef {
    name: RefName,
    target: RevNo,
}

impl RefList {
    fn new(title: &'static str, class: &'static str, mut refs: Vec<ListedRef>) -> Self {
        refs.sort_by_key(|listed| Reverse(listed.target));
        Self { title, class, refs }
    }

    fn pointing_at(&self, number: RevNo) -> &[ListedRef] {
        let start = self.refs.partition_point(|listed| listed.target > number);
        let end = self.refs.partition_point(|listed| listed.target >= number);
        &self.refs[start..end]
    }
}

/// The branches, and the tags.
pub(super) fn read_ref_lists(history: &History) -> Result<[RefList; 2]> {
    let mut branches = Vec::new();
    for row in history.branches("") {
        let (name, target) = row?;
        branches.push(ListedRef { name, target });
    }
    let mut tags = Vec::new();
    for row in history.tags("") {
        let (name, tag) = row?;
        tags.push(ListedRef { name, target: tag.target });
    }
    Ok([RefList::new("Branches", "branch", branches), RefList::new("Tags", "tag", tags)])
}

pub(in crate::web) fn refs_page(page: Page) -> Result<Response<'static>> {
    let lists = read_ref_lists(page.history())?;
    let content = html! { @for list in &lists { (ref_table(page, list)?) } };
    Ok(framed(page, "Branches and tags", content))
}

fn ref_table(page: Page, list: &RefList) -> Result<Markup> {
    let urls = page.urls();
    let paging = Paging::new(page, list.class, REFS_PER_PAGE)?;
    Ok(html! {
        h1 { (list.title) }
        section.card {
            @if list.refs.is_empty() { p.note.muted { "There are none." } }
            @for ListedRef { name, target } in paging.slice(&list.refs) {
                @let revision = page.history().revision(*target)?;
                div.row {
                    (badge(page, list, name))
                    a.subject href=(urls.to_root(PathView::Diff, target)) {
                        (subject(&page.history().commit(&revision)?))
                    }
                    span.muted { (local_time(page, revision.time)) }
                    a.number href=(urls.to_root(PathView::Tree, target)) { "r" (target) }
                }
            }
        }
        (paging.links(list.refs.len()))
    })
}

pub(super) fn ref_sidebar(page: Page, list: &RefList) -> Markup {
    let urls = page.urls();
    html! {
        @if !list.refs.is_empty() {
            section.card {
                h2 { (list.title) span.muted { (list.refs.len()) } }
                @for ListedRef { name, target } in list.refs.iter().take(REFS_IN_SIDEBAR) {
                    div.row.spread {
                        (badge(page, list, name))
                        a.number href=(urls.to_root(PathView::Tree, target)) { "r" (target) }
                    }
                }
                @if list.refs.len() > REFS_IN_SIDEBAR {
                    a.row href=(urls.page(REFS_PAGE)) { "Show all" }
                }
            }
        }
    }
}

/// A badge for each of the first branches and tags of a revision, and one that counts the rest.
pub(super) fn badges_at(page: Page, lists: &[RefList], number: RevNo) -> Markup {
    let mut badges = Vec::new();
    let mut left_out = 0;
    for list in lists {
        for listed in list.pointing_at(number) {
            if badges.len() < BADGES_PER_REVISION {
                badges.push(badge(page, list, &listed.name));
            } else {
                left_out += 1;
            }
        }
    }
    html! {
        @for badge in badges { (badge) }
        @if left_out > 0 { a.badge href=(page.urls().page(REFS_PAGE)) { "+" (left_out) } }
    }
}

fn badge(page: Page, list: &RefList, name: &RefName) -> Markup {
    let url = page.urls().to_root(PathView::Timeline, name);
    html! { a.badge.(list.class) href=(url) { (name) } }
}
