//! A revision's message and changes, against its first parent or any other revision.

use std::ops::Range;

use maud::{Markup, html};

use super::Page;
use super::file::LINES_PER_PAGE;
use super::layout::{subject, text};
use crate::error::Result;
use crate::history::{
    FileChange, LineCounts, PatchLine, Patcher, PathFilter, Revision, file_changes, find_renames,
};
use crate::object::Commit;
use crate::progress::NoProgress;
use crate::web::download::is_image;
use crate::web::http::Response;
use crate::web::links::View;
use crate::web::viewer::Place;

const FILES_PER_PAGE: usize = 50;
/// How much of one file's diff is shown among others.
const PREVIEW_LINES: usize = 400;

/// The two revisions that are compared. The first revision has nothing before it.
#[derive(Clone, Copy)]
struct Sides<'a> {
    old: Option<&'a Revision>,
    new: &'a Revision,
}

impl Page<'_> {
    pub(in crate::web) fn diff(self, place: &Place) -> Result<Response<'static>> {
        let (history, new) = (self.history(), &place.revision);
        let old = match self.request.parameter("from") {
            Some(name) => Some(self.viewer.resolve(name)?),
            None => history.first_parent(new)?,
        };
        let (sides, commit) = (Sides { old: old.as_ref(), new }, history.commit(new)?);
        let roots = (sides.old.map(|old| history.root(old)).transpose()?, commit.root());
        let filter = PathFilter(vec![place.path.clone()]);
        let changes = file_changes(self.source(), roots, &filter, &NoProgress)?;
        let changes = find_renames(self.source(), changes, &NoProgress)?;

        let paging = self.paging("page", FILES_PER_PAGE)?;
        let content = html! {
            (self.commit_card(new, &commit)?)
            p.muted {
                (changes.len()) @if changes.len() == 1 { " change" } @else { " changes" }
                @if !place.path.is_root() { " in " code { (place.path) } }
                @if let Some(old) = &old { " since r" (old.number) }
                @if !place.path.is_root() {
                    " · " a href=(self.links().to_root(View::Diff, new.number)) { "whole revision" }
                }
            }
            @for change in paging.of(&changes) { (self.change(sides, change, changes.len() == 1)?) }
            (paging.links(changes.len()))
        };
        Ok(self.frame(&format!("r{}: {}", new.number, subject(&commit)), content))
    }

    fn commit_card(self, revision: &Revision, commit: &Commit) -> Result<Markup> {
        let (links, number, message) = (self.links(), revision.number, text(&commit.message));
        let details = message.trim().strip_prefix(&subject(commit)).unwrap_or(&message).trim();
        Ok(html! {
            div.heading {
                h1 { (subject(commit)) (self.badges(&self.ref_lists()?, number)) }
                div.actions { a.button href=(links.to_root(View::Tree, number)) { "Browse files" } }
            }
            section.card {
                @if !details.is_empty() { p.message { (details) } }
                div.bar {
                    a.number href=(links.to_root(View::Timeline, number)) { "r" (number) }
                    span.subject { (commit.author) span.muted { " · " (self.time(revision.time)) } }
                    @for parent in &revision.parents {
                        a.muted href=(links.to_root(View::Diff, parent)) { "parent r" (parent) }
                    }
                    code.muted title=(revision.id) { (format!("{:.10}", revision.id)) }
                }
            }
        })
    }

    fn change(self, sides: Sides, change: &FileChange, is_alone: bool) -> Result<Markup> {
        let paging = self.paging("lines", LINES_PER_PAGE)?;
        let mut table = Table::new(if is_alone { paging.range() } else { 0..PREVIEW_LINES });
        let patcher = Patcher { source: self.source(), progress: &NoProgress, with_binary: false };
        patcher.write(change, &mut |kind, line| {
            table.add(kind, &text(line));
            Ok(())
        })?;

        let path = &change.subject().path;
        let holder = sides.old.filter(|_| change.after().is_none()).unwrap_or(sides.new).number;
        let from = sides.old.map(|old| format!("?from={}", old.number)).unwrap_or_default();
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
                        a href=(self.links().to(View::Tree, holder, path)) { (path) }
                    }
                    @if table.counts.added > 0 { span.plus { "+" (table.counts.added) } }
                    @if table.counts.removed > 0 { span.minus { "−" (table.counts.removed) } }
                }
                table.code { @for row in &table.rows { (row) } }
                @if is_image(path) { (self.images(sides, change)) }
                @if is_alone { (paging.links(table.length)) }
                @else if table.length > PREVIEW_LINES {
                    a.row href={ (self.links().to(View::Diff, sides.new.number, path)) (from) } {
                        "Show all " (table.length) " lines"
                    }
                }
            }
        })
    }

    fn images(self, sides: Sides, change: &FileChange) -> Markup {
        let sides = [sides.old.zip(change.before()), Some(sides.new).zip(change.after())];
        html! {
            p.note {
                @for (revision, side) in sides.into_iter().flatten() {
                    img src=(self.links().to(View::Raw, revision.number, &side.path))
                        alt={ "In r" (revision.number) };
                }
            }
        }
    }
}

/// The lines of one file's patch, numbered, of which those in `window` become rows.
struct Table {
    window: Range<usize>,
    rows: Vec<Markup>,
    length: usize,
    counts: LineCounts,
    /// The numbers of the next line of the old file and of the new.
    next: [u64; 2],
}

impl Table {
    fn new(window: Range<usize>) -> Self {
        Self { window, rows: Vec::new(), length: 0, counts: LineCounts::default(), next: [0; 2] }
    }

    fn add(&mut self, kind: PatchLine, line: &str) {
        let (class, is_in) = match kind {
            // The bar above the table says what the other headers do.
            PatchLine::Header
                if !["Binary", "old mode", "new mode"]
                    .iter()
                    .any(|start| line.starts_with(start)) =>
            {
                return;
            }
            PatchLine::Range => {
                self.next = ['-', '+'].map(|sign| first_line(line, sign).unwrap_or(0));
                ("range", [false, false])
            }
            PatchLine::Removed => ("removed", [true, false]),
            PatchLine::Added => ("added", [false, true]),
            PatchLine::Context if line.starts_with(' ') => ("same", [true, true]),
            _ => ("remark", [false, false]),
        };
        if self.window.contains(&self.length) {
            let signed = line.split_at_checked(1).filter(|_| is_in.contains(&true));
            let (sign, rest) = signed.unwrap_or(("", line));
            self.rows.push(html! {
                tr class=(class) {
                    @for side in 0..2 { th { @if is_in[side] { (self.next[side]) } } }
                    td { span.sign { (sign) } (rest.trim_end_matches('\r')) }
                }
            });
        }
        self.length += 1;
        self.counts.added += u64::from(kind == PatchLine::Added);
        self.counts.removed += u64::from(kind == PatchLine::Removed);
        self.next = [0, 1].map(|side| self.next[side] + u64::from(is_in[side]));
    }
}

/// The number after `sign` in ` -1,3 +1,4 `.
fn first_line(range: &str, sign: char) -> Option<u64> {
    range.split_once(sign)?.1.split([',', ' ']).next()?.parse().ok()
}
