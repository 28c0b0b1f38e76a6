//! `.revfsignore`: which paths stay out of commits.

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::tree_reader::TreeReader;
use crate::error::{Context, Error, Result};
use crate::object::{Entry, Source, TreePath};
use crate::text::decode_typed;

/// Patterns in gitignore syntax.
pub(crate) struct IgnoreRules(Gitignore);

/// One more line for the rules.
#[derive(Clone, PartialEq)]
pub(crate) struct Pattern {
    pub text: String,
    pub ignores_case: bool,
}

impl IgnoreRules {
    /// The file in a tree's root that holds its rules.
    pub const FILE: &str = ".revfsignore";

    /// The rules in the bytes of such a file.
    pub fn parse(file: &[u8]) -> Result<Self> {
        Self::with_excludes(file, &[])
    }

    /// The rules at the top of a stored tree.
    pub fn of_tree(source: &dyn Source, root: &Entry) -> Result<Self> {
        Self::read(&TreeReader::stored(source, root))
    }

    pub(super) fn read(tree: &TreeReader) -> Result<Self> {
        let file = tree
            .follow(&TreePath::parse(Self::FILE)?)
            .context(|| format!("cannot read {}", Self::FILE))?;
        Self::parse(&file.map(|file| tree.text_of(&file)).transpose()?.unwrap_or_default())
    }

    /// The rules of a `.gitignore`. As in Git, a line that makes no sense matches nothing.
    pub(super) fn of_git(file: &[u8]) -> Result<Self> {
        let text =
            decode_typed(file).unwrap_or_else(|_| String::from_utf8_lossy(file).into_owned());
        let mut builder = GitignoreBuilder::new(".");
        for line in text.lines() {
            _ = builder.add_line(None, &with_literal_braces(line));
        }
        builder.build().map(Self).map_err(Error::failed)
    }

    /// The rules of `file`, followed by more patterns, which the file therefore cannot undo.
    pub fn with_excludes(file: &[u8], excludes: &[Pattern]) -> Result<Self> {
        let text = decode_typed(file).context(|| format!("cannot read {}", Self::FILE))?;
        let mut builder = GitignoreBuilder::new(".");
        for (index, line) in text.lines().enumerate() {
            builder.add_line(None, &with_literal_braces(line)).map_err(|error| {
                Error::failed(format!("{}, line {}: {error}", Self::FILE, index + 1))
                    .with_hint("correct or remove that pattern")
            })?;
        }
        for pattern in excludes {
            builder
                .case_insensitive(pattern.ignores_case)
                .and_then(|builder| builder.add_line(None, &with_literal_braces(&pattern.text)))
                .map_err(|error| Error::usage(error).with_hint("patterns are as in .gitignore"))?;
        }
        builder.build().map(Self).map_err(|error| Error::failed(error).during(Self::FILE))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether `path` is ignored, given that the directories above it are not.
    pub fn ignores(&self, path: &TreePath, is_dir: bool) -> bool {
        self.verdict(path, is_dir) == Some(true)
    }

    /// As `ignores`, and `None` if no pattern matches.
    pub(super) fn verdict(&self, path: &TreePath, is_dir: bool) -> Option<bool> {
        let found = self.0.matched(path.as_path(), is_dir);
        (!path.is_root() && !found.is_none()).then(|| found.is_ignore())
    }
}

/// To Git a brace is a character like any other, but the matcher would take `{a,b}` for a choice.
fn with_literal_braces(pattern: &str) -> String {
    let mut escaped = String::new();
    let mut follows_backslash = false;
    for c in pattern.chars() {
        if matches!(c, '{' | '}') && !follows_backslash {
            escaped.push('\\');
        }
        escaped.push(c);
        follows_backslash = c == '\\' && !follows_backslash;
    }
    escaped
}
