//! A revision as a web site.

use maud::html;

use super::download;
use super::http::{HTML, Request, Response, Status};
use super::markdown::{MAX_MARKDOWN_BYTES, Renderer};
use super::pages::document;
use super::viewer::{Place, Viewer};
use crate::error::{Error, Result};
use crate::object::{Entry, FileRef, Name, Source, TreePath};

const INDEX: &str = "index.html";

pub(super) fn respond<'a>(
    viewer: &'a Viewer,
    request: &Request,
    place: &Place,
) -> Result<Response<'a>> {
    let (source, root) = (&*viewer.history.store, viewer.history.root(&place.revision)?);
    let url = match place.path.split_last() {
        Some((dir, name)) if name.as_bytes() == INDEX.as_bytes() => dir,
        _ => place.path.clone(),
    };
    if let Some((path, file)) = first_file(source, &root, documents_for(&url))? {
        if file.size > MAX_MARKDOWN_BYTES {
            return download::respond(source, request, &path, file);
        }
        return render(viewer, place, &path, &file.read(source, 0, file.size as usize)?);
    }
    let statics = [place.path.clone(), place.path.join(&Name::new(INDEX)?)];
    let Some((path, file)) = first_file(source, &root, statics)? else {
        let (number, path) = (place.revision.number, &place.path);
        let what = if path.is_root() { "README.md or index.html".into() } else { path.to_string() };
        return Err(Error::not_found(format!("The site of revision {number} has no {what}")));
    };
    if path != place.path && !request.path.ends_with('/') {
        // The index's relative links start from the directory.
        let url = viewer.links().in_site(place.revision.number, &place.path);
        return Ok(Response::redirect(&format!("{}/", url.trim_end_matches('/'))));
    }
    download::respond(source, request, &path, file)
}

/// The documents that a URL may stand for, in order of preference.
fn documents_for(url: &TreePath) -> impl Iterator<Item = TreePath> {
    let endings = [".ftd", "/index.ftd", ".md", "/README.md"].into_iter();
    let endings = endings.filter(|ending| !url.is_root() || ending.starts_with('/'));
    endings.filter_map(|ending| TreePath::parse([url.as_bytes(), ending.as_bytes()].concat()).ok())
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

fn render(
    viewer: &Viewer,
    place: &Place,
    path: &TreePath,
    text: &[u8],
) -> Result<Response<'static>> {
    let content = if path.as_bytes().ends_with(b".md") {
        let image = |path: &TreePath| viewer.links().in_site(place.revision.number, path);
        // A link to a document's file is meant for its page.
        let link = |path: &TreePath| {
            let url = image(path);
            url.strip_suffix(".md").or(url.strip_suffix(".ftd")).unwrap_or(&url).to_owned()
        };
        let dir = path.split_last().map(|(dir, _)| dir).unwrap_or_default();
        Renderer { dir, link: &link, image: &image, keeps_html: true }.render(text)
    } else {
        html! { pre { (String::from_utf8_lossy(text)) } }
    };
    let page = document(&path.to_string(), html! { article.prose.site { (content) } });
    Ok(Response::text(Status::OK, HTML, page))
}
