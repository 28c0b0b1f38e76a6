//! Syntax colours. Each piece of a line gets at most one class, so a page stays in proportion to its file.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use maud::{Markup, html};
use syntect::easy::ScopeRegionIterator;
use syntect::parsing::{ParseState, Scope, ScopeStack, SyntaxReference, SyntaxSet};

use crate::object::TreePath;

/// From a longer line on, or after this long, the rest of the file is plain.
const MAX_LINE_BYTES: usize = 1000;
const TIME_LIMIT: Duration = Duration::from_secs(2);

/// The start of a scope's name, and its class in `style.css`.
const CLASSES: [(&str, &str); 8] = [
    ("comment", "c"),
    ("string", "s"),
    ("constant", "n"),
    ("keyword.operator", ""),
    ("keyword", "k"),
    ("storage", "k"),
    ("entity.name", "f"),
    ("markup.heading", "f"),
];

static SYNTAXES: LazyLock<SyntaxSet> = LazyLock::new(SyntaxSet::load_defaults_nonewlines);

/// Reads a file from its start, since a line's colours depend on those before it.
struct Painter {
    state: ParseState,
    scopes: ScopeStack,
    classes: Vec<(Scope, &'static str)>,
    started: Instant,
}

/// The lines of `text` that have these indexes.
pub(super) fn coloured_lines(path: &TreePath, text: &str, wanted: Range<usize>) -> Vec<Markup> {
    let mut painter = syntax_of(path, text).map(Painter::new);
    let mut lines = Vec::new();
    for (index, line) in text.lines().enumerate().take(wanted.end) {
        let painted = painter.as_mut().and_then(|painter| painter.paint(line));
        if painted.is_none() {
            painter = None;
        }
        if wanted.contains(&index) {
            lines.push(painted.unwrap_or_else(|| html! { (line) }));
        }
    }
    lines
}

fn syntax_of(path: &TreePath, text: &str) -> Option<&'static SyntaxReference> {
    let path = path.as_path();
    let names = [path.file_name(), path.extension()].into_iter().flatten();
    let first_line = text.lines().next().filter(|line| line.len() <= MAX_LINE_BYTES);
    names
        .filter_map(|name| SYNTAXES.find_syntax_by_extension(name.to_str()?))
        .next()
        .or_else(|| SYNTAXES.find_syntax_by_first_line(first_line?))
}

impl Painter {
    fn new(syntax: &SyntaxReference) -> Self {
        let classes =
            CLASSES.iter().filter_map(|(name, class)| Some((Scope::new(name).ok()?, *class)));
        let state = ParseState::new(syntax);
        Self {
            state,
            scopes: ScopeStack::new(),
            classes: classes.collect(),
            started: Instant::now(),
        }
    }

    /// `None` if it gives up. Colours are not worth failing a page for.
    fn paint(&mut self, line: &str) -> Option<Markup> {
        if line.len() > MAX_LINE_BYTES || self.started.elapsed() > TIME_LIMIT {
            return None;
        }
        let changes = self.state.parse_line(line, &SYNTAXES).ok()?;
        let mut pieces = Vec::<(&str, String)>::new();
        for (text, change) in ScopeRegionIterator::new(&changes, line) {
            self.scopes.apply(change).ok()?;
            let class = self.class();
            match pieces.last_mut() {
                _ if text.is_empty() => {}
                Some((last_class, piece)) if *last_class == class => *piece += text,
                _ => pieces.push((class, text.to_owned())),
            }
        }
        Some(html! {
            @for (class, text) in pieces {
                @if class.is_empty() { (text) } @else { span class=(class) { (text) } }
            }
        })
    }

    /// That of the innermost scope that has one.
    fn class(&self) -> &'static str {
        let class_of =
            |scope: &Scope| self.classes.iter().find(|(start, _)| start.is_prefix_of(*scope));
        self.scopes.as_slice().iter().rev().find_map(class_of).map_or("", |(_, class)| class)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(name: &str, text: &str, wanted: Range<usize>) -> Vec<String> {
        let lines = coloured_lines(&TreePath::parse(name).unwrap(), text, wanted);
        lines.into_iter().map(Markup::into_string).collect()
    }

    #[test]
    fn a_line_is_escaped_and_takes_its_colour_from_those_before() {
        assert_eq!(lines("a.json", "/*\n<b>\n*/", 1..2), [r#"<span class="c">&lt;b&gt;</span>"#]);
        assert_eq!(lines("unknown", "/*\n<b>\n*/", 1..2), ["&lt;b&gt;"]);
    }

    #[test]
    fn after_a_very_long_line_the_rest_is_plain() {
        assert_eq!(lines("a.json", &format!("{}\n1", "1 ".repeat(600)), 1..2), ["1"]);
    }
}
