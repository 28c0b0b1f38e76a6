//! Markdown as HTML, with its links rewritten to where the files are served.

use std::collections::VecDeque;
use std::fmt;

use maud::{Markup, PreEscaped, html};
use pulldown_cmark::html::write_html_fmt;
use pulldown_cmark::{CodeBlockKind, Event, LinkType, Options, Parser, Tag, TagEnd};
use rustc_hash::FxHashMap;

use super::urls::decode;
use crate::object::{Name, TreePath};
use crate::text::decode_typed;

/// A larger document is not rendered.
pub(super) const MAX_MARKDOWN_BYTES: u64 = 4 << 20;

const SAFE_SCHEMES: [&str; 3] = ["http", "https", "mailto"];
/// The HTML may be this many times as large as the document, and `SPARE_BYTES` more.
const MAX_GROWTH: usize = 8;
const SPARE_BYTES: usize = 256 << 10;

/// What becomes of HTML in a document.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EmbeddedHtml {
    /// Only for a response that is sandboxed, and whose URL does not hold the token.
    Keep,
    ShowAsCode,
}

/// Gives the URL of a path in the revision.
type UrlOfPath<'a> = &'a dyn Fn(&TreePath) -> String;

pub(super) struct MarkdownRenderer<'a> {
    /// The directory that holds the document.
    pub dir: TreePath,
    pub link_url: UrlOfPath<'a>,
    pub image_url: UrlOfPath<'a>,
    pub html: EmbeddedHtml,
}

impl MarkdownRenderer<'_> {
    /// A document that would grow past all proportion, as one of many links to long URLs can, is shown as
    /// it is written.
    pub fn render(&self, document: &[u8]) -> Markup {
        let options = Options::ENABLE_TABLES
            | Options::ENABLE_STRIKETHROUGH
            | Options::ENABLE_TASKLISTS
            | Options::ENABLE_FOOTNOTES;
        let text = decode_typed(document)
            .unwrap_or_else(|_| String::from_utf8_lossy(document).into_owned());
        let events = Parser::new_ext(&text, options).map(|event| match self.html {
            EmbeddedHtml::Keep => event,
            EmbeddedHtml::ShowAsCode => html_as_code(event),
        });
        let events = with_heading_ids(events).map(|mut event| {
            self.rewrite_destination(&mut event);
            event
        });
        let mut out =
            BoundedText { text: String::new(), max_bytes: MAX_GROWTH * text.len() + SPARE_BYTES };
        match write_html_fmt(&mut out, events) {
            Ok(()) => PreEscaped(out.text),
            Err(fmt::Error) => html! { pre { (text) } },
        }
    }

    fn rewrite_destination(&self, event: &mut Event) {
        match event {
            // Its destination is a bare address, which would pass for a relative path.
            Event::Start(Tag::Link { link_type: LinkType::Email, .. }) => {}
            Event::Start(Tag::Link { dest_url, .. }) => {
                *dest_url = self.rewrite_url(dest_url, self.link_url).into();
            }
            Event::Start(Tag::Image { dest_url, .. }) => {
                *dest_url = self.rewrite_url(dest_url, self.image_url).into();
            }
            _ => {}
        }
    }

    /// Where a URL in the document leads. One with a scheme that is not known leads nowhere.
    fn rewrite_url(&self, url: &str, url_of: UrlOfPath) -> String {
        let (path, query_and_fragment) = url.split_at(url.find(['?', '#']).unwrap_or(url.len()));
        if let Some((scheme, _)) = path.split_once(':')
            && !scheme.contains('/')
        {
            let is_safe = SAFE_SCHEMES.iter().any(|safe| safe.eq_ignore_ascii_case(scheme));
            return if is_safe { url.to_owned() } else { "#".to_owned() };
        }
        // These lead within the page, or to another host.
        if path.is_empty() || path.starts_with("//") {
            return url.to_owned();
        }
        url_of(&self.resolve(path)) + query_and_fragment
    }

    /// The path in the revision that a URL's path means. It cannot lead above the root.
    fn resolve(&self, url_path: &str) -> TreePath {
        let mut path = if url_path.starts_with('/') { TreePath::root() } else { self.dir.clone() };
        for part in decode(url_path).split(|byte| *byte == b'/') {
            match Name::new(part) {
                Ok(name) => path.push(&name),
                Err(_) if part == b".." => path.pop(),
                // `.`, an empty part, or what no file can be called.
                Err(_) => {}
            }
        }
        path
    }
}

fn html_as_code(event: Event) -> Event {
    match event {
        Event::Start(Tag::HtmlBlock) => Event::Start(Tag::CodeBlock(CodeBlockKind::Indented)),
        Event::End(TagEnd::HtmlBlock) => Event::End(TagEnd::CodeBlock),
        Event::Html(html) => Event::Text(html),
        Event::InlineHtml(html) => Event::Code(html),
        other => other,
    }
}

/// Gives each heading an id made of its words, so that a link to `#some-words` finds it.
/// Later headings with the same words get `-1`, `-2` and so on.
fn with_heading_ids<'a>(
    mut events: impl Iterator<Item = Event<'a>>,
) -> impl Iterator<Item = Event<'a>> {
    let mut earlier_uses = FxHashMap::<String, usize>::default();
    // The rest of a heading, which has been read for its words.
    let mut read_ahead = VecDeque::new();
    std::iter::from_fn(move || {
        let mut event = read_ahead.pop_front().or_else(|| events.next())?;
        if let Event::Start(Tag::Heading { id, .. }) = &mut event {
            for next in events.by_ref() {
                let is_last = matches!(next, Event::End(TagEnd::Heading(_)));
                read_ahead.push_back(next);
                if is_last {
                    break;
                }
            }
            let slug = heading_slug(read_ahead.make_contiguous());
            let earlier = earlier_uses.entry(slug.clone()).or_default();
            let unique = if *earlier == 0 { slug } else { format!("{slug}-{earlier}") };
            *id = Some(unique.into());
            *earlier += 1;
        }
        Some(event)
    })
}

/// It refuses to grow past a size.
struct BoundedText {
    text: String,
    max_bytes: usize,
}

impl fmt::Write for BoundedText {
    fn write_str(&mut self, more: &str) -> fmt::Result {
        if self.text.len() + more.len() > self.max_bytes {
            return Err(fmt::Error);
        }
        self.text.push_str(more);
        Ok(())
    }
}

/// The text up to the end of the heading, in lower case, with hyphens and without punctuation.
fn heading_slug(events: &[Event]) -> String {
    let mut words = String::new();
    for event in events {
        match event {
            Event::End(TagEnd::Heading(_)) => break,
            Event::Text(text) | Event::Code(text) => words.push_str(text),
            _ => {}
        }
    }
    words.retain(|c| c.is_alphanumeric() || " -_".contains(c));
    words.to_lowercase().replace(' ', "-")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(document: &str, html: EmbeddedHtml) -> String {
        let renderer = MarkdownRenderer {
            dir: TreePath::parse("docs").unwrap(),
            link_url: &|path| format!("/link/{path}"),
            image_url: &|path| format!("/image/{path}"),
            html,
        };
        renderer.render(document.as_bytes()).into_string()
    }

    #[test]
    fn links_lead_into_the_revision_or_to_a_known_scheme() {
        for (written, served) in [
            ("a.md#top", "/link/docs/a.md#top"),
            ("./x/../a:b", "/link/docs/a:b"),
            ("../../../a", "/link/a"),
            ("/a?b=c", "/link/a?b=c"),
            ("#top", "#top"),
            ("//example.org/a", "//example.org/a"),
            ("HTTPS://example.org/", "HTTPS://example.org/"),
            ("javascript:go", "#"),
            ("data:text/html,a", "#"),
        ] {
            let html = render(&format!("[a]({written})"), EmbeddedHtml::ShowAsCode);
            assert_eq!(html, format!("<p><a href=\"{served}\">a</a></p>\n"));
        }
        let html = render("![a](b.png) <me@example.org>", EmbeddedHtml::ShowAsCode);
        assert!(html.contains(r#"src="/image/docs/b.png""#), "{html}");
        assert!(html.contains(r#"href="mailto:me@example.org""#), "{html}");
    }

    #[test]
    fn html_is_escaped_unless_it_is_to_be_kept() {
        let document = "<div>\n\na <b> c";
        assert_eq!(render(document, EmbeddedHtml::Keep), "<div>\n<p>a <b> c</p>\n");
        assert_eq!(
            render(document, EmbeddedHtml::ShowAsCode),
            "<pre><code>&lt;div&gt;\n</code></pre>\n<p>a <code>&lt;b&gt;</code> c</p>\n"
        );
    }

    #[test]
    fn headings_get_ids_from_their_words() {
        assert_eq!(
            render("# Use `it`!\ntext\n## Use it", EmbeddedHtml::ShowAsCode),
            "<h1 id=\"use-it\">Use <code>it</code>!</h1>\n<p>text</p>\n\
             <h2 id=\"use-it-1\">Use it</h2>\n"
        );
    }
}
