//! Branches and tags: the page that lists them all, and the badges on revisions.

use std::cmp::Reverse;

use maud::{Markup, html};

use super::Page;
use super::layout::subject;
use crate::error::Result;
use crate::history::{RefName, RevNo};
use crate::web::http::Response;
use crate::web::links::View;

const REFS_PER_PAGE: usize = 100;
const REFS_IN_SIDEBAR: usize = 8;
const BADGES_PER_REVISION: usize = 4;

/// The branches or the tags, with those of the newest revisions first.
pub(super) struct RefList {
    title: &'static str,
    /// A class in `style.css`, and the parameter that pages through the list.
    class: &'static str,
    refs: Vec<(RefName, RevNo)>,
}

impl RefList {
    fn at(&self, number: RevNo) -> impl Iterator<Item = &RefName> {
        let from = &self.refs[self.refs.partition_point(|(_, other)| *other > number)..];
        from.iter().take_while(move |(_, other)| *other == number).map(|(name, _)| name)
    }
}

impl Page<'_> {
    pub(super) fn ref_lists(self) -> Result<[RefList; 2]> {
        let list = |title, class, mut refs: Vec<(RefName, RevNo)>| {
            refs.sort_by_key(|(_, number)| Reverse(*number));
            RefList { title, class, refs }
        };
        let tags = self.history().tags("").map(|tag| tag.map(|(name, tag)| (name, tag.target)));
        Ok([
            list("Branches", "branch", self.history().branches("").collect::<Result<_>>()?),
            list("Tags", "tag", tags.collect::<Result<_>>()?),
        ])
    }

    pub(in crate::web) fn refs(self) -> Result<Response<'static>> {
        let [branches, tags] = self.ref_lists()?.map(|list| self.ref_table(&list));
        Ok(self.frame("Branches and tags", html! { (branches?) (tags?) }))
    }

    fn ref_table(self, list: &RefList) -> Result<Markup> {
        let paging = self.paging(list.class, REFS_PER_PAGE)?;
        Ok(html! {
            h1 { (list.title) }
            section.card {
                @if list.refs.is_empty() { p.note.muted { "There are none." } }
                @for (name, number) in paging.of(&list.refs) {
                    @let revision = self.history().revision(*number)?;
                    div.row {
                        (self.badge(list, name))
                        a.subject href=(self.links().to_root(View::Diff, number)) {
                            (subject(&self.history().commit(&revision)?))
                        }
                        span.muted { (self.time(revision.time)) }
                        a.number href=(self.links().to_root(View::Tree, number)) { "r" (number) }
                    }
                }
            }
            (paging.links(list.refs.len()))
        })
    }

    pub(super) fn ref_sidebar(self, list: &RefList) -> Markup {
        html! {
            @if !list.refs.is_empty() {
                section.card {
                    h2 { (list.title) span.muted { (list.refs.len()) } }
                    @for (name, number) in list.refs.iter().take(REFS_IN_SIDEBAR) {
                        div.row.spread {
                            (self.badge(list, name))
                            a.number href=(self.links().to_root(View::Tree, number)) { "r" (number) }
                        }
                    }
                    @if list.refs.len() > REFS_IN_SIDEBAR {
                        a.row href=(self.links().refs()) { "Show all" }
                    }
                }
            }
        }
    }

    pub(super) fn badges(self, lists: &[RefList], number: RevNo) -> Markup {
        let mut here = lists.iter().flat_map(|list| list.at(number).map(move |name| (list, name)));
        html! {
            @for (list, name) in here.by_ref().take(BADGES_PER_REVISION) { (self.badge(list, name)) }
            @if let more @ 1.. = here.count() { a.badge href=(self.links().refs()) { "+" (more) } }
        }
    }

    fn badge(self, list: &RefList, name: &RefName) -> Markup {
        html! { a.badge.(list.class) href=(self.links().to_root(View::Timeline, name)) { (name) } }
    }
}
