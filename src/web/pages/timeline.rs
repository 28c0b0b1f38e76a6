//! The timeline: every revision, or those that lead up to one.

use maud::{Markup, html};

use super::Page;
use super::graph::Graph;
use super::layout::{subject, text};
use super::refs::RefList;
use crate::error::Result;
use crate::history::{Follow, RevNo, Revision};
use crate::web::http::Response;
use crate::web::links::View;
use crate::web::viewer::Place;

const REVISIONS_PER_PAGE: usize = 50;

impl Page<'_> {
    /// `head` is the revision whose ancestors are wanted, with the name that it was given by.
    pub(in crate::web) fn timeline(
        self,
        head: Option<(&str, &Place)>,
    ) -> Result<Response<'static>> {
        let title = head.map_or("Timeline".into(), |(name, _)| format!("Timeline of {name}"));
        let start = self.number("start")?.map(RevNo);
        let mut revisions = self.revisions(head.map(|head| head.1.revision.number), start)?;
        let next = revisions.get(REVISIONS_PER_PAGE).map(|revision| revision.number);
        revisions.truncate(REVISIONS_PER_PAGE);

        let (refs, mut graph) = (self.ref_lists()?, Graph::default());
        let shapes: Vec<_> = revisions.iter().map(|revision| graph.row(revision)).collect();
        let content = html! {
            h1 { (title) }
            div.columns {
                div {
                    section.card.timeline {
                        @if revisions.is_empty() { p.note.muted { "There is no revision yet." } }
                        @for (revision, shapes) in revisions.iter().zip(shapes) {
                            div.row {
                                svg width=(graph.width()) aria-hidden="true" { (shapes) }
                                (self.timeline_entry(revision, &refs))
                            }
                        }
                    }
                    nav.pager {
                        @if start.is_some() { a.button href="?" { "Newest" } }
                        @if let Some(next) = next {
                            a.button rel="next" href={ "?start=" (next) } { "Older" }
                        }
                    }
                }
                aside { @for list in &refs { (self.ref_sidebar(list)) } }
            }
        };
        Ok(self.frame(&title, content))
    }

    /// One page of revisions from `start` down, and one more if there is another page.
    fn revisions(self, head: Option<RevNo>, start: Option<RevNo>) -> Result<Vec<Revision>> {
        let (history, start) = (self.history(), start.unwrap_or(RevNo::MAX));
        let Some(head) = head else {
            return history.revisions_back_from(start).take(REVISIONS_PER_PAGE + 1).collect();
        };
        let ancestry = history.ancestry(head, Follow::AllParents)?;
        let numbers = ancestry.numbers().skip_while(|number| *number > start);
        let revisions = numbers.filter_map(|number| history.find(number).transpose());
        revisions.take(REVISIONS_PER_PAGE + 1).collect()
    }

    fn timeline_entry(self, revision: &Revision, refs: &[RefList]) -> Markup {
        let (links, number) = (self.links(), revision.number);
        // One damaged commit does not hide the others.
        let (subject, author) = match self.history().commit(revision) {
            Ok(commit) => (subject(&commit), text(&commit.author.name).into_owned()),
            Err(error) => (format!("(unreadable: {error})"), String::new()),
        };
        html! {
            span.subject {
                a href=(links.to_root(View::Diff, number)) { (subject) }
                (self.badges(refs, number))
            }
            span.muted.author { (author) }
            span.muted { (self.time(revision.time)) }
            a.number href=(links.to_root(View::Tree, number)) title="Browse its files" { "r" (number) }
        }
    }
}
