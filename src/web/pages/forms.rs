//! The forms that lead to a revision, and to the differences between two.

use maud::{Markup, html};

use super::layout::framed;
use super::page::Page;
use crate::error::{ErrorKind, Result};
use crate::history::Revision;
use crate::web::http::response::Response;
use crate::web::urls::{COMPARE_PAGE, JUMP_PAGE, PathView};

const NAME_EXAMPLES: &str = "42, v1.0 or 2026-12-01";

pub(super) fn jump_form(page: Page) -> Markup {
    html! {
        form.actions action=(page.urls().page(JUMP_PAGE)) {
            input name="to" required placeholder=(NAME_EXAMPLES) aria-label="A revision or a date";
            button.button { "Go" }
        }
    }
}

/// Leads to the timeline from the revision on that the form names.
pub(in crate::web) fn jump(page: Page) -> Result<Response<'static>> {
    let revision = revision_or_moment(page, &page.field("to"))?;
    Ok(Response::redirect(&format!("{}?start={}", page.urls().home(), revision.number)))
}

/// The form, until both its fields are filled in.
pub(in crate::web) fn compare_page(page: Page) -> Result<Response<'static>> {
    let from = page.field("from");
    let to = page.field("to");
    if !from.is_empty() && !to.is_empty() {
        let diff = page.urls().to_root(PathView::Diff, revision_or_moment(page, &to)?.number);
        return Ok(Response::redirect(&format!(
            "{diff}?from={}",
            revision_or_moment(page, &from)?.number
        )));
    }
    let content = html! {
        h1 { "Compare two revisions" }
        form.card.note.fields action=(page.urls().page(COMPARE_PAGE)) {
            label { "From" input name="from" value=(from) required placeholder=(NAME_EXAMPLES); }
            label { "To" input name="to" value=(if to.is_empty() { "latest" } else { &to }) required; }
            button.button { "Compare" }
        }
    };
    Ok(framed(page, "Compare", content))
}

/// In a form, a moment needs no `@`.
fn revision_or_moment(page: Page, typed: &str) -> Result<Revision> {
    match page.viewer.resolve_typed(typed) {
        Err(error) if error.kind() == ErrorKind::NotFound && page.viewer.is_moment(typed) => {
            page.viewer.resolve_typed(&format!("@{typed}"))
        }
        resolved => resolved,
    }
}
