//! Giving a name back to a file that is written to after an update has replaced it.
//!
//! A fast mount hears of no `open`, so it can neither stop such a writer nor be sure to have seen it.

use super::name_change::NameChange;
use crate::error::Result;
use crate::object::{Kind, Name, Time};
use crate::work::layer::{Stale, Work};
use crate::work::state::LayerState;
use crate::work::tree::node::NodeId;

/// What the file's new name ends in, unless that is taken.
pub(in crate::work) const REVIVED_SUFFIX: &str = ".replaced";

/// Does nothing to a file that has a name, or that a program has deleted.
pub(super) fn revive_if_replaced(work: &Work, state: &mut LayerState, id: NodeId) -> Result<()> {
    if !state.tree.is_replaced(id)? {
        return Ok(());
    }
    // A daemon that has taken over does not know the path.
    let former = state.tree.former_paths.get(&id).and_then(|path| path.split_last());
    let (above, stem) = former.unwrap_or((Default::default(), Name::new("file")?));
    let mut dir = NodeId::ROOT;
    for name in above.names() {
        match state.tree.child(work.store(), dir, &name)? {
            Some(child) if state.tree.is_live_dir(child) => dir = child,
            _ => break,
        }
    }
    let mut attempt = 1;
    while state.tree.child(work.store(), dir, &name_for(&stem, attempt)?)?.is_some() {
        attempt += 1;
    }
    let name = name_for(&stem, attempt)?;
    work.prepare(state, &[dir])?;
    state.change(NameChange::added(dir, &name, id, Kind::File).ops(Time::now()).into())?;
    let path = state.tree.path(id).unwrap_or_default();
    tracing::warn!("a file was written to after it had been replaced, and is now work/{path}");
    let stale = [Stale::Name(dir, name), Stale::Directory(dir), Stale::Attributes(id)];
    for watcher in work.watchers() {
        watcher.invalidate_soon(&stale);
    }
    Ok(())
}

fn name_for(stem: &Name, attempt: u32) -> Result<Name> {
    let number = if attempt == 1 { String::new() } else { format!("-{attempt}") };
    let suffix = format!("{REVIVED_SUFFIX}{number}");
    let stem = stem.as_bytes();
    let mut len = stem.len().min(Name::MAX - suffix.len());
    if let Ok(text) = str::from_utf8(stem) {
        len = text.floor_char_boundary(len);
    }
    Name::new([&stem[..len], suffix.as_bytes()].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_name_is_cut_between_two_characters() {
        let name = name_for(&Name::new("é".repeat(127)).unwrap(), 10).unwrap();
        assert_eq!(name.as_bytes(), ("é".repeat(121) + ".replaced-10").as_bytes());
    }
}
