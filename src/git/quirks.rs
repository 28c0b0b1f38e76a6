//! How the trees of a Git commit differ from those that Git would write for the same files.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::error::Result;
use crate::object::{Commit, Decoder, Encode, Encoder, Name, TreePath};

/// The odd directories of one commit, by path. Nearly always there are none.
#[derive(Default)]
pub(in crate::git) struct Quirks(BTreeMap<TreePath, DirQuirks>);

#[derive(Clone, Default)]
pub(super) struct DirQuirks {
    /// Modes as they were spelled. An entry that is listed is written even if Git would leave it out.
    pub modes: BTreeMap<Name, Bytes>,
    /// All the names, if they were out of order.
    pub order: Vec<Name>,
}

impl Quirks {
    pub const HEADER: &str = "git-trees";

    pub fn of(commit: &Commit) -> Result<Self> {
        commit.header(Self::HEADER).cloned().map_or(Ok(Self::default()), Self::from_bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn at(&self, dir: &TreePath) -> Option<&DirQuirks> {
        self.0.get(dir)
    }

    pub(super) fn at_mut(&mut self, dir: &TreePath) -> &mut DirQuirks {
        self.0.entry(dir.clone()).or_default()
    }

    /// Whether anything is odd in `dir` or below it.
    pub(super) fn touch(&self, dir: &TreePath) -> bool {
        self.within(dir).next().is_some()
    }

    /// Takes over what was odd about the entry at `path` in `parent`, and about all below it.
    pub(super) fn inherit(&mut self, parent: &Self, path: &TreePath) {
        self.0.extend(parent.within(path).map(|(path, quirks)| (path.clone(), quirks.clone())));
        if let Some((dir, name)) = path.split_last()
            && let Some(mode) = parent.at(&dir).and_then(|quirks| quirks.modes.get(&name))
        {
            self.at_mut(&dir).modes.insert(name, mode.clone());
        }
    }

    fn within(&self, dir: &TreePath) -> impl Iterator<Item = (&TreePath, &DirQuirks)> {
        let near =
            self.0.range(dir..).take_while(|(p, _)| p.as_bytes().starts_with(dir.as_bytes()));
        near.filter(|(path, _)| path.starts_with(dir))
    }
}

impl Encode for Quirks {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.0.len() as u64);
        for (dir, quirks) in &self.0 {
            let modes: Vec<(Name, Bytes)> = quirks.modes.clone().into_iter().collect();
            out.bytes(dir.as_bytes()).put(&modes).put(&quirks.order);
        }
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let mut dirs = BTreeMap::new();
        for _ in 0..input.uint()? {
            let dir = TreePath::parse(input.bytes()?)?;
            let modes = input.get::<Vec<(Name, Bytes)>>()?.into_iter().collect();
            dirs.insert(dir, DirQuirks { modes, order: input.get()? });
        }
        Ok(Self(dirs))
    }
}
