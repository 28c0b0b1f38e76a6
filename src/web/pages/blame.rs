//! A file's lines, each beside the revision that brought it.

use maud::{Markup, html};

use super::colours::coloured_lines;
use super::layout::{framed, local_time, path_heading, revision_bar, subject};
use super::page::Page;
use super::paging::{LINES_PER_PAGE, Paging};
use crate::error::Result;
use crate::history::{Blame, LineOrigin};
use crate::progress::NoProgress;
use crate::web::http::response::Response;
use crate::web::urls::PathView;
use crate::web::viewer::RevisionPath;

pub(in crate::web) fn blame_page(page: Page, target: &RevisionPath) -> Result<Response<'static>> {
    let RevisionPath { revision, path } = target;
    let blame = Blame::of(page.history(), revision.number, path, &NoProgress)?;
    let paging = Paging::new(page, "page", LINES_PER_PAGE)?;
    let first = paging.range().start;
    let origins =
        Vec::from_iter(blame.lines().skip(first).take(LINES_PER_PAGE).map(|(_, origin)| origin));
    let lines = coloured_lines(path, &String::from_utf8_lossy(blame.text()), paging.range());
    let actions =
        html! { a.button href=(page.urls().to(PathView::Tree, revision.number, path)) { "File" } };
    let content = html! {
        (path_heading(page, target, actions))
        section.card {
            (revision_bar(page, revision, &page.history().commit(revision)?))
            table.code.blame {
                @for (index, (origin, line)) in origins.iter().zip(lines).enumerate() {
                    @let starts_group = index == 0 || origins[index - 1] != *origin;
                    @let number = first + index + 1;
                    tr.group[starts_group] id={ "L" (number) } {
                        td.origin { @if starts_group { (origin_cell(page, &blame.origins()[*origin])?) } }
                        th { a href={ "#L" (number) } { (number) } }
                        td.line { (line) }
                    }
                }
            }
            (paging.links(blame.line_count()))
        }
    };
    Ok(framed(page, &format!("Blame of {path} at r{}", revision.number), content))
}

fn origin_cell(page: Page, origin: &LineOrigin) -> Result<Markup> {
    let revision = page.history().revision(origin.revision)?;
    let commit = page.history().commit(&revision)?;
    let author = format!("{:.40}", String::from_utf8_lossy(&commit.author.name));
    // A link with the path would repeat that for each group of lines.
    let url = page.urls().to_root(PathView::Diff, revision.number);
    Ok(html! {
        a href=(url) title=(subject(&commit)) { "r" (revision.number) }
        span.muted { " " (local_time(page, revision.time)) " " (author) }
    })
}
