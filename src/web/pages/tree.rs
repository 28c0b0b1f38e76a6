//! A directory in a revision.

use indicatif::HumanBytes;
use maud::{Markup, html};

use super::Page;
use crate::error::Result;
use crate::object::{Content, DirRef, Entry, FileRef, Kind, Name, TreePath, quote};
use crate::web::http::Response;
use crate::web::links::View;
use crate::web::markdown::{MAX_MARKDOWN_BYTES, Renderer};
use crate::web::viewer::Place;

const ENTRIES_PER_PAGE: usize = 500;

impl Page<'_> {
    pub(in crate::web) fn tree(self, place: &Place) -> Result<Response<'static>> {
        let entry = self.viewer.entry(place)?;
        let content = match entry.as_dir() {
            Some(dir) => self.directory(place, dir)?,
            None => self.file(place, &entry)?,
        };
        let what = if place.path.is_root() { "Files".into() } else { place.path.to_string() };
        Ok(self.frame(&format!("{what} at r{}", place.revision.number), content))
    }

    fn directory(self, place: &Place, dir: DirRef) -> Result<Markup> {
        let paging = self.paging("page", ENTRIES_PER_PAGE)?;
        let entries = dir.entries_from(self.source(), dir.entries.min(paging.range().start as u64));
        let mut entries = entries.take(ENTRIES_PER_PAGE).collect::<Result<Vec<_>>>()?;
        if dir.entries <= ENTRIES_PER_PAGE as u64 {
            entries.sort_by_key(|(_, entry)| entry.content.kind() != Kind::Dir);
        }
        let readme = dir.get(self.source(), b"README.md")?.and_then(|entry| entry.as_file());
        let here = |view| self.links().to(view, place.revision.number, &place.path);
        let actions = html! {
            a.button href=(here(View::Diff)) { "Changes" }
            a.button href=(here(View::Site)) { "View as site" }
            a.button href=(here(View::Tar)) { "Download tar" }
        };
        Ok(html! {
            (self.heading(place, actions))
            section.card {
                (self.revision_bar(place, &self.history().commit(&place.revision)?))
                @if dir.entries == 0 { p.note.muted { "This directory is empty." } }
                @for (name, entry) in &entries { (self.entry_row(place, name, entry)) }
            }
            (paging.links(dir.entries as usize))
            @if let Some(readme) = readme.filter(|file| file.size <= MAX_MARKDOWN_BYTES) {
                section.card { h2 { "README.md" } (self.markdown(place, place.path.clone(), readme)?) }
            }
        })
    }

    fn entry_row(self, place: &Place, name: &Name, entry: &Entry) -> Markup {
        let url = self.links().to(View::Tree, place.revision.number, &place.path.join(name));
        html! {
            div.row {
                span.icon.folder[entry.content.kind() == Kind::Dir] {}
                span.subject { a href=(url) { (name) } }
                span.muted.size { (summary(&entry.content)) }
                span.muted { (self.time(entry.attrs.mtime)) }
            }
        }
    }

    /// A document that lies in `dir`, with its links leading to the viewer's pages.
    pub(super) fn markdown(self, place: &Place, dir: TreePath, file: FileRef) -> Result<Markup> {
        let url = |view| move |path: &TreePath| self.links().to(view, place.revision.number, path);
        let renderer =
            Renderer { dir, link: &url(View::Tree), image: &url(View::Raw), keeps_html: false };
        let text = file.read(self.source(), 0, file.size as usize)?;
        Ok(html! { article.prose { (renderer.render(&text)) } })
    }
}

/// A size, or what stands in for one.
pub(super) fn summary(content: &Content) -> String {
    match content {
        Content::File(file) => HumanBytes(file.size).to_string(),
        Content::Dir(DirRef { entries: 1, .. }) => "1 entry".into(),
        Content::Dir(dir) => format!("{} entries", dir.entries),
        Content::Symlink(target) => format!("symlink to {}", quote(target)),
        Content::Submodule(id) => format!("submodule at {id:.10}"),
        Content::Fifo => "FIFO".into(),
        Content::Socket => "socket".into(),
        Content::CharDevice(at) => format!("character device {}:{}", at.major, at.minor),
        Content::BlockDevice(at) => format!("block device {}:{}", at.major, at.minor),
    }
}
