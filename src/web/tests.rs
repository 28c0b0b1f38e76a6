//! Whole requests against a scratch repository, with no socket.

use jiff::tz::TimeZone;
use tempfile::TempDir;

use super::http::request::Request;
use super::router::respond;
use super::viewer::Viewer;
use crate::history::{RefName, RevNo};
use crate::object::TreePath;
use crate::work::Branches;
use crate::work::testing::{commit, new_branches, write_file};

/// A viewer of two revisions: one with the given files, and one more.
struct Served {
    viewer: Viewer,
    _branches: Branches,
    _scratch: TempDir,
}

struct Answered {
    status: u16,
    head: String,
    body: String,
}

impl Served {
    fn new(files: &[(&str, &str)]) -> Self {
        let (branches, scratch) = new_branches();
        let work = branches.work(&RefName::main()).unwrap();
        for (path, text) in files {
            write_file(&work, path, text.as_bytes());
        }
        commit(&work);
        write_file(&work, "later", b"later");
        commit(&work);
        let viewer = Viewer::new(branches.history.clone(), RefName::main(), TimeZone::UTC).unwrap();
        Self { viewer, _branches: branches, _scratch: scratch }
    }

    fn request(&self, url: &str, headers: &str) -> Answered {
        let head = format!("GET {url} HTTP/1.1\r\n{headers}\r\n\r\n");
        let request = Request::parse(head.as_bytes()).unwrap().unwrap();
        let response = respond(&self.viewer, &request);
        let status = response.status.code;
        let mut bytes = Vec::new();
        response.send(&request, &mut bytes).unwrap();
        let text = String::from_utf8(bytes).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Answered { status, head: head.to_owned(), body: body.to_owned() }
    }

    fn get(&self, url: &str) -> Answered {
        self.request(url, "Host: localhost")
    }

    fn with_token(&self, route: &str) -> String {
        self.viewer.urls().home() + route
    }

    fn site(&self, number: u32) -> String {
        self.viewer.urls().in_site(RevNo(number), &TreePath::root())
    }
}

#[test]
fn nothing_is_shown_without_the_token_or_under_another_host_name() {
    let served = Served::new(&[("file", "text")]);
    assert_eq!(served.get(&served.with_token("")).status, 200);
    assert_eq!(served.get("/").status, 403);
    assert_eq!(served.get("/tree/1/").status, 403);
    assert_eq!(served.request(&served.with_token(""), "Host: example.org").status, 403);
}

#[test]
fn what_is_missing_or_senseless_gets_its_status() {
    let served = Served::new(&[("file", "text")]);
    for (route, status) in [
        ("refs", 200),
        ("timeline/main/", 200),
        ("nonsense", 404),
        ("tree/9/", 404),
        ("tree/1/later", 404),
        ("tree/1/%2E%2E/file", 404),
        ("raw/1/", 404),
        ("tree/1/?page=0", 400),
    ] {
        assert_eq!(served.get(&served.with_token(route)).status, status, "{route}");
    }
}

#[test]
fn a_sites_key_opens_one_revision_and_never_shows_the_token() {
    let served = Served::new(&[("README.md", "[a](a.md)"), ("docs/index.html", "<b>")]);
    let site = served.site(1);
    let front = served.get(&site);
    assert!(front.body.contains(&format!(r#"<a href="{site}a">"#)), "{}", front.body);
    assert!(front.head.contains("Content-Security-Policy: sandbox"), "{}", front.head);
    let redirect = served.get(&format!("{site}docs"));
    assert!(redirect.head.contains(&format!("Location: {site}docs/\r\n")), "{}", redirect.head);
    let missing = served.get(&format!("{site}later"));
    assert_eq!(missing.status, 404);
    for Answered { head, body, .. } in [front, redirect, missing] {
        assert!(!(head + &body).contains(served.viewer.token.as_str()));
    }
    assert_eq!(served.get(&(served.site(2) + "later")).status, 200);
    assert_eq!(served.get(&(site.replace("/1/", "/2/") + "later")).status, 403);
}

#[test]
fn stored_names_and_contents_are_escaped_in_every_page() {
    let served = Served::new(&[("<u>\".txt", "<u>"), ("README.md", "<u>")]);
    for route in
        ["tree/1/", "tree/1/%3Cu%3E%22.txt", "tree/1/README.md", "diff/1/", "tree/1/%3Cu%3E"]
    {
        let body = served.get(&served.with_token(route)).body;
        assert!(body.contains("&lt;u&gt;"), "{route}");
        assert!(!body.contains("<u>"), "{route}");
    }
}

#[test]
fn a_download_gives_the_range_that_is_asked_for() {
    let served = Served::new(&[("a b.txt", "0123456789")]);
    let url = served.with_token("raw/1/a%20b.txt");
    let get = |headers: &str| served.request(&url, &format!("Host: localhost\r\n{headers}"));

    let part = get("Range: bytes=2-4");
    assert_eq!(part.status, 206);
    assert_eq!(part.body, "234");
    assert!(part.head.contains("Content-Range: bytes 2-4/10\r\n"), "{}", part.head);
    assert!(part.head.contains(r#"attachment; filename="a%20b.txt""#), "{}", part.head);
    assert_eq!(get("Range: bytes=10-").status, 416);

    let etag = part.head.lines().find_map(|line| line.strip_prefix("ETag: ")).unwrap();
    assert_eq!(get(&format!("Range: bytes=2-4\r\nIf-Range: {etag}")).body, "234");
    assert_eq!(get("Range: bytes=2-4\r\nIf-Range: \"other\"").body, "0123456789");
}
