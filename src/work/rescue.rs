//! Keeping the user's edits safe while a command changes `work/` under them.

use super::ignore::IgnoreRules;
use super::node::NodeId;
use super::tree::Tree;
use super::{BranchLock, CommitNote};
use crate::error::{ErrorKind, Result};
use crate::history::{RevNo, Transaction};
use crate::object::{Entry, Kind, TreePath};
use crate::progress::Progress;
use crate::store::Durability;
use crate::work::snapshot::{ignore_rules, snapshot, write_commit};

/// How often a step is tried when a writer keeps getting in its way.
const ATTEMPTS: usize = 4;

/// Commits the edits that are in a command's way, and remembers where they went.
pub(crate) struct Rescue<'a> {
    note: CommitNote,
    pub(super) progress: &'a dyn Progress,
    pub saved: Vec<RevNo>,
}

impl<'a> Rescue<'a> {
    pub fn new(note: CommitNote, progress: &'a dyn Progress) -> Self {
        Self { note, progress, saved: Vec::new() }
    }

    /// Commits any pending edits on the branch.
    pub fn commit(&mut self, lock: &BranchLock) -> Result<()> {
        let snapshot = snapshot(lock, &self.note, self.progress)?;
        self.saved.extend(snapshot.head.filter(|_| snapshot.is_new).map(|head| head.number));
        Ok(())
    }

    /// Makes a staged root a revision on no branch: a half-resolved merge must not become the head.
    pub(super) fn set_aside(&mut self, lock: &BranchLock, root: &Entry) -> Result<()> {
        let writer = lock.work.store().writer();
        let (id, events) = write_commit(lock, &writer, &self.note, root)?;
        writer.flush()?;
        let mut transaction = Transaction::begin(&lock.work.history)?;
        let revision = transaction.add_indexed(id, Some(events))?;
        transaction.commit(Durability::PowerLoss).map(|()| self.saved.push(revision.number))
    }

    /// Runs a step that replaces what `work/` shows, again if newer edits were in its way.
    pub(super) fn guard<T>(
        &mut self,
        lock: &BranchLock,
        mut step: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let (rules, mut attempt) = (ignore_rules(lock)?, 1);
        let (value, writers) = loop {
            let writers = lock.work.files_being_written();
            match step(self) {
                Err(error) if error.kind() == ErrorKind::PendingEdits && attempt < ATTEMPTS => {}
                outcome => break (outcome?, writers),
            }
            attempt += 1;
        };
        let open = lock.work.open_for_writing();
        for (node, path) in writers {
            if open.contains(&node) && lock.work.path(node).is_none() {
                self.progress.warn(&format!(
                    "{path} was open for writing and has been replaced; what is written to it \
                     before it is opened again will be lost"
                ));
            }
        }
        // Rules that cannot be read let no snapshot through, so they expose nothing.
        if let Ok(new_rules) = ignore_rules(lock) {
            let exposed = lock.work.state.lock().tree.no_longer_ignored([&rules, &new_rules]);
            self.warn_of_exposed(&exposed);
        }
        Ok(value)
    }

    fn warn_of_exposed(&self, paths: &[TreePath]) {
        let [first, rest @ ..] = paths else { return };
        let more =
            if rest.is_empty() { String::new() } else { format!(" (and {} more)", rest.len()) };
        self.progress.warn(&format!(
            "{first}{more} is no longer ignored, and the next snapshot will commit it"
        ));
    }
}

impl Tree {
    /// The topmost pending paths that the old rules ignore and the new ones do not.
    fn no_longer_ignored(&self, [old, new]: [&IgnoreRules; 2]) -> Vec<TreePath> {
        let mut exposed = Vec::new();
        let mut dirs = Vec::from_iter((!old.is_empty()).then(|| (NodeId::ROOT, TreePath::root())));
        while let Some((dir, path)) = dirs.pop() {
            for (name, edit) in self.dir(dir).iter().flat_map(|dir| &dir.edits) {
                let Some(child) = *edit else { continue };
                let is_dir = self.stat(child).is_ok_and(|stat| stat.kind == Kind::Dir);
                let path = path.join(name);
                match [old, new].map(|rules| rules.ignores(&path, is_dir)) {
                    [true, false] => exposed.push(path),
                    [false, false] if is_dir => dirs.push((child, path)),
                    _ => {}
                }
            }
        }
        exposed
    }
}
