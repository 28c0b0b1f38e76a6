//! What a backup has left out of its sources. Its commit has that, so that `checkout --delete` takes no
//! such file for one that has come since.

use super::selection::Marker;
use crate::error::Result;
use crate::object::{Commit, Decoder, Encode, Encoder, Header, TreePath};
use crate::work::Pattern;

const HEADER: &str = "left-out";
/// With more than this, all of the sources count as unread.
const MAX_UNREAD: usize = 10_000;

#[derive(Default, PartialEq)]
pub(super) struct LeftOut {
    /// By the place of a source, all its rules in order.
    pub patterns: Vec<(TreePath, Vec<Pattern>)>,
    pub markers: Vec<Marker>,
    pub max_size: Option<u64>,
    /// What could not be read, and the directories that were not listed.
    pub unread: Vec<TreePath>,
}

impl LeftOut {
    pub fn of(commit: &Commit) -> Result<Self> {
        commit.header(HEADER).cloned().map_or_else(|| Ok(Self::default()), Self::from_bytes)
    }

    /// `places` are those of the sources.
    pub fn into_header(mut self, places: impl Iterator<Item = TreePath>) -> Option<Header> {
        self.patterns.retain(|(_, patterns)| !patterns.is_empty());
        if self.unread.len() > MAX_UNREAD {
            self.unread = places.collect();
        }
        (self != Self::default())
            .then(|| Header { key: HEADER.to_owned(), value: self.to_bytes().into() })
    }
}

impl Encode for LeftOut {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.patterns.len() as u64);
        for (place, patterns) in &self.patterns {
            out.bytes(place.as_bytes()).uint(patterns.len() as u64);
            for pattern in patterns {
                out.put(&pattern.text).byte(pattern.ignores_case.into());
            }
        }
        out.uint(self.markers.len() as u64);
        for marker in &self.markers {
            out.put(&marker.name).bytes(&marker.header);
        }
        out.put(&self.max_size).uint(self.unread.len() as u64);
        for path in &self.unread {
            out.bytes(path.as_bytes());
        }
    }

    /// Each item takes some bytes, so a false count runs into the end of the input.
    fn decode(input: &mut Decoder) -> Result<Self> {
        let mut left_out = Self::default();
        for _ in 0..input.uint()? {
            let place = TreePath::parse(input.bytes()?)?;
            let mut patterns = Vec::new();
            for _ in 0..input.uint()? {
                patterns.push(Pattern { text: input.get()?, ignores_case: input.byte()? == 1 });
            }
            left_out.patterns.push((place, patterns));
        }
        for _ in 0..input.uint()? {
            left_out.markers.push(Marker { name: input.get()?, header: input.bytes()?.into() });
        }
        left_out.max_size = input.get()?;
        for _ in 0..input.uint()? {
            left_out.unread.push(TreePath::parse(input.bytes()?)?);
        }
        Ok(left_out)
    }
}
