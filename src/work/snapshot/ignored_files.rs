//! Ignored files stay out of commits and stay in `work/`, by staying pending for good.

use bytes::Bytes;

use super::ignore_rules::IgnoreRules;
use crate::error::Result;
use crate::history::diff_trees;
use crate::object::{Content, Entry, Kind, Name, Source, TreePath};
use crate::text::MAX_TYPED_FILE;
use crate::work::layer::Work;
use crate::work::ops;
use crate::work::tree::node::NodeId;
use crate::work::tree::nodes::Tree;

/// The rules that `work/` shows now, whether they are committed or not.
pub(in crate::work) fn read_ignore_rules(work: &Work) -> Result<IgnoreRules> {
    let name = Name::new(IgnoreRules::FILE)?;
    let Some((id, stat)) = ops::lookup(work, NodeId::ROOT, &name)? else {
        return IgnoreRules::parse(&[]);
    };
    // One byte more than is allowed, so that a file which is too long is refused and not cut.
    let bytes = match stat.kind {
        Kind::File => ops::read(work, id, 0, MAX_TYPED_FILE + 1),
        _ => Ok(Bytes::new()),
    };
    work.release(id, 1);
    IgnoreRules::parse(&bytes?)
}

/// Makes pending whatever is ignored and came into `root` from a base, through a new rule or a
/// moved directory. The next capture then leaves it out. Says whether there was anything.
pub(super) fn adopt_ignored(
    work: &Work,
    source: &dyn Source,
    root: &Entry,
    rules: &IgnoreRules,
) -> Result<bool> {
    if rules.is_empty() {
        return Ok(false);
    }
    let paths = ignored_paths(source, work.committed(), root, rules)?;
    for path in &paths {
        let state = &mut *work.state.lock();
        // A writer may have taken it away since the freeze.
        if let Some(node) = state.tree.find(work.store(), path)? {
            work.adopt_unlogged(state, node)?;
        }
    }
    Ok(!paths.is_empty())
}

/// The topmost paths in `root` that `rules` ignore.
fn ignored_paths(
    source: &dyn Source,
    committed: Entry,
    root: &Entry,
    rules: &IgnoreRules,
) -> Result<Vec<TreePath>> {
    // Under the rules of the head, only what differs from the head is looked at. New rules need a
    // walk of the whole tree.
    let has_same_rules = rules_file(source, &committed)? == rules_file(source, root)?;
    let already_checked = has_same_rules.then_some(committed);
    let mut paths = Vec::new();
    diff_trees(source, &TreePath::root(), already_checked, Some(root.clone()), &mut |change| {
        let Some(new) = &change.new else { return Ok(false) };
        let is_ignored = rules.ignores(&change.path, new.content.kind() == Kind::Dir);
        if is_ignored {
            paths.push(change.path.clone());
        }
        let descends = !is_ignored;
        Ok(descends)
    })?;
    Ok(paths)
}

fn rules_file(source: &dyn Source, root: &Entry) -> Result<Option<Content>> {
    let entry = root.find(source, &TreePath::parse(IgnoreRules::FILE)?)?;
    Ok(entry.map(|entry| entry.content))
}

/// The topmost pending paths that the old rules ignore and the new ones do not.
pub(in crate::work) fn no_longer_ignored(
    tree: &Tree,
    old_rules: &IgnoreRules,
    new_rules: &IgnoreRules,
) -> Vec<TreePath> {
    let mut exposed = Vec::new();
    if old_rules.is_empty() {
        return exposed;
    }
    let mut dirs = vec![(NodeId::ROOT, TreePath::root())];
    while let Some((id, dir_path)) = dirs.pop() {
        // Neither this nor `stat` below can fail for a node that an edit leads to.
        let Ok(dir) = tree.dir(id) else { continue };
        for (name, edit) in &dir.edits {
            let Some(child) = *edit else { continue };
            let is_dir = tree.stat(child).is_ok_and(|stat| stat.kind == Kind::Dir);
            let path = dir_path.join(name);
            if new_rules.ignores(&path, is_dir) {
                continue;
            }
            if old_rules.ignores(&path, is_dir) {
                exposed.push(path);
            } else if is_dir {
                dirs.push((child, path));
            }
        }
    }
    exposed
}
