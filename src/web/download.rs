//! One stored file, whole or in part.

use std::ops::Range;

use super::http::{PLAIN_TEXT, Request, Response, Status};
use super::links::encode;
use super::viewer::{Place, Viewer};
use crate::error::{Error, Result};
use crate::history::looks_binary;
use crate::object::{FileRef, Source, TreePath};

const BLOCK_BYTES: u64 = 1 << 20;
const SNIFFED_BYTES: usize = 8 << 10;

/// A file under a URL that holds the token. A browser saves it or shows it in an `img`, but never
/// opens it as a document.
pub(super) fn attachment<'a>(
    viewer: &'a Viewer,
    request: &Request,
    place: &Place,
) -> Result<Response<'a>> {
    let file = viewer.entry(place)?.as_file();
    let file = file.ok_or_else(|| Error::not_found(format!("{} is not a file", place.path)))?;
    let name = place.path.as_path().file_name().unwrap_or_default().as_encoded_bytes();
    Ok(saved_as(respond(&*viewer.history.store, request, &place.path, file)?, name))
}

pub(super) fn saved_as<'a>(response: Response<'a>, name: &[u8]) -> Response<'a> {
    // `curl -J` reads only the first form.
    let disposition = format!("attachment; filename=\"{0}\"; filename*=UTF-8''{0}", encode(name));
    response.with("Content-Disposition", disposition)
}

pub(super) fn respond<'a>(
    source: &'a dyn Source,
    request: &Request,
    path: &TreePath,
    file: FileRef,
) -> Result<Response<'a>> {
    let version = format!("\"{}\"", file.id);
    let is_same_version = request.header("if-range").is_none_or(|held| held == version);
    let asked = request.header("range").filter(|_| is_same_version);
    let part = asked.and_then(|header| parse_range(header, file.size));
    if part.as_ref().is_some_and(Range::is_empty) {
        let refusal = Response::refusal(Status::BAD_RANGE, "The file has no such bytes.");
        return Ok(refusal.with("Content-Range", format!("bytes */{}", file.size)));
    }
    let Range { start, end } = part.clone().unwrap_or(0..file.size);
    let mut response =
        Response::stream(&media_type(source, path, file)?, Some(end - start), move |out| {
            (start..end).step_by(BLOCK_BYTES as usize).try_for_each(|at| {
                Ok(out.write_all(&file.read(source, at, BLOCK_BYTES.min(end - at) as usize)?)?)
            })
        });
    if part.is_some() {
        response.status = Status::PARTIAL;
        response =
            response.with("Content-Range", format!("bytes {start}-{}/{}", end - 1, file.size));
    }
    Ok(response.with("Accept-Ranges", "bytes").with("ETag", version))
}

pub(super) fn is_image(path: &TreePath) -> bool {
    let shown = ["png", "jpeg", "gif", "webp", "avif", "bmp", "svg", "x-icon"];
    let guess = mime_guess::from_path(path.as_path()).first();
    guess.is_some_and(|guess| guess.type_() == "image" && shown.contains(&guess.subtype().as_str()))
}

fn media_type(source: &dyn Source, path: &TreePath, file: FileRef) -> Result<String> {
    Ok(match mime_guess::from_path(path.as_path()).first_raw() {
        Some(known @ ("text/html" | "text/css")) => format!("{known}; charset=utf-8"),
        // Browsers save the other kinds of text instead of showing them.
        Some(known) if known.starts_with("text/") => PLAIN_TEXT.into(),
        Some(known) => known.into(),
        None if looks_binary(&file.read(source, 0, SNIFFED_BYTES)?) => {
            "application/octet-stream".into()
        }
        None => PLAIN_TEXT.into(),
    })
}

/// The bytes that a `Range` header asks for, which may be none. A header that is malformed or has
/// several ranges gives `None`, and the whole file is sent.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.trim().split_once('-')?;
    match (first, last) {
        ("", count) => Some(size.saturating_sub(count.parse().ok()?)..size),
        (first, "") => Some(first.parse().ok()?..size),
        (first, last) => {
            let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}
