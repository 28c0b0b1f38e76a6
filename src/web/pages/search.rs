//! Searching the messages, the names or the contents of all history, for plain text in any case.

use std::time::{Duration, Instant};

use maud::{Markup, html};
use regex::bytes::{Regex, RegexBuilder};

use super::layout::framed;
use super::page::Page;
use super::paging::LINES_PER_PAGE;
use super::refs::read_ref_lists;
use super::timeline::revision_entry;
use crate::error::{Error, Result};
use crate::history::{Hit, Occurrence, PathFilter, RevNo, Searcher, find_occurrences};
use crate::object::{Content, TreePath};
use crate::progress::NoProgress;
use crate::web::http::response::Response;
use crate::web::urls::{PathView, SEARCH_PAGE, encode};

const RESULTS_PER_PAGE: usize = 50;
/// After this long a page shows what it has found, and a link that goes on from there.
const TIME_LIMIT: Duration = Duration::from_secs(5);
const MAX_QUERY_BYTES: usize = 1000;
/// How much of a line is shown on either side of a match.
const CONTEXT_BYTES: usize = 100;

type Finder = fn(&mut Search) -> Result<()>;

/// Each area's name in a URL, its title, and how it is searched. The first is the default.
const AREAS: [(&str, &str, Finder); 3] = [
    ("messages", "Messages", find_messages),
    ("names", "Names", find_names),
    ("contents", "Contents", find_contents),
];

/// One page of results, while it is filled.
struct Search<'a> {
    page: Page<'a>,
    pattern: Regex,
    /// Where this page starts, and where the next one does: at a revision, or at the position of a path.
    start: Option<u32>,
    next_start: Option<u32>,
    results: Vec<Markup>,
    started: Instant,
}

pub(in crate::web) fn search_page(page: Page) -> Result<Response<'static>> {
    let query = page.field("q");
    if query.len() > MAX_QUERY_BYTES {
        return Err(Error::usage(format!("a search has up to {MAX_QUERY_BYTES} bytes")));
    }
    let (area, _, find) =
        AREAS.into_iter().find(|(name, ..)| *name == page.field("in")).unwrap_or(AREAS[0]);
    let mut search = Search {
        page,
        pattern: RegexBuilder::new(&regex::escape(&query))
            .case_insensitive(true)
            .build()
            .map_err(Error::usage)?,
        start: page.number_parameter("start")?,
        next_start: None,
        results: Vec::new(),
        started: Instant::now(),
    };
    if !query.is_empty() {
        find(&mut search)?;
    }
    let url = |area: &str| {
        format!("{}?q={}&in={area}", page.urls().page(SEARCH_PAGE), encode(query.as_bytes()))
    };
    let content = html! {
        div.heading {
            h1 { "Search" @if !query.is_empty() { " for “" (query) "”" } }
            div.actions {
                @for (name, title, _) in AREAS { a.button.current[name == area] href=(url(name)) { (title) } }
            }
        }
        section.card.results {
            @if search.results.is_empty() {
                p.note.muted { "Nothing found in the " (area) @if search.next_start.is_some() { " so far" } "." }
            }
            @for result in &search.results { (result) }
        }
        @if let Some(next) = search.next_start {
            nav.pager { a.button rel="next" href={ (url(area)) "&start=" (next) } { "Search further" } }
        }
    };
    Ok(framed(page, "Search", content))
}

impl Search<'_> {
    /// Whether the page has room and time for what is at `position`. If not, the next page starts there.
    fn goes_on_to(&mut self, position: u32) -> bool {
        let is_late = self.started.elapsed() > TIME_LIMIT && Some(position) != self.start;
        if self.results.len() >= RESULTS_PER_PAGE || is_late {
            self.next_start = Some(position);
        }
        self.next_start.is_none()
    }

    /// Shows `visit` the versions of each path that is `wanted`, oldest first, until the page is full.
    fn for_each_path(
        &mut self,
        wanted: &dyn Fn(&TreePath) -> bool,
        mut visit: impl FnMut(&[Occurrence]) -> Result<Option<Markup>>,
    ) -> Result<()> {
        let found = find_occurrences(
            self.page.history(),
            &PathFilter::default(),
            None,
            wanted,
            &NoProgress,
        )?;
        let paths = (1..).zip(found.chunk_by(|a, b| a.path == b.path));
        let first = *self.start.get_or_insert(1);
        for (position, versions) in paths.skip_while(|(position, _)| *position < first) {
            if !self.goes_on_to(position) {
                break;
            }
            self.results.extend(visit(versions)?);
        }
        Ok(())
    }
}

fn find_messages(search: &mut Search) -> Result<()> {
    let page = search.page;
    let ref_lists = read_ref_lists(page.history())?;
    for revision in page.history().revisions_back_from(search.start.map_or(RevNo::MAX, RevNo)) {
        let revision = revision?;
        if !search.goes_on_to(revision.number.0) {
            break;
        }
        if search.pattern.is_match(&page.history().commit(&revision)?.message) {
            search.results.push(html! { div.row { (revision_entry(page, &revision, &TreePath::root(), &ref_lists)) } });
        }
    }
    Ok(())
}

/// With a slash, the text is looked for in the whole path.
fn find_names(search: &mut Search) -> Result<()> {
    let page = search.page;
    let pattern = search.pattern.clone();
    let is_for_paths = pattern.as_str().contains('/');
    let matches = |path: &TreePath| match path.names().next_back() {
        Some(name) if !is_for_paths => pattern.is_match(name.as_bytes()),
        _ => pattern.is_match(path.as_bytes()),
    };
    search.for_each_path(&matches, |versions| {
        Ok(versions.last().map(|last| html! { div.row { (version_link(page, last, "")) } }))
    })
}

/// For each path, the first match in the newest version that has one.
fn find_contents(search: &mut Search) -> Result<()> {
    let page = search.page;
    let pattern = search.pattern.clone();
    let searcher = Searcher::new(page.source(), &NoProgress, pattern.clone(), true);
    search.for_each_path(&|_| true, |versions| {
        let mut result = None;
        for version in versions.iter().rev() {
            let Content::File(file) = version.content else { continue };
            searcher.search(file, &mut |hit| {
                result = Some(match hit {
                    Hit::Binary => html! { div.row { (version_link(page, version, "")) span.muted { "binary" } } },
                    Hit::Line(number, text) => {
                        let on_page = (*number as usize).div_ceil(LINES_PER_PAGE);
                        html! {
                            div.row { (version_link(page, version, &format!("?as=text&page={on_page}#L{number}"))) }
                            table.code { tr { th { (number) } td { (excerpt(&pattern, text)) } } }
                        }
                    }
                });
                Ok(())
            })?;
            if result.is_some() {
                break;
            }
        }
        Ok(result)
    })
}

fn version_link(page: Page, version: &Occurrence, query: &str) -> Markup {
    let url = page.urls().to(PathView::Tree, version.revision, &version.path);
    html! {
        span.subject.path { a href={ (url) (query) } { (version.path) } }
        span.number.muted { "r" (version.revision) }
    }
}

/// The first match in a line, marked, with some of what is around it.
fn excerpt(pattern: &Regex, line: &[u8]) -> Markup {
    let found = pattern.find(line).map_or(0..0, |found| found.range());
    let start = found.start.saturating_sub(CONTEXT_BYTES);
    let end = line.len().min(found.end + CONTEXT_BYTES);
    let text = |range: std::ops::Range<usize>| String::from_utf8_lossy(&line[range]).into_owned();
    html! {
        @if start > 0 { "…" }
        (text(start..found.start)) mark { (text(found.clone())) } (text(found.end..end))
        @if end < line.len() { "…" }
    }
}
