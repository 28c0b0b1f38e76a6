//! A file in a revision, beside its other versions.

use maud::{Markup, html};

use super::Page;
use super::layout::{subject, text};
use super::tree::summary;
use crate::error::Result;
use crate::history::{Follow, Impact, PathVersion, looks_binary, path_versions};
use crate::object::{Entry, FileRef};
use crate::web::download::is_image;
use crate::web::links::View;
use crate::web::markdown::MAX_MARKDOWN_BYTES;
use crate::web::viewer::Place;

/// A larger file is only offered for download.
const MAX_SHOWN_BYTES: u64 = MAX_MARKDOWN_BYTES;
pub(super) const LINES_PER_PAGE: usize = 2000;
const VERSIONS_PER_PAGE: usize = 20;

impl Page<'_> {
    pub(super) fn file(self, place: &Place, entry: &Entry) -> Result<Markup> {
        let (links, path) = (self.links(), &place.path);
        let (versions, shown) = self.versions(place, entry)?;
        let made_in = shown.map_or(place.revision.number, |index| versions[index].revision);
        let is_markdown = path.as_bytes().ends_with(b".md") && entry.as_file().is_some();
        let is_rendered = is_markdown && self.request.parameter("as") != Some("text");
        let actions = html! {
            @if is_rendered { a.button href="?as=text" { "Source" } }
            @else if is_markdown { a.button href="?" { "Rendered" } }
            a.button href=(links.to(View::Diff, made_in, path)) { "Diff" }
            @if entry.as_file().is_some() {
                a.button href=(links.to(View::Raw, place.revision.number, path)) { "Download" }
            }
        };
        Ok(html! {
            (self.heading(place, actions))
            div.columns {
                section.card {
                    (self.revision_bar(place, &self.history().commit(&place.revision)?))
                    div.row.muted {
                        (summary(&entry.content)) " · mode " (format!("{:04o}", entry.attrs.mode))
                        " · modified " (self.time(entry.attrs.mtime))
                    }
                    @if let Some(file) = entry.as_file() { (self.contents(place, file, is_rendered)?) }
                }
                aside { (self.version_list(place, &versions, shown)?) }
            }
        })
    }

    fn contents(self, place: &Place, file: FileRef, is_rendered: bool) -> Result<Markup> {
        if is_image(&place.path) {
            let url = self.links().to(View::Raw, place.revision.number, &place.path);
            return Ok(html! { p.note { img src=(url) alt=(place.path); } });
        }
        if file.size > MAX_SHOWN_BYTES {
            return Ok(html! { p.note.muted { "This file is too large to show." } });
        }
        if is_rendered {
            let dir = place.path.split_last().map(|(dir, _)| dir).unwrap_or_default();
            return self.markdown(place, dir, file);
        }
        let bytes = file.read(self.source(), 0, file.size as usize)?;
        if looks_binary(&bytes) {
            return Ok(html! { p.note.muted { "This is a binary file." } });
        }
        let (text, paging) = (text(&bytes), self.paging("page", LINES_PER_PAGE)?);
        let lines: Vec<_> = text.lines().collect();
        Ok(html! {
            table.code {
                @for (number, line) in (paging.range().start + 1..).zip(paging.of(&lines)) {
                    tr id={ "L" (number) } {
                        th { a href={ "#L" (number) } { (number) } }
                        td { (line) }
                    }
                }
            }
            (paging.links(lines.len()))
        })
    }

    /// The file's versions on all branches, newest first, and which of them `entry` is.
    fn versions(self, place: &Place, entry: &Entry) -> Result<(Vec<PathVersion>, Option<usize>)> {
        let is_like =
            |a: Option<&Entry>, b: Option<&Entry>| Impact::between(a, b) == Impact::Trivial;
        let mut versions = path_versions(self.history(), &place.path, None)?;
        versions.retain(|version| version.impact != Impact::Trivial);
        versions.reverse();
        let ancestry = self.history().ancestry(place.revision.number, Follow::AllParents)?;
        let shown = versions.iter().position(|version| {
            ancestry.contains(version.revision) && is_like(version.entry.as_ref(), Some(entry))
        });
        Ok((versions, shown))
    }

    fn version_list(
        self,
        place: &Place,
        versions: &[PathVersion],
        shown: Option<usize>,
    ) -> Result<Markup> {
        let paging = self.paging_from("versions", VERSIONS_PER_PAGE, shown.unwrap_or(0))?;
        Ok(html! {
            section.card {
                h2 { "Versions" span.muted { (versions.len()) } }
                @for (index, version) in (paging.range().start..).zip(paging.of(versions)) {
                    @let revision = self.history().revision(version.revision)?;
                    @let view = if version.entry.is_some() { View::Tree } else { View::Diff };
                    @let url = self.links().to(view, revision.number, &place.path);
                    a.version.current[Some(index) == shown] href=(url) {
                        span.subject { (subject(&self.history().commit(&revision)?)) }
                        span.muted {
                            "r" (revision.number) " · " (self.time(revision.time))
                            @if version.entry.is_none() { " · deleted" }
                        }
                    }
                }
            }
            (paging.links(versions.len()))
        })
    }
}
