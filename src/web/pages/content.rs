//! What the pages of directories and of files both show of an entry's content.

use indicatif::HumanBytes;
use maud::{Markup, html};

use super::page::Page;
use crate::error::Result;
use crate::history::RevNo;
use crate::object::{Content, DirRef, FileRef, TreePath, quote};
use crate::web::markdown::{EmbeddedHtml, MarkdownRenderer};
use crate::web::urls::PathView;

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

/// A document that lies in `dir`, with its links leading to the viewer's pages. The caller has
/// checked its size.
pub(super) fn rendered_markdown(
    page: Page,
    revision: RevNo,
    dir: TreePath,
    file: FileRef,
) -> Result<Markup> {
    let renderer = MarkdownRenderer {
        dir,
        link_url: &|path| page.urls().to(PathView::Tree, revision, path),
        image_url: &|path| page.urls().to(PathView::Raw, revision, path),
        // This page holds the token, so stored HTML must not become part of it.
        html: EmbeddedHtml::ShowAsCode,
    };
    let text = file.read(page.source(), 0, file.size as usize)?;
    Ok(html! { article.prose { (renderer.render(&text)) } })
}
