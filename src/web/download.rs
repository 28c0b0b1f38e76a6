//! One stored file, whole or in part.

use std::io::Write;
use std::ops::Range;

use super::http::request::Request;
use super::http::response::{PLAIN_TEXT, Response};
use super::http::status::HttpStatus;
use super::urls::encode;
use super::viewer::{RevisionPath, Viewer};
use crate::error::{Error, Result};
use crate::history::{looks_binary, path_versions};
use crate::object::{FileRef, Source, TreePath};

/// A file is read and sent this much at a time.
const BLOCK_BYTES: u64 = 1 << 20;
/// This much of a file with an unknown extension decides whether it is text.
const SNIFFED_BYTES: usize = 8 << 10;
/// The subtypes of `image/` that browsers show.
const SHOWN_IMAGES: [&str; 8] = ["png", "jpeg", "gif", "webp", "avif", "bmp", "svg", "x-icon"];

/// A file under a URL that holds the token. A browser saves it or shows it in an `img`, but never
/// opens it as a document.
pub(super) fn respond_with_attachment<'a>(
    viewer: &'a Viewer,
    request: &Request,
    target: &RevisionPath,
    revision_name: &str,
) -> Result<Response<'a>> {
    let path = &target.path;
    let Some(file) = viewer.entry(target)?.as_file() else {
        return Err(Error::not_found(format!("{path} is not a file")));
    };
    // What the client has may then be of another version, and the two must not be joined.
    let may_mix_versions = is_blind_resumption(request)
        && viewer.is_moving_name(revision_name)?
        && (viewer.history.forgotten().next().is_some()
            || path_versions(&viewer.history, path, None)?.iter().any(|version| {
                version.entry.as_ref().is_some_and(|entry| entry.as_file() != Some(file))
            }));
    let request = if may_mix_versions { &Request::default() } else { request };
    let response = respond_with_file(&*viewer.history.store, request, path, file)?;
    let name = path.as_path().file_name().unwrap_or_default();
    Ok(as_attachment(response, name.as_encoded_bytes()))
}

/// Whether the request is for the rest of a file, and does not say of which version, as from `curl -C -`.
fn is_blind_resumption(request: &Request) -> bool {
    let is_for_the_rest = |range: &str| range.trim_end().ends_with('-') && range != "bytes=0-";
    request.header("range").is_some_and(is_for_the_rest) && request.header("if-range").is_none()
}

/// Has the browser save the response under this name.
pub(super) fn as_attachment<'a>(response: Response<'a>, file_name: &[u8]) -> Response<'a> {
    let name = encode(file_name);
    // `curl -J` reads only the first form.
    let disposition = format!("attachment; filename=\"{name}\"; filename*=UTF-8''{name}");
    response.with_header("Content-Disposition", disposition)
}

/// The file, or the range of it that the request asks for. `path` only decides the media type.
pub(super) fn respond_with_file<'a>(
    source: &'a dyn Source,
    request: &Request,
    path: &TreePath,
    file: FileRef,
) -> Result<Response<'a>> {
    let etag = format!("\"{}\"", file.id);
    let asked = requested_range(request, &etag, file.size);
    if asked.as_ref().is_some_and(Range::is_empty) {
        let status = HttpStatus::RANGE_NOT_SATISFIABLE;
        let refusal = Response::refusal(status, "The file has no such bytes.");
        return Ok(refusal.with_header("Content-Range", format!("bytes */{}", file.size)));
    }
    let Range { start, end } = asked.clone().unwrap_or(0..file.size);
    let media_type = media_type(source, path, file)?;
    let write_body = move |out: &mut dyn Write| copy_range(source, file, start..end, out);
    let mut response = Response::stream(&media_type, Some(end - start), write_body);
    if asked.is_some() {
        let content_range = format!("bytes {start}-{}/{}", end - 1, file.size);
        response = response.with_header("Content-Range", content_range);
        response.status = HttpStatus::PARTIAL_CONTENT;
    }
    Ok(response.with_header("Accept-Ranges", "bytes").with_header("ETag", etag))
}

fn copy_range(
    source: &dyn Source,
    file: FileRef,
    range: Range<u64>,
    out: &mut dyn Write,
) -> Result<()> {
    for offset in range.clone().step_by(BLOCK_BYTES as usize) {
        let length = BLOCK_BYTES.min(range.end - offset);
        out.write_all(&file.read(source, offset, length as usize)?)?;
    }
    Ok(())
}

/// Whether a browser can show the file in an `img`, going by its name.
pub(super) fn is_image(path: &TreePath) -> bool {
    let Some(guess) = mime_guess::from_path(path.as_path()).first() else { return false };
    guess.type_() == "image" && SHOWN_IMAGES.contains(&guess.subtype().as_str())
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

/// `None` means the whole file.
fn requested_range(request: &Request, etag: &str, size: u64) -> Option<Range<u64>> {
    // A download that began with another version of the file must start again.
    if request.header("if-range").is_some_and(|begun| begun != etag) {
        return None;
    }
    parse_range(request.header("range")?, size)
}

/// The bytes that a `Range` header asks for, which may be none. A header that is malformed or has
/// several ranges gives `None`, and the whole file is sent.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    let number = |text: &str| text.parse::<u64>().ok();
    match header.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", count) => Some(size.saturating_sub(number(count)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let first = number(first)?;
            let last = number(last)?;
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::parse_range;

    #[test]
    fn a_range_is_cut_to_the_file() {
        assert_eq!(parse_range("bytes=2-4", 10), Some(2..5));
        assert_eq!(parse_range("bytes=2-", 10), Some(2..10));
        assert_eq!(parse_range("bytes=-3", 10), Some(7..10));
        assert_eq!(parse_range("bytes=-30", 10), Some(0..10));
        assert_eq!(parse_range("bytes=9-18446744073709551615", 10), Some(9..10));
    }

    #[test]
    fn a_range_outside_the_file_is_empty() {
        for header in ["bytes=10-", "bytes=20-30", "bytes=-0"] {
            assert!(parse_range(header, 10).unwrap().is_empty(), "{header}");
        }
    }

    #[test]
    fn a_malformed_or_multiple_range_is_ignored() {
        for header in
            ["", "bytes=", "bytes=-", "bytes=4-2", "bytes=a-b", "lines=1-2", "bytes=0-1,3-4"]
        {
            assert_eq!(parse_range(header, 10), None, "{header}");
        }
    }
}
