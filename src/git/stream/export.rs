//! Exporting history as a stream.
//!
//! Trees are rendered although a stream has none: that writes the blobs, and gives each commit the
//! id that `git fast-import` will give it, so that the user can be told of those that change.

use std::io::Write;

use super::writer::{StreamWriter, delete_line};
use crate::error::{Context, Result};
use crate::git::export::ids::{ExportReport, ExportedIds};
use crate::git::export::plan::{ExportPlan, ExportRef, PlannedRevision};
use crate::git::format::mode::GitMode;
use crate::git::format::object::GitKind;
use crate::git::format::tree::is_dot_git;
use crate::git::mapping::anomalies::TreeAnomalies;
use crate::git::mapping::commit::{parents_with_repeats, to_git_commit};
use crate::git::mapping::render::GitRenderer;
use crate::history::{History, RefName, Revision, diff_trees};
use crate::object::{Entry, Id, TreePath};
use crate::progress::{Progress, Unit};

/// Ends the output of an export that has failed, since Fossil does not wait for `done`. It is no command.
pub(crate) const FAILURE_MARK: &[u8] = b"\nrevfs export failed here\n";

/// What becomes of a commit's declared encoding. Fossil refuses a stream that has one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encodings {
    Keep,
    Drop,
}

/// Writes every branch and tag to `out`.
pub(crate) fn export_stream(
    history: &History,
    current: &RefName,
    encodings: Encodings,
    out: &mut dyn Write,
    progress: &dyn Progress,
) -> Result<ExportReport> {
    let plan = ExportPlan::new(history, current, progress)?;
    // Git refuses the stream unless `done` ends it.
    writeln!(out, "feature done")?;
    let renderer = GitRenderer::new(StreamWriter::new(out, progress), progress);
    let mut export = StreamExport { history, encodings, renderer, ids: ExportedIds::default() };
    progress.stage("Exporting commits", Unit::Items, Some(plan.revisions.len() as u64));
    for PlannedRevision { revision, ref_index } in &plan.revisions {
        let ref_name = &plan.refs[*ref_index].name;
        export
            .write_commit(revision, ref_name)
            .context(|| format!("revision {}", revision.number))?;
        progress.advance(1)?;
    }
    for tip in &plan.refs {
        export.write_ref(tip)?;
    }
    export.renderer.sink.finish()?;
    export.renderer.losses.warn(progress);
    let cause = "a stream leaves out signatures, encodings (but see --keep-encodings), malformed \
                 objects and the edges of shallow clones, all of which `export --git` keeps";
    Ok(export.ids.into_report(cause, progress))
}

struct StreamExport<'a> {
    history: &'a History,
    encodings: Encodings,
    renderer: GitRenderer<'a, StreamWriter<'a>>,
    ids: ExportedIds,
}

impl StreamExport<'_> {
    fn write_commit(&mut self, revision: &Revision, ref_name: &str) -> Result<()> {
        let commit = self.history.commit(revision)?;
        let parents = self.ids.of_parents(revision)?;
        // `git fast-import` writes only canonical trees.
        let canonical = TreeAnomalies::default();
        let tree = self.renderer.root(&*self.history.store, commit.tree, &canonical)?;
        let file_commands = self.file_commands(revision, commit.root())?;
        let parents = parents_with_repeats(&commit, parents)?;
        let mut git = to_git_commit(&commit, tree, parents).sanitized();
        if self.encodings == Encodings::Drop {
            git = git.without_encoding();
        }
        self.ids.add_commit(revision.number, &commit, &git.body());
        let id = self.ids.of(revision.number)?;
        self.renderer.sink.write_commit(ref_name, id, git, &file_commands)
    }

    /// The lines that make `root` out of the tree of the revision's first parent.
    fn file_commands(&mut self, revision: &Revision, root: Entry) -> Result<Vec<u8>> {
        let history = self.history;
        let parent_root = match revision.parents.first() {
            Some(parent) => Some(history.root(&history.revision(*parent)?)?),
            None => None,
        };
        let mut deletions = Vec::new();
        let mut modifications = Vec::new();
        diff_trees(&*history.store, &TreePath::root(), parent_root, Some(root), &mut |change| {
            let path = &change.path;
            if path.names().next_back().is_some_and(|name| is_dot_git(&name)) {
                // Nothing below it is visited either.
                return Ok(false);
            }
            let old = self.mode_and_id(change.old.as_ref(), path)?;
            let new = self.mode_and_id(change.new.as_ref(), path)?;
            if new != old {
                match new {
                    Some((mode, id)) => {
                        modifications.extend(self.renderer.sink.modify_line(mode, id, path));
                    }
                    None => deletions.extend(delete_line(path)),
                }
            }
            Ok(true)
        })?;
        // Deletions come first, so that a file is gone before a directory takes its name.
        Ok([deletions, modifications].concat())
    }

    /// What Git has for an entry. `None` for a directory, a special file or no entry.
    fn mode_and_id(
        &mut self,
        entry: Option<&Entry>,
        path: &TreePath,
    ) -> Result<Option<(GitMode, Id)>> {
        let Some(entry) = entry else { return Ok(None) };
        let id = self.renderer.leaf(&*self.history.store, entry, path)?;
        Ok(GitMode::of(entry).zip(id))
    }

    fn write_ref(&mut self, tip: &ExportRef) -> Result<()> {
        let commit = self.ids.of(tip.target)?;
        match tip.retargeted_tag(commit)? {
            Some(tag) => {
                self.ids.add_ref(tip, Some(&tag.body(GitKind::Commit)));
                self.renderer.sink.write_tag(tag)
            }
            None => {
                self.ids.add_ref(tip, None);
                self.renderer.sink.write_reset(&tip.name, commit)
            }
        }
    }
}
