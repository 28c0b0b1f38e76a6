//! Markdown as HTML, with its links led to where the files are served.

use maud::{Markup, PreEscaped};
use pulldown_cmark::{CodeBlockKind, CowStr, Event, LinkType, Options, Parser, Tag, TagEnd};
use rustc_hash::FxHashMap;

use super::links::decode;
use crate::object::{Name, TreePath};

/// A larger document is not rendered.
pub(super) const MAX_MARKDOWN_BYTES: u64 = 4 << 20;

const SAFE_SCHEMES: [&str; 3] = ["http", "https", "mailto"];

pub(super) struct Renderer<'a> {
    /// The directory that holds the document.
    pub dir: TreePath,
    /// The URL for a link to a path in the revision.
    pub link: &'a dyn Fn(&TreePath) -> String,
    pub image: &'a dyn Fn(&TreePath) -> String,
    /// Whether HTML in the document stays HTML. Otherwise it is shown as code.
    pub keeps_html: bool,
}

impl Renderer<'_> {
    pub fn render(&self, document: &[u8]) -> Markup {
        let options = Options::ENABLE_TABLES
            | Options::ENABLE_STRIKETHROUGH
            | Options::ENABLE_TASKLISTS
            | Options::ENABLE_FOOTNOTES;
        let (text, mut html) = (String::from_utf8_lossy(document), String::new());
        let events = Parser::new_ext(text.trim_start_matches('\u{feff}'), options);
        let mut events: Vec<_> = events.map(|event| self.adapt(event)).collect();
        name_headings(&mut events);
        pulldown_cmark::html::push_html(&mut html, events.into_iter());
        PreEscaped(html)
    }

    fn adapt<'e>(&self, mut event: Event<'e>) -> Event<'e> {
        match &mut event {
            Event::Start(Tag::Link { link_type: LinkType::Email, .. }) => {}
            Event::Start(Tag::Link { dest_url, .. }) => *dest_url = self.lead(dest_url, self.link),
            Event::Start(Tag::Image { dest_url, .. }) => {
                *dest_url = self.lead(dest_url, self.image)
            }
            _ => {}
        }
        match event {
            event if self.keeps_html => event,
            Event::Start(Tag::HtmlBlock) => Event::Start(Tag::CodeBlock(CodeBlockKind::Indented)),
            Event::End(TagEnd::HtmlBlock) => Event::End(TagEnd::CodeBlock),
            Event::Html(html) => Event::Text(html),
            Event::InlineHtml(html) => Event::Code(html),
            event => event,
        }
    }

    /// Where a URL in the document leads. One with a scheme that is not known leads nowhere.
    fn lead(&self, url: &str, url_of: &dyn Fn(&TreePath) -> String) -> CowStr<'static> {
        let (path, rest) = url.split_at(url.find(['?', '#']).unwrap_or(url.len()));
        let scheme = path.split_once(':').map(|parts| parts.0).filter(|start| !start.contains('/'));
        let led = match scheme {
            Some(scheme) if !SAFE_SCHEMES.contains(&&*scheme.to_ascii_lowercase()) => "#".into(),
            None if !path.is_empty() && !path.starts_with("//") => url_of(&self.find(path)) + rest,
            _ => url.to_owned(),
        };
        led.into()
    }

    fn find(&self, relative: &str) -> TreePath {
        let mut path = if relative.starts_with('/') { TreePath::root() } else { self.dir.clone() };
        for part in decode(relative).split(|byte| *byte == b'/') {
            match Name::new(part) {
                Ok(name) => path.push(&name),
                Err(_) if part == b".." => path.pop(),
                Err(_) => {}
            }
        }
        path
    }
}

/// Gives each heading an id made of its words, so that a link to `#some-words` finds it.
fn name_headings(events: &mut [Event]) {
    let mut uses = FxHashMap::<String, usize>::default();
    for run in events.split_inclusive_mut(|event| matches!(event, Event::End(TagEnd::Heading(_)))) {
        let mut words = String::new();
        for event in run.iter_mut().rev() {
            match event {
                Event::Text(text) | Event::Code(text) => words.extend(text.chars().rev()),
                Event::Start(Tag::Heading { id, .. }) => {
                    let is_kept = |c: &char| c.is_alphanumeric() || " -_".contains(*c);
                    let name: String = words.chars().rev().filter(is_kept).collect();
                    let name = name.to_lowercase().replace(' ', "-");
                    let earlier = uses.entry(name.clone()).and_modify(|n| *n += 1).or_default();
                    *id =
                        Some(if *earlier == 0 { name } else { format!("{name}-{earlier}") }.into());
                    break;
                }
                _ => {}
            }
        }
    }
}
