//! Making a stored tree out of another, with chosen paths replaced.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::diff_trees;
use crate::error::Result;
use crate::object::{
    Content, DirRef, Entry, Link, LinkId, Name, Sink, Source, Time, TreePath, malformed, with_stack,
};

type Graft = (Vec<Name>, Option<Entry>);

/// `root` with each path set to its entry, or removed. Only the directories above them are stored
/// anew; one that `root` lacks takes its metadata from `model`.
pub(crate) fn graft(
    sink: &dyn Sink,
    root: &Entry,
    paths: impl IntoIterator<Item = (TreePath, Option<Entry>)>,
    model: &Entry,
) -> Result<Entry> {
    let sorted: BTreeMap<_, _> =
        paths.into_iter().map(|(path, entry)| (path.names().collect(), entry)).collect();
    let grafts: Vec<Graft> = sorted.into_iter().collect();
    graft_below(sink, Some(root.clone()), Some(model.clone()), &grafts, 0)?
        .ok_or_else(|| malformed("a tree with no root"))
}

/// The first `depth` names of every graft lead to `entry`.
fn graft_below(
    sink: &dyn Sink,
    entry: Option<Entry>,
    model: Option<Entry>,
    grafts: &[Graft],
    depth: usize,
) -> Result<Option<Entry>> {
    let (entry, grafts) = match grafts {
        [(names, new), below @ ..] if names.len() == depth => (new.clone(), below),
        _ => (entry, grafts),
    };
    if grafts.is_empty() {
        return Ok(entry);
    }
    let (dir, model_dir) = (dir_of(&entry), dir_of(&model));
    let (mut edits, mut has_other_names) = (Vec::new(), false);
    for group in grafts.chunk_by(|a, b| a.0[depth] == b.0[depth]) {
        let name = &group[0].0[depth];
        let (old, model) = (dir.get(sink, name.as_bytes())?, model_dir.get(sink, name.as_bytes())?);
        let new = with_stack(|| graft_below(sink, old.clone(), model, group, depth + 1))?;
        has_other_names |= old.is_some() != new.is_some();
        edits.extend((old != new).then(|| (name.clone(), new)));
    }
    if edits.is_empty() {
        return Ok(entry);
    }
    let content = Content::Dir(dir.edit(sink, edits)?);
    let mut edited = match [entry, model].into_iter().flatten().find(|e| e.as_dir().is_some()) {
        Some(like) => Entry { content, ..like },
        None => Entry::new(content, 0o755, Time::now()),
    };
    if has_other_names {
        edited.attrs.mtime = Time::now();
    }
    Ok(Some(edited))
}

/// What an entry holds: nothing, unless it is a directory.
pub(super) fn dir_of(entry: &Option<Entry>) -> DirRef {
    entry.as_ref().and_then(Entry::as_dir).unwrap_or_else(DirRef::empty)
}

/// `root`, which was pieced together from `before` and other trees, with the right number of names
/// on each hard link that this touched.
pub(crate) fn recount_links(sink: &dyn Sink, before: &Entry, root: &Entry) -> Result<Entry> {
    let mut touched = BTreeSet::new();
    diff_trees(sink, &TreePath::root(), Some(before.clone()), Some(root.clone()), &mut |change| {
        let mut sides = change.old.iter().chain(&change.new);
        touched.extend(sides.clone().filter_map(|entry| Some(entry.link?.id)));
        Ok(sides.any(|entry| entry.links().is_some()))
    })?;

    let mut files = FxHashMap::<(LinkId, Entry), Vec<(TreePath, Link)>>::default();
    find_links(sink, &TreePath::root(), root, &touched, &mut |path, entry, link| {
        let file = Entry { link: None, ..entry.clone() };
        files.entry((link.id, file)).or_default().push((path.clone(), link));
    })?;

    let corrections = files.into_iter().flat_map(|((id, file), names)| {
        let link = (names.len() > 1).then_some(Link { id, count: names.len() as u32 });
        let wrong = names.into_iter().filter(move |(_, stored)| Some(*stored) != link);
        wrong.map(move |(path, _)| (path, Some(Entry { link, ..file.clone() })))
    });
    graft(sink, root, corrections, root)
}

/// Shows each name at or below `entry` whose link is among `ids`.
fn find_links(
    source: &dyn Source,
    path: &TreePath,
    entry: &Entry,
    ids: &BTreeSet<LinkId>,
    found: &mut dyn FnMut(&TreePath, &Entry, Link),
) -> Result<()> {
    let Some(range) = entry.links() else { return Ok(()) };
    let mut possible = ids.range(range.first..=range.last);
    let Some(first) = possible.next() else { return Ok(()) };
    let Some(dir) = entry.as_dir() else {
        entry.link.inspect(|link| found(path, entry, *link));
        return Ok(());
    };
    let mut visit = |(name, child): (Name, Entry)| {
        with_stack(|| find_links(source, &path.join(&name), &child, ids, found))
    };
    match possible.next() {
        None => dir.entries_linking(source, *first)?.into_iter().try_for_each(visit),
        Some(_) => dir.entries(source).try_for_each(|child| visit(child?)),
    }
}
