//! A revision as a web site. No response from here may hold the token.

use maud::html;

use super::download::respond_with_file;
use super::http::request::Request;
use super::http::response::{HTML, Response};
use super::http::status::HttpStatus;
use super::markdown::{EmbeddedHtml, MAX_MARKDOWN_BYTES, MarkdownRenderer};
use super::pages::layout::document;
use super::viewer::{RevisionPath, Viewer};
use crate::error::{Error, Result};
use crate::history::RevNo;
use crate::object::{Entry, FileRef, Name, Source, TreePath};

const INDEX_FILE: &str = "index.html";
/// What is added to a URL to find its document, in order of preference.
const DOCUMENT_ENDINGS: [&str; 4] = [".ftd", "/index.ftd", ".md", "/README.md"];

/// The document that the path stands for, rendered; or else the file there, or its `index.html`.
pub(super) fn respond<'a>(
    viewer: &'a Viewer,
    request: &Request,
    target: &RevisionPath,
) -> Result<Response<'a>> {
    let source = &*viewer.history.store;
    let root = viewer.history.root(&target.revision)?;
    let number = target.revision.number;

    if let Some((path, file)) = first_file(source, &root, documents_for(&target.path))? {
        if file.size > MAX_MARKDOWN_BYTES {
            return respond_with_file(source, request, &path, file);
        }
        let text = file.read(source, 0, file.size as usize)?;
        return Ok(render_document(viewer, number, &path, &text));
    }

    let plain_files = [target.path.clone(), target.path.join(&Name::new(INDEX_FILE)?)];
    let Some((path, file)) = first_file(source, &root, plain_files)? else {
        let what = if target.path.is_root() {
            "README.md or index.html".to_owned()
        } else {
            target.path.to_string()
        };
        return Err(Error::not_found(format!("The site of revision {number} has no {what}")));
    };
    let is_index_of_directory = path != target.path;
    if is_index_of_directory && !request.path.ends_with('/') {
        // The index's relative links start from the directory.
        let url = viewer.urls().in_site(number, &target.path);
        return Ok(Response::redirect(&format!("{}/", url.trim_end_matches('/'))));
    }
    respond_with_file(source, request, &path, file)
}

/// The documents that a path may stand for, in order of preference.
fn documents_for(path: &TreePath) -> Vec<TreePath> {
    let stem = match path.split_last() {
        Some((dir, name)) if name.as_bytes() == INDEX_FILE.as_bytes() => dir,
        _ => path.clone(),
    };
    let mut documents = Vec::new();
    for ending in DOCUMENT_ENDINGS {
        // The root has no name to put an extension on.
        if stem.is_root() && !ending.starts_with('/') {
            continue;
        }
        // If the ending makes the name too long, there is no such file.
        if let Ok(document) = TreePath::parse([stem.as_bytes(), ending.as_bytes()].concat()) {
            documents.push(document);
        }
    }
    documents
}

fn first_file(
    source: &dyn Source,
    root: &Entry,
    paths: impl IntoIterator<Item = TreePath>,
) -> Result<Option<(TreePath, FileRef)>> {
    for path in paths {
        if let Some(file) = root.find(source, &path)?.and_then(|entry| entry.as_file()) {
            return Ok(Some((path, file)));
        }
    }
    Ok(None)
}

/// Markdown is rendered, and any other document is shown as it is.
fn render_document(
    viewer: &Viewer,
    revision: RevNo,
    path: &TreePath,
    text: &[u8],
) -> Response<'static> {
    let content = if path.as_bytes().ends_with(b".md") {
        let file_url = |path: &TreePath| viewer.urls().in_site(revision, path);
        // A link to a document's file is meant for its page.
        let page_url = |path: &TreePath| {
            let url = file_url(path);
            url.strip_suffix(".md").or(url.strip_suffix(".ftd")).unwrap_or(&url).to_owned()
        };
        let renderer = MarkdownRenderer {
            dir: path.split_last().map(|(dir, _)| dir).unwrap_or_default(),
            link_url: &page_url,
            image_url: &file_url,
            // The response is sandboxed, and its URL opens only this revision's site.
            html: EmbeddedHtml::Keep,
        };
        renderer.render(text)
    } else {
        html! { pre { (String::from_utf8_lossy(text)) } }
    };
    let page = document(&path.to_string(), html! { article.prose.site { (content) } });
    Response::text(HttpStatus::OK, HTML, page)
}
