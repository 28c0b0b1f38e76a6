//! One request and its response. Only `GET` and `HEAD` are served, one to a connection.

use std::io::{self, BufWriter, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use crate::error::Result;

const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 100;
const HEAD_TIME_LIMIT: Duration = Duration::from_secs(10);
const SEND_BUFFER_BYTES: usize = 64 << 10;

pub(super) const HTML: &str = "text/html; charset=utf-8";
pub(super) const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Status(u16, pub &'static str);

impl Status {
    pub const OK: Self = Self(200, "OK");
    pub const PARTIAL: Self = Self(206, "Partial Content");
    pub const FOUND: Self = Self(302, "Found");
    pub const BAD_REQUEST: Self = Self(400, "Bad Request");
    pub const FORBIDDEN: Self = Self(403, "Forbidden");
    pub const NOT_FOUND: Self = Self(404, "Not Found");
    pub const WRONG_METHOD: Self = Self(405, "Method Not Allowed");
    pub const BAD_RANGE: Self = Self(416, "Range Not Satisfiable");
    pub const HEAD_TOO_LARGE: Self = Self(431, "Request Header Fields Too Large");
    pub const FAILED: Self = Self(500, "Internal Server Error");
}

#[derive(Default)]
pub(super) struct Request {
    /// Still percent-encoded, as `query` is.
    pub path: String,
    pub query: String,
    headers: Vec<(String, String)>,
    is_head: bool,
    takes_chunks: bool,
}

impl Request {
    /// The request, or the status that refuses it. Fails if the client is gone or too slow.
    pub fn read(mut socket: &TcpStream) -> io::Result<Result<Self, Status>> {
        let (mut head, mut block, start) = (Vec::new(), [0; 8 << 10], Instant::now());
        while head.len() <= MAX_HEAD_BYTES {
            let time_left = HEAD_TIME_LIMIT.checked_sub(start.elapsed());
            socket.set_read_timeout(Some(time_left.ok_or(io::ErrorKind::TimedOut)?))?;
            match socket.read(&mut block)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => head.extend(&block[..count]),
            }
            if let Some(parsed) = Self::parse(&head).transpose() {
                return Ok(parsed);
            }
        }
        Ok(Err(Status::HEAD_TOO_LARGE))
    }

    /// `None` if the head is not complete yet.
    fn parse(head: &[u8]) -> Result<Option<Self>, Status> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Request::new(&mut headers);
        if parsed.parse(head).map_err(|_| Status::BAD_REQUEST)?.is_partial() {
            return Ok(None);
        }
        if !matches!(parsed.method, Some("GET" | "HEAD")) {
            return Err(Status::WRONG_METHOD);
        }
        let target = parsed.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let header = |header: &httparse::Header| {
            (header.name.to_ascii_lowercase(), String::from_utf8_lossy(header.value).into_owned())
        };
        Ok(Some(Self {
            path: path.to_owned(),
            query: query.to_owned(),
            headers: parsed.headers.iter().map(header).collect(),
            is_head: parsed.method == Some("HEAD"),
            takes_chunks: parsed.version == Some(1),
        }))
    }

    /// `name` is in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(other, _)| other == name).map(|(_, value)| value.as_str())
    }

    /// The value of a parameter of the query, still percent-encoded.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    }
}

/// What a browser may do with a response. Neither lets it run scripts or load from elsewhere.
#[derive(Clone, Copy)]
pub(super) enum Policy {
    /// A page that revfs wrote.
    Viewer,
    /// Anything else. The sandbox gives it an origin of its own.
    Sandboxed,
}

impl Policy {
    fn header(self) -> &'static str {
        match self {
            Self::Viewer => {
                "default-src 'none'; style-src 'unsafe-inline'; img-src 'self' data:; \
                 base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
            }
            Self::Sandboxed => {
                "sandbox allow-downloads; default-src 'none'; style-src 'self' 'unsafe-inline'; \
                 img-src 'self' data:; font-src 'self' data:; media-src 'self'; form-action 'none'"
            }
        }
    }
}

type Producer<'a> = Box<dyn FnOnce(&mut dyn Write) -> Result<()> + 'a>;

pub(super) struct Response<'a> {
    pub status: Status,
    pub policy: Policy,
    /// The values hold no line break: they are constants, numbers or percent-encoded.
    headers: Vec<(&'static str, String)>,
    length: Option<u64>,
    body: Producer<'a>,
}

impl<'a> Response<'a> {
    /// A body that is made while it is sent.
    pub fn stream(
        media_type: &str,
        length: Option<u64>,
        body: impl FnOnce(&mut dyn Write) -> Result<()> + 'a,
    ) -> Self {
        let headers = vec![("Content-Type", media_type.to_owned())];
        Self {
            status: Status::OK,
            policy: Policy::Sandboxed,
            headers,
            length,
            body: Box::new(body),
        }
    }

    pub fn text(status: Status, media_type: &str, text: String) -> Self {
        let length = Some(text.len() as u64);
        let body = move |out: &mut dyn Write| Ok(out.write_all(text.as_bytes())?);
        Self { status, ..Self::stream(media_type, length, body) }
    }

    pub fn refusal(status: Status, reason: &str) -> Self {
        let response = Self::text(status, PLAIN_TEXT, format!("{reason}\n"));
        if status == Status::WRONG_METHOD { response.with("Allow", "GET, HEAD") } else { response }
    }

    pub fn redirect(url: &str) -> Self {
        Self::text(Status::FOUND, PLAIN_TEXT, String::new()).with("Location", url)
    }

    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    /// If the body fails, the response stops short of its length or its last chunk, and so no
    /// client takes it for whole.
    pub fn send(self, request: &Request, socket: &TcpStream) -> Result<()> {
        let is_chunked = self.length.is_none() && request.takes_chunks;
        let framing = match self.length {
            Some(length) => Some(("Content-Length", length.to_string())),
            None => is_chunked.then(|| ("Transfer-Encoding", "chunked".to_owned())),
        };
        let always = [
            ("Content-Security-Policy", self.policy.header()),
            ("Referrer-Policy", "no-referrer"),
            ("X-Content-Type-Options", "nosniff"),
            ("Cache-Control", "no-store"),
            ("Connection", "close"),
        ];
        let mut out = BufWriter::with_capacity(SEND_BUFFER_BYTES, socket);
        write!(out, "HTTP/1.1 {} {}\r\n", self.status.0, self.status.1)?;
        let own = self.headers.iter().chain(&framing).map(|(name, value)| (*name, value.as_str()));
        for (name, value) in own.chain(always) {
            write!(out, "{name}: {value}\r\n")?;
        }
        out.write_all(b"\r\n")?;
        if request.is_head {
            return Ok(out.flush()?);
        }
        if is_chunked {
            let mut chunks = BufWriter::with_capacity(SEND_BUFFER_BYTES, Chunks(&mut out));
            (self.body)(&mut chunks)?;
            chunks.flush()?;
            drop(chunks);
            out.write_all(b"0\r\n\r\n")?;
        } else {
            (self.body)(&mut out)?;
        }
        Ok(out.flush()?)
    }
}

/// Sends each write as one chunk.
struct Chunks<W>(W);

impl<W: Write> Write for Chunks<W> {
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
