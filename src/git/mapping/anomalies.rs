//! How the trees of a Git commit differ from the canonical ones for the same files.
//!
//! These are things that `git fsck` warns of, such as zero-padded modes and unsorted entries. They
//! are part of a tree's id, so an export needs them back.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::error::Result;
use crate::object::{Commit, Decoder, Encode, Encoder, Name, TreePath};

/// The non-canonical directories in the whole tree of one commit. Nearly always there are none.
#[derive(Default)]
pub(in crate::git) struct TreeAnomalies(BTreeMap<TreePath, DirAnomalies>);

#[derive(Clone, Default)]
pub(in crate::git) struct DirAnomalies {
    /// Modes as they were spelled. A listed entry is written even if Git would leave it out.
    pub modes: BTreeMap<Name, Bytes>,
    /// All the names, if they were out of order.
    pub unsorted_names: Vec<Name>,
}

impl TreeAnomalies {
    /// The key of the commit header that holds them.
    pub const HEADER: &str = "git-trees";

    pub fn of(commit: &Commit) -> Result<Self> {
        match commit.header(Self::HEADER) {
            Some(value) => Self::from_bytes(value.clone()),
            None => Ok(Self::default()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn at(&self, dir: &TreePath) -> Option<&DirAnomalies> {
        self.0.get(dir)
    }

    /// Adds `dir` if it is not listed yet.
    pub fn at_mut(&mut self, dir: &TreePath) -> &mut DirAnomalies {
        self.0.entry(dir.clone()).or_default()
    }

    /// Whether there are any in `dir` or below it.
    pub fn any_within(&self, dir: &TreePath) -> bool {
        self.within(dir).next().is_some()
    }

    /// Copies from a parent commit those of the entry at `path`, and of all below it.
    pub fn inherit(&mut self, parent: &Self, path: &TreePath) {
        for (dir, anomalies) in parent.within(path) {
            self.0.insert(dir.clone(), anomalies.clone());
        }
        // An entry's own mode is recorded in the directory that holds it.
        if let Some((dir, name)) = path.split_last()
            && let Some(mode) = parent.at(&dir).and_then(|anomalies| anomalies.modes.get(&name))
        {
            self.at_mut(&dir).modes.insert(name, mode.clone());
        }
    }

    fn within(&self, dir: &TreePath) -> impl Iterator<Item = (&TreePath, &DirAnomalies)> {
        // Paths sort bytewise, so `a.b` lies between `a` and `a/b` and must not end the search.
        self.0
            .range(dir..)
            .take_while(|(path, _)| path.as_bytes().starts_with(dir.as_bytes()))
            .filter(|(path, _)| path.starts_with(dir))
    }
}

impl Encode for TreeAnomalies {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.0.len() as u64);
        for (dir, anomalies) in &self.0 {
            let modes: Vec<(Name, Bytes)> = anomalies.modes.clone().into_iter().collect();
            out.bytes(dir.as_bytes()).put(&modes).put(&anomalies.unsorted_names);
        }
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let mut dirs = BTreeMap::new();
        for _ in 0..input.uint()? {
            let dir = TreePath::parse(input.bytes()?)?;
            let modes = input.get::<Vec<(Name, Bytes)>>()?.into_iter().collect();
            let unsorted_names = input.get()?;
            dirs.insert(dir, DirAnomalies { modes, unsorted_names });
        }
        Ok(Self(dirs))
    }
}
