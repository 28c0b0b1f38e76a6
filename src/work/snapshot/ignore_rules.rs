//! `.revfsignore`: which paths stay out of commits.

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::error::{Context, Error, Result};
use crate::object::{Content, Entry, Source, TreePath};
use crate::text::{MAX_TYPED_FILE, decode_typed};

/// Patterns in gitignore syntax.
pub(crate) struct IgnoreRules(Gitignore);

/// One more line for the rules.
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
        let find = |path: &TreePath| root.find(source, path);
        let mut entry = find(&TreePath::parse(Self::FILE)?)?;
        if let Some(Content::Symlink(target)) = entry.as_ref().map(|entry| &entry.content) {
            entry = find(&TreePath::parse(target).context(|| Self::FILE)?)?;
        }
        match entry.and_then(|entry| entry.as_file()) {
            Some(file) => Self::parse(&file.read(source, 0, MAX_TYPED_FILE + 1)?),
            None => Self::parse(&[]),
        }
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
        !path.is_root() && self.0.matched(path.as_path(), is_dir).is_ignore()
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
