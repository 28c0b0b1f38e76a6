//! Merging two trees name by name, at a cost that follows what their side changed.

use std::collections::BTreeMap;

use super::conflict::{Conflict, ConflictKind, OnConflict};
use super::file::{Dispute, FileMerger, NameOutcome, Versions};
use super::metadata::merge_metadata;
use super::moves::align_moves;
use super::three_way::Side;
use crate::error::{Context, Result};
use crate::history::tree::diff::{dir_or_empty, is_dir};
use crate::history::tree::links::recount_links;
use crate::object::{Content, DirRef, Entry, Name, Sink, Time, TreePath, malformed, with_stack};
use crate::progress::{Progress, Unit};

pub(crate) struct MergedTree {
    pub root: Entry,
    /// In the order of their paths.
    pub conflicts: Vec<Conflict>,
}

/// Merges the roots `[ours, theirs]`. If they disagree about the root's own metadata, ours stays.
pub(crate) fn merge_trees(
    sink: &dyn Sink,
    base: Option<&Entry>,
    [ours, theirs]: [&Entry; 2],
    on_conflict: OnConflict,
    progress: &dyn Progress,
) -> Result<MergedTree> {
    progress.stage("Merging", Unit::Items, None);
    let by_name = TreeMerger::new(sink, on_conflict, progress).merge_roots(base, ours, theirs)?;
    // By name, a file that one side moved and the other edited is a conflict. Finding moves costs
    // all that both sides changed, so it waits until there is one.
    if !by_name.conflicts.is_empty()
        && !matches!(on_conflict, OnConflict::TakeOurs)
        && let Some(base) = base
        && let Some(aligned) = align_moves(sink, base, ours, theirs, progress)?
    {
        let merger = TreeMerger::new(sink, on_conflict, progress);
        return merger.merge_roots(Some(&aligned.base), &aligned.ours, &aligned.theirs);
    }
    Ok(by_name)
}

/// One merge by name.
struct TreeMerger<'a> {
    sink: &'a dyn Sink,
    on_conflict: OnConflict<'a>,
    progress: &'a dyn Progress,
    /// The mtime of all that is new to both sides.
    now: Time,
    conflicts: Vec<Conflict>,
}

/// One directory that is being merged.
struct DirMerge<'a> {
    path: &'a TreePath,
    ours: DirRef,
    theirs: DirRef,
    /// What has to be done to `ours`.
    edits: BTreeMap<Name, Option<Entry>>,
}

impl<'a> TreeMerger<'a> {
    fn new(sink: &'a dyn Sink, on_conflict: OnConflict<'a>, progress: &'a dyn Progress) -> Self {
        Self { sink, on_conflict, progress, now: Time::now(), conflicts: Vec::new() }
    }

    fn merge_roots(
        mut self,
        base: Option<&Entry>,
        ours: &Entry,
        theirs: &Entry,
    ) -> Result<MergedTree> {
        let roots = Versions {
            base: base.cloned(),
            ours: Some(ours.clone()),
            theirs: Some(theirs.clone()),
        };
        // A dispute about the root is passed over, since there is no place beside it for a copy.
        let root = self.merge_dirs(&TreePath::root(), &roots)?.entry;
        let root = root.ok_or_else(|| malformed("a root that is not a directory"))?;
        self.conflicts.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(MergedTree { root: recount_links(self.sink, ours, &root)?, conflicts: self.conflicts })
    }

    /// A directory and a file of one name are merged apart, and clash only if both are left.
    fn merge_name(&mut self, path: &TreePath, versions: &Versions) -> Result<NameOutcome> {
        self.progress.advance(1)?;
        let dirs = versions.only(|entry| entry.as_dir().is_some());
        let as_dir = with_stack(|| self.merge_dirs(path, &dirs))?;
        let files = versions.only(|entry| entry.as_dir().is_none());
        let merger = FileMerger { sink: self.sink, on_conflict: self.on_conflict, now: self.now };
        let as_file = merger.merge(&files).context(|| format!("cannot merge {path}"))?;
        Ok(match (&as_dir.entry, &as_file.entry) {
            (Some(dir), Some(file)) => {
                let side_of_file = if is_dir(&versions.ours) { Side::Theirs } else { Side::Ours };
                NameOutcome::disputed(dir, ConflictKind::Type, side_of_file, file)
            }
            (Some(_), None) => as_dir,
            (None, _) => as_file,
        })
    }

    /// Each of `dirs` is a directory, or absent.
    fn merge_dirs(&mut self, path: &TreePath, dirs: &Versions) -> Result<NameOutcome> {
        if let Some(outcome) = dirs.trivial_outcome() {
            return Ok(outcome);
        }
        let entries = self.merge_entries(path, dirs)?;
        let content = Content::Dir(entries);
        let (Some(ours), Some(theirs)) = (&dirs.ours, &dirs.theirs) else {
            // One side removed the directory. It stays only for what the other did in it.
            if entries.entries == 0 {
                return Ok(NameOutcome::agreed(None));
            }
            let kept = dirs.ours.as_ref().or(dirs.theirs.as_ref());
            return Ok(NameOutcome::agreed(kept.map(|kept| Entry { content, ..kept.clone() })));
        };
        let merged = merge_metadata(dirs.base.as_ref(), ours, theirs, content, self.now);
        if merged.is_disputed {
            // Their contents are in the merged directory, so the copy shows only their metadata.
            let empty = Entry { content: Content::Dir(DirRef::empty()), ..theirs.clone() };
            return Ok(NameOutcome::disputed(
                &merged.entry,
                ConflictKind::Metadata,
                Side::Theirs,
                &empty,
            ));
        }
        Ok(NameOutcome::agreed(Some(merged.entry)))
    }

    /// Our directory with their changes made to it. Names that they left alone are not looked at.
    fn merge_entries(&mut self, path: &TreePath, dirs: &Versions) -> Result<DirRef> {
        let mut dir = DirMerge {
            path,
            ours: dir_or_empty(&dirs.ours),
            theirs: dir_or_empty(&dirs.theirs),
            edits: BTreeMap::new(),
        };
        for step in dir_or_empty(&dirs.base).compare(dir.theirs, self.sink) {
            let (name, base, theirs) = step?;
            let ours = dir.ours.get(self.sink, name.as_bytes())?;
            self.merge_child(&mut dir, name, &Versions { base, ours, theirs })?;
        }
        if dir.edits.is_empty() {
            return Ok(dir.ours);
        }
        dir.ours.edit(self.sink, dir.edits)
    }

    /// Merges one name of `dir`, and records its edits and conflicts.
    fn merge_child(&mut self, dir: &mut DirMerge, name: Name, versions: &Versions) -> Result<()> {
        let path = dir.path.join(&name);
        let NameOutcome { mut entry, has_markers, dispute } = self.merge_name(&path, versions)?;
        if has_markers {
            self.conflicts.push(Conflict {
                path: path.clone(),
                clash: ConflictKind::Lines,
                copy: None,
            });
        }
        if let Some(Dispute { clash, side, version }) = dispute {
            let mut copy = None;
            match self.on_conflict {
                OnConflict::KeepBoth(sides) => {
                    let mut attempt = 1;
                    let mut copy_name = sides.copy_name(&name, side, attempt)?;
                    while self.is_taken(dir, &copy_name)? {
                        attempt += 1;
                        copy_name = sides.copy_name(&name, side, attempt)?;
                    }
                    copy = Some(dir.path.join(&copy_name));
                    // As a hard link, the copy would change when the user edits another name.
                    dir.edits.insert(copy_name, Some(Entry { link: None, ..version }));
                }
                // A directory's contents are merged, whatever becomes of its metadata.
                _ if version.as_dir().is_some() => {}
                OnConflict::TakeNeither => entry.clone_from(&versions.base),
                OnConflict::TakeOurs => entry.clone_from(&versions.ours),
            }
            self.conflicts.push(Conflict { path, clash, copy });
        }
        if entry != versions.ours {
            dir.edits.insert(name, entry);
        }
        Ok(())
    }

    /// Whether the merged directory may have `name`. Theirs counts, as it may be still to come.
    fn is_taken(&self, dir: &DirMerge, name: &Name) -> Result<bool> {
        let in_ours = dir.ours.get(self.sink, name.as_bytes())?.is_some();
        let in_theirs = dir.theirs.get(self.sink, name.as_bytes())?.is_some();
        Ok(in_ours || in_theirs || dir.edits.contains_key(name))
    }
}
