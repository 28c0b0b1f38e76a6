//! The names of modules and releases, which must also be paths in a catalog.

use std::fmt;

use sha1::{Digest, Sha1};

use crate::error::{Error, Result};
use crate::history::RefName;
use crate::object::{Name, quote};
use crate::store::RepoDir;

/// How much of a tag is kept in a release's name that has to differ from it.
const KEPT_TAG_CHARS: usize = 48;

/// File names joined by slashes, none of which starts with `_`.
#[derive(Clone, Debug)]
pub(crate) struct ModuleName(String);

impl ModuleName {
    pub fn new(name: &str) -> Result<Self> {
        let is_part = |part: &str| Name::new(part).is_ok() && !part.starts_with('_');
        if name.split('/').all(is_part) && !name.contains(Self::is_forbidden) {
            return Ok(Self(name.to_owned()));
        }
        let rule = "use file names joined by slashes, such as example.org/notes, with no space, \
                    none of `: * ? < > | \\`, and no `_` at the start of a part";
        Err(Error::usage(format!("{} cannot name a module", quote(name.as_bytes())))
            .with_hint(rule))
    }

    /// The name of the repository's directory, less `.revfs` and what a module's may not hold.
    pub fn of(dir: &RepoDir) -> Self {
        let path = dir.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = name.strip_suffix(".revfs").unwrap_or(&name).trim_start_matches(['_', '.']);
        // What is left may still be no name: it may be empty, or too long.
        Self::new(&name.replace(Self::is_forbidden, "-")).unwrap_or_else(|_| Self("revfs".into()))
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }

    fn is_forbidden(c: char) -> bool {
        c.is_whitespace() || c.is_control() || ":*?<>|\\".contains(c)
    }
}

impl fmt::Display for ModuleName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The tag itself, unless `TAG.json` is too long for a file name, is one that Samba would mangle,
/// or could lie below another release's file. The other name has a `~`, which no tag has.
pub(super) fn release_name(tag: &RefName) -> String {
    let text = tag.as_str();
    let last = text.rsplit('/').next().unwrap_or(text);
    let fits = last.len() + ".json".len() <= Name::MAX;
    if fits && !text.contains(".json/") && !text.contains(['<', '>', '|']) {
        return text.to_owned();
    }
    let start: String =
        text.replace(['/', '<', '>', '|'], "-").chars().take(KEPT_TAG_CHARS).collect();
    format!("{start}~{}", hex::encode(Sha1::digest(text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_module_cannot_be_named_like_the_files_of_another() {
        assert!(ModuleName::new("example.org/my_notes").is_ok());
        for bad in ["", "a//b", "a/_releases", "_a", "a b", "a:b", "../a"] {
            assert!(ModuleName::new(bad).is_err(), "{bad:?}");
        }
    }

    #[test]
    fn a_tag_that_cannot_be_a_file_gets_a_name_of_its_own() {
        let name_of = |tag: &str| release_name(&RefName::new(tag).unwrap());
        assert_eq!(name_of("v1/final"), "v1/final");
        assert_eq!(name_of(&"x".repeat(250)), "x".repeat(250));
        assert!(name_of(&"x".repeat(251)).starts_with(&("x".repeat(48) + "~")));
        assert!(name_of("v1.json/a").starts_with("v1.json-a~"));
        assert_ne!(name_of("a<b"), name_of("a>b"));
    }
}
