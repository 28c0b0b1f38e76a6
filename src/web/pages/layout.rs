//! What the pages have in common: the frame, and how revisions, paths and times are shown.

use jiff::ZonedDateTime;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::page::Page;
use crate::error::Error;
use crate::history::Revision;
use crate::object::{Commit, Time, TreePath};
use crate::web::http::response::{ContentPolicy, HTML, Response};
use crate::web::http::status::HttpStatus;
use crate::web::urls::{COMPARE_PAGE, PathView, REFS_PAGE, SEARCH_PAGE};
use crate::web::viewer::RevisionPath;

const STYLE: &str = include_str!("style.css");
const MAX_SUBJECT_CHARS: usize = 200;
/// Each link to a directory holds its whole path, so only the last few have one.
const MAX_CRUMBS: usize = 16;

/// A whole HTML document, in the viewer's style. It has no links of its own.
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

/// A page of the viewer: `content` below the navigation, whose links hold the token.
pub(super) fn framed(page: Page, title: &str, content: Markup) -> Response<'static> {
    let urls = page.urls();
    let name = &page.viewer.name;
    let body = html! {
        header.top {
            div.width {
                a.brand href=(urls.home()) { span.mark { "revfs" } (name) }
                nav {
                    a href=(urls.home()) { "Timeline" }
                    a href=(urls.to_root(PathView::Tree, "latest")) { "Files" }
                    a href=(urls.page(REFS_PAGE)) { "Branches and tags" }
                    a href=(urls.page(COMPARE_PAGE)) { "Compare" }
                }
                form action=(urls.page(SEARCH_PAGE)) {
                    input type="search" name="q" value=(page.field("q")) placeholder="Search history" aria-label="Search history";
                    @let area = page.field("in");
                    @if !area.is_empty() { input type="hidden" name="in" value=(area); }
                }
            }
        }
        main.width { (content) }
    };
    let html = document(&format!("{title} · {name}"), body);
    let mut response = Response::text(HttpStatus::OK, HTML, html);
    response.policy = ContentPolicy::Viewer;
    response
}

pub(in crate::web) fn error_page(
    page: Page,
    status: HttpStatus,
    error: &Error,
) -> Response<'static> {
    let content = html! {
        h1 { (status.reason) }
        section.card.note {
            p { (error) }
            @if let Some(hint) = error.hint() { p.muted { "Hint: " (hint) } }
        }
    };
    let mut response = framed(page, status.reason, content);
    response.status = status;
    response
}

/// The first line of a commit's message.
pub(super) fn subject(commit: &Commit) -> String {
    let line = commit.message.trim_ascii().split(|byte| *byte == b'\n').next().unwrap_or_default();
    match String::from_utf8_lossy(line).trim_end() {
        "" => "(no message)".to_owned(),
        line => line.chars().take(MAX_SUBJECT_CHARS).collect(),
    }
}

/// A time in the viewer's zone, with the exact one as its tooltip.
pub(super) fn local_time(page: Page, time: Time) -> Markup {
    let local = ZonedDateTime::new(time.timestamp(), page.viewer.zone.clone());
    html! { time title=(time.timestamp()) { (local.strftime("%Y-%m-%d %H:%M")) } }
}

/// The path as a link to each directory on the way, with `actions` beside it.
pub(super) fn path_heading(page: Page, target: &RevisionPath, actions: Markup) -> Markup {
    let urls = page.urls();
    let number = target.revision.number;
    let mut crumbs = Vec::new();
    let mut path = TreePath::root();
    let skipped = target.path.names().count().saturating_sub(MAX_CRUMBS);
    for (depth, name) in target.path.names().enumerate() {
        path.push(&name);
        if depth >= skipped {
            crumbs.push(html! { a href=(urls.to(PathView::Tree, number, &path)) { (name) } });
        } else if depth == 0 {
            crumbs.push(html! { "…" });
        }
    }
    html! {
        div.heading {
            h1.crumbs {
                a href=(urls.to_root(PathView::Tree, number)) { (page.viewer.name) }
                @for crumb in crumbs { span.muted { " / " } (crumb) }
            }
            div.actions { (actions) }
        }
    }
}

/// One line that says which revision a page shows.
pub(super) fn revision_bar(page: Page, revision: &Revision, commit: &Commit) -> Markup {
    let url = page.urls().to_root(PathView::Diff, revision.number);
    let author = String::from_utf8_lossy(&commit.author.name);
    html! {
        div.bar {
            a.number href=(url) { "r" (revision.number) }
            a.subject href=(url) { (subject(commit)) }
            span.muted { (author) " · " (local_time(page, revision.time)) }
            @if let Some(id) = commit.git_id() { code.muted title=(id) { "Git " (format!("{id:.10}")) } }
        }
    }
}
