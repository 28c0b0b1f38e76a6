//! Ignored files stay out of commits and stay in `work/`, by staying pending for good.

use super::capture::Captured;
use super::ignore_rules::IgnoreRules;
use super::ignoring::{Ignoring, Judge};
use super::tree_reader::TreeReader;
use crate::error::Result;
use crate::history::diff_trees;
use crate::object::{Content, Entry, Kind, Source, Time, TreePath};
use crate::progress::Progress;
use crate::work::layer::Work;

/// Makes pending whatever is ignored and came into the captured root from a base, through a new rule or
/// a moved directory. The next capture then leaves it out. Says whether there was anything.
pub(super) fn adopt_ignored(
    work: &Work,
    source: &dyn Source,
    captured: &Captured,
    ignoring: &Ignoring,
) -> Result<bool> {
    if ignoring.is_empty() {
        return Ok(false);
    }
    let judge = ignoring.over(TreeReader::frozen(source, &captured.frozen)?);
    let paths = ignored_paths(source, work.committed(), &captured.root, &judge)?;
    for path in &paths {
        let state = &mut *work.state.lock();
        // A writer may have taken it away since the freeze.
        if let Some(node) = state.tree.find(work.store(), path)? {
            work.adopt_unlogged(state, node)?;
        }
    }
    Ok(!paths.is_empty())
}

/// The topmost paths in `root` that are ignored.
fn ignored_paths(
    source: &dyn Source,
    committed: Entry,
    root: &Entry,
    judge: &Judge,
) -> Result<Vec<TreePath>> {
    // Under the rules of the head, only what differs from the head is looked at. New rules need a
    // walk of the whole tree.
    let has_same_rules = rules_file(source, &committed) == rules_file(source, root);
    let already_checked = has_same_rules.then_some(committed);
    let mut paths = Vec::new();
    diff_trees(source, &TreePath::root(), already_checked, Some(root.clone()), &mut |change| {
        let Some(new) = &change.new else { return Ok(false) };
        let is_ignored = judge.ignores(&change.path, new.content.kind() == Kind::Dir)?;
        if is_ignored {
            paths.push(change.path.clone());
        }
        let descends = !is_ignored;
        Ok(descends)
    })?;
    Ok(paths)
}

/// One that cannot be found has ignored nothing, and the walk meets any damage again.
fn rules_file(source: &dyn Source, root: &Entry) -> Option<Content> {
    let path = TreePath::parse(IgnoreRules::FILE).ok()?;
    Some(TreeReader::stored(source, root).follow(&path).ok()??.base_entry().content)
}

/// Its author takes it to be keeping something out.
pub(super) fn warn_of_dangling_rules(work: &Work, progress: &dyn Progress) -> Result<()> {
    let tree = TreeReader::live(work)?;
    let path = TreePath::parse(IgnoreRules::FILE)?;
    if tree.find(&path)?.is_some()
        && tree.follow(&path)?.is_none_or(|node| node.as_file().is_none())
    {
        progress.warn(&format!("{path} leads to no file, so it ignores nothing"));
    }
    Ok(())
}

pub(in crate::work) struct IgnoredPath {
    pub path: TreePath,
    pub mtime: Time,
}

/// The topmost pending paths that are ignored.
pub(in crate::work) fn pending_ignored(work: &Work) -> Result<Vec<IgnoredPath>> {
    let ignoring = Ignoring::of(work)?;
    let mut ignored = Vec::new();
    if ignoring.is_empty() {
        return Ok(ignored);
    }
    let judge = ignoring.over(TreeReader::live(work)?);
    let mut dirs = vec![(judge.tree.root.clone(), TreePath::root())];
    while let Some((node, dir_path)) = dirs.pop() {
        for (name, edit) in node.as_dir().iter().flat_map(|dir| &dir.edits) {
            let Some(child) = edit.and_then(&judge.tree.pending) else { continue };
            let path = dir_path.join(name);
            if judge.ignores(&path, child.as_dir().is_some())? {
                ignored.push(IgnoredPath { path, mtime: child.meta.attrs.mtime });
            } else {
                dirs.push((child, path));
            }
        }
    }
    Ok(ignored)
}
