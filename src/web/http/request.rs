//! Reading the head of a request, within limits of size and time. A body is never read.

use std::io::{self, Read};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::status::HttpStatus;

const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 100;
/// For the whole head, so that a client cannot hold a thread by sending a byte now and then.
const HEAD_TIME_LIMIT: Duration = Duration::from_secs(10);
const READ_BYTES: usize = 8 << 10;

#[derive(Debug, Default)]
pub(crate) struct Request {
    /// Still percent-encoded, as `query` is.
    pub path: String,
    pub query: String,
    headers: Vec<RequestHeader>,
    /// The method is `HEAD`, and so the response has no body.
    pub(super) is_head: bool,
    /// The client speaks HTTP/1.1, and so understands a body in chunks.
    pub(super) accepts_chunks: bool,
}

#[derive(Debug)]
struct RequestHeader {
    /// In lower case.
    name: String,
    value: String,
}

impl Request {
    /// The request, or the status that refuses it. Fails if the client is gone or too slow.
    pub fn read(mut socket: &TcpStream) -> io::Result<Result<Self, HttpStatus>> {
        let start = Instant::now();
        let mut head = Vec::new();
        let mut buffer = [0; READ_BYTES];
        while head.len() <= MAX_HEAD_BYTES {
            let time_left = HEAD_TIME_LIMIT.checked_sub(start.elapsed());
            socket.set_read_timeout(Some(time_left.ok_or(io::ErrorKind::TimedOut)?))?;
            let count = socket.read(&mut buffer)?;
            if count == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            head.extend(&buffer[..count]);
            match Self::parse(&head) {
                Ok(Some(request)) => return Ok(Ok(request)),
                Ok(None) => {}
                Err(status) => return Ok(Err(status)),
            }
        }
        Ok(Err(HttpStatus::HEADERS_TOO_LARGE))
    }

    /// `None` if the head is not complete yet.
    pub fn parse(head: &[u8]) -> Result<Option<Self>, HttpStatus> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Request::new(&mut headers);
        if parsed.parse(head).map_err(|_| HttpStatus::BAD_REQUEST)?.is_partial() {
            return Ok(None);
        }
        if !matches!(parsed.method, Some("GET" | "HEAD")) {
            return Err(HttpStatus::METHOD_NOT_ALLOWED);
        }
        let target = parsed.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let to_owned = |header: &httparse::Header| RequestHeader {
            name: header.name.to_ascii_lowercase(),
            value: String::from_utf8_lossy(header.value).into_owned(),
        };
        Ok(Some(Self {
            path: path.to_owned(),
            query: query.to_owned(),
            headers: parsed.headers.iter().map(to_owned).collect(),
            is_head: parsed.method == Some("HEAD"),
            // The parser gives the minor version.
            accepts_chunks: parsed.version == Some(1),
        }))
    }

    /// The first header of this name, which is given in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        let header = self.headers.iter().find(|header| header.name == name)?;
        Some(&header.value)
    }

    /// The value of a parameter of the query, still percent-encoded.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEAD: &[u8] = b"GET /a%20b?pages=9&page=2&as= HTTP/1.1\r\nHOST: one\r\nHost: two\r\n\r\n";

    #[test]
    fn a_head_gives_its_path_parameters_and_headers() {
        let request = Request::parse(HEAD).unwrap().unwrap();
        assert_eq!(request.path, "/a%20b");
        assert_eq!(request.parameter("page"), Some("2"));
        assert_eq!(request.parameter("as"), Some(""));
        assert_eq!(request.parameter("age"), None);
        assert_eq!(request.header("host"), Some("one"));
        assert_eq!(request.header("range"), None);
    }

    #[test]
    fn a_head_that_is_cut_anywhere_is_waited_for() {
        for length in 0..HEAD.len() {
            assert!(Request::parse(&HEAD[..length]).unwrap().is_none(), "{length}");
        }
    }

    #[test]
    fn other_methods_and_malformed_heads_are_refused() {
        let refusal = |head: &str| Request::parse(head.as_bytes()).unwrap_err().code;
        assert_eq!(refusal("POST / HTTP/1.1\r\n\r\n"), 405);
        assert_eq!(refusal("GET / HTTP/2.0\r\n\r\n"), 400);
        assert_eq!(refusal("GET / HTTP/1.1\r\nno colon\r\n\r\n"), 400);
        let headers = "a: b\r\n".repeat(MAX_HEADERS + 1);
        assert_eq!(refusal(&format!("GET / HTTP/1.1\r\n{headers}\r\n")), 400);
    }
}
