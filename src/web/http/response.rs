//! A response, and sending it. Every one carries the headers that keep a browser from running it.

use std::io::{self, BufWriter, Write};

use super::request::Request;
use super::status::HttpStatus;
use crate::error::Result;

const SEND_BUFFER_BYTES: usize = 64 << 10;
const LAST_CHUNK: &[u8] = b"0\r\n\r\n";

pub(crate) const HTML: &str = "text/html; charset=utf-8";
pub(crate) const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

const COMMON_HEADERS: [(&str, &str); 4] = [
    // URLs hold the token, which must not reach a site that a page links to.
    ("Referrer-Policy", "no-referrer"),
    ("X-Content-Type-Options", "nosniff"),
    ("Cache-Control", "no-store"),
    ("Connection", "close"),
];

/// What a browser may do with a response. Neither lets it run scripts or load from elsewhere.
#[derive(Clone, Copy)]
pub(crate) enum ContentPolicy {
    /// A page that revfs wrote.
    Viewer,
    /// Anything else. The sandbox gives it an origin of its own.
    Sandboxed,
}

impl ContentPolicy {
    fn header_value(self) -> &'static str {
        match self {
            Self::Viewer => {
                "default-src 'none'; style-src 'unsafe-inline'; img-src 'self' data:; \
                 base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
            }
            Self::Sandboxed => {
                "sandbox allow-downloads; default-src 'none'; style-src 'self' 'unsafe-inline'; \
                 img-src 'self' data:; font-src 'self' data:; media-src 'self'; form-action 'none'"
            }
        }
    }
}

type BodyWriter<'a> = Box<dyn FnOnce(&mut dyn Write) -> Result<()> + 'a>;

pub(crate) struct Response<'a> {
    pub status: HttpStatus,
    pub policy: ContentPolicy,
    /// Names and values.
    headers: Vec<(&'static str, String)>,
    /// Of the body, in bytes, if that is known beforehand.
    length: Option<u64>,
    write_body: BodyWriter<'a>,
}

impl<'a> Response<'a> {
    /// A body that is made while it is sent. It is sandboxed unless `policy` is changed.
    pub fn stream(
        media_type: &str,
        length: Option<u64>,
        write_body: impl FnOnce(&mut dyn Write) -> Result<()> + 'a,
    ) -> Self {
        Self {
            status: HttpStatus::OK,
            policy: ContentPolicy::Sandboxed,
            headers: vec![("Content-Type", media_type.to_owned())],
            length,
            write_body: Box::new(write_body),
        }
    }

    pub fn text(status: HttpStatus, media_type: &str, text: String) -> Self {
        let length = Some(text.len() as u64);
        let write_body = move |out: &mut dyn Write| Ok(out.write_all(text.as_bytes())?);
        Self { status, ..Self::stream(media_type, length, write_body) }
    }

    /// An error in one line of plain text, with no links.
    pub fn refusal(status: HttpStatus, reason: &str) -> Self {
        let response = Self::text(status, PLAIN_TEXT, format!("{reason}\n"));
        if status == HttpStatus::METHOD_NOT_ALLOWED {
            return response.with_header("Allow", "GET, HEAD");
        }
        response
    }

    pub fn redirect(url: &str) -> Self {
        Self::text(HttpStatus::FOUND, PLAIN_TEXT, String::new()).with_header("Location", url)
    }

    /// `value` is sent as it is, so it must hold no line break. Percent-encode any stored name.
    pub fn with_header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    /// If the body fails, the response stops short of its length or its last chunk, and so no
    /// client takes it for whole. Only HTTP/1.0 with a body of unknown length has no such sign.
    pub fn send(self, request: &Request, socket: impl Write) -> Result<()> {
        let is_chunked = self.length.is_none() && request.accepts_chunks;
        let mut out = BufWriter::with_capacity(SEND_BUFFER_BYTES, socket);
        self.write_head(&mut out, is_chunked)?;
        if request.is_head {
            return Ok(out.flush()?);
        }
        if is_chunked {
            // This buffer keeps small writes from each becoming a chunk.
            let mut chunks = BufWriter::with_capacity(SEND_BUFFER_BYTES, ChunkedWriter(&mut out));
            (self.write_body)(&mut chunks)?;
            chunks.flush()?;
            drop(chunks);
            out.write_all(LAST_CHUNK)?;
        } else {
            (self.write_body)(&mut out)?;
        }
        Ok(out.flush()?)
    }

    fn write_head(&self, out: &mut impl Write, is_chunked: bool) -> io::Result<()> {
        write!(out, "HTTP/1.1 {} {}\r\n", self.status.code, self.status.reason)?;
        for (name, value) in &self.headers {
            write!(out, "{name}: {value}\r\n")?;
        }
        if let Some(length) = self.length {
            write!(out, "Content-Length: {length}\r\n")?;
        }
        if is_chunked {
            write!(out, "Transfer-Encoding: chunked\r\n")?;
        }
        write!(out, "Content-Security-Policy: {}\r\n", self.policy.header_value())?;
        for (name, value) in COMMON_HEADERS {
            write!(out, "{name}: {value}\r\n")?;
        }
        out.write_all(b"\r\n")
    }
}

/// Sends each write as one chunk.
struct ChunkedWriter<W>(W);

impl<W: Write> Write for ChunkedWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // An empty chunk would end the body.
        if !bytes.is_empty() {
            write!(self.0, "{:x}\r\n", bytes.len())?;
            self.0.write_all(bytes)?;
            self.0.write_all(b"\r\n")?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Error;

    /// The head and the body that go out for a stream of 16 bytes, which then ends in `outcome`.
    fn sent(request_line: &str, outcome: Result<()>) -> (String, String) {
        let request = Request::parse(format!("{request_line}\r\n\r\n").as_bytes());
        let is_ok = outcome.is_ok();
        let response = Response::stream(PLAIN_TEXT, None, |out| {
            out.write_all(b"sixteen bytes...")?;
            outcome
        });
        let mut bytes = Vec::new();
        assert_eq!(response.send(&request.unwrap().unwrap(), &mut bytes).is_ok(), is_ok);
        let text = String::from_utf8(bytes).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        (head.to_owned(), body.to_owned())
    }

    #[test]
    fn a_body_of_unknown_length_is_chunked_unless_the_client_is_too_old() {
        let (head, body) = sent("GET / HTTP/1.1", Ok(()));
        assert!(head.contains("\r\nTransfer-Encoding: chunked\r\n"), "{head}");
        assert_eq!(body, "10\r\nsixteen bytes...\r\n0\r\n\r\n");

        let (head, body) = sent("GET / HTTP/1.0", Ok(()));
        assert!(!head.contains("Transfer-Encoding"), "{head}");
        assert_eq!(body, "sixteen bytes...");
    }

    #[test]
    fn a_body_that_fails_has_no_last_chunk() {
        let (_, body) = sent("GET / HTTP/1.1", Err(Error::damage("lost")));
        assert_eq!(body, "10\r\nsixteen bytes...\r\n");
    }

    #[test]
    fn head_gets_the_same_headers_and_no_body() {
        let (head_for_get, _) = sent("GET / HTTP/1.1", Ok(()));
        assert_eq!(sent("HEAD / HTTP/1.1", Ok(())), (head_for_get, String::new()));
    }
}
