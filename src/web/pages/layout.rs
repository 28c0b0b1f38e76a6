//! What the pages have in common: the frame, and how revisions, paths and times are shown.

use std::borrow::Cow;

use jiff::ZonedDateTime;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::Page;
use crate::error::Error;
use crate::object::{Commit, Time, TreePath};
use crate::web::http::{HTML, Policy, Response, Status};
use crate::web::links::View;
use crate::web::viewer::Place;

const STYLE: &str = include_str!("style.css");
const SUBJECT_CHARACTERS: usize = 200;

/// A whole HTML document, in the viewer's style.
pub(in crate::web) fn document(title: &str, body: Markup) -> String {
    let document = html! {
        (DOCTYPE)
        html {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                // Spares the browser a request that would be refused.
                link rel="icon" href="data:,";
                style { (PreEscaped(STYLE)) }
            }
            body { (body) }
        }
    };
    document.into_string()
}

/// The first line of a commit's message.
pub(super) fn subject(commit: &Commit) -> String {
    let line = commit.message.trim_ascii().split(|byte| *byte == b'\n').next().unwrap_or_default();
    match text(line).trim_end() {
        "" => "(no message)".to_owned(),
        line => line.chars().take(SUBJECT_CHARACTERS).collect(),
    }
}

pub(super) fn text(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}

impl Page<'_> {
    pub(super) fn frame(self, title: &str, content: Markup) -> Response<'static> {
        let (links, name) = (self.links(), &self.viewer.name);
        let body = html! {
            header.top {
                div.width {
                    a.brand href=(links.home()) { span.mark { "revfs" } (name) }
                    nav {
                        a href=(links.home()) { "Timeline" }
                        a href=(links.to_root(View::Tree, "latest")) { "Files" }
                        a href=(links.refs()) { "Branches and tags" }
                    }
                }
            }
            main.width { (content) }
        };
        let mut page =
            Response::text(Status::OK, HTML, document(&format!("{title} · {name}"), body));
        page.policy = Policy::Viewer;
        page
    }

    pub(in crate::web) fn failure(self, status: Status, error: &Error) -> Response<'static> {
        let content = html! {
            h1 { (status.1) }
            section.card.note {
                p { (error) }
                @if let Some(hint) = error.hint() { p.muted { "Hint: " (hint) } }
            }
        };
        let mut page = self.frame(status.1, content);
        page.status = status;
        page
    }

    pub(super) fn local(self, time: Time) -> ZonedDateTime {
        ZonedDateTime::new(time.timestamp(), self.viewer.zone.clone())
    }

    pub(super) fn time(self, time: Time) -> Markup {
        html! { time title=(time.timestamp()) { (self.local(time).strftime("%Y-%m-%d %H:%M")) } }
    }

    /// The path as a link to each directory on the way, with `actions` beside it.
    pub(super) fn heading(self, place: &Place, actions: Markup) -> Markup {
        let (links, number, mut path) = (self.links(), place.revision.number, TreePath::root());
        html! {
            div.heading {
                h1.crumbs {
                    a href=(links.to_root(View::Tree, number)) { (self.viewer.name) }
                    @for name in place.path.names() {
                        @let () = path.push(&name);
                        span.muted { " / " }
                        a href=(links.to(View::Tree, number, &path)) { (name) }
                    }
                }
                div.actions { (actions) }
            }
        }
    }

    /// One line that says which revision a page shows.
    pub(super) fn revision_bar(self, place: &Place, commit: &Commit) -> Markup {
        let revision = &place.revision;
        let url = self.links().to_root(View::Diff, revision.number);
        html! {
            div.bar {
                a.number href=(url) { "r" (revision.number) }
                a.subject href=(url) { (subject(commit)) }
                span.muted { (text(&commit.author.name)) " · " (self.time(revision.time)) }
            }
        }
    }
}
