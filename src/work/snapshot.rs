//! Snapshots: storing the pending edits, and committing them.

use bytes::Bytes;

use super::BranchLock;
use super::capture::{Captured, Frozen};
use super::ignore::IgnoreRules;
use super::node::NodeId;
use crate::error::{Error, ErrorKind, Result};
use crate::history::{PathEvents, RefName, Revision, Tag, Transaction, check_new_name, diff_trees};
use crate::object::{
    Author, Commit, CommitId, Entry, Header, Kind, Name, Sink, Time, TreePath, malformed,
};
use crate::progress::Progress;
use crate::store::{Durability, Writer};
use crate::text::MAX_TYPED_FILE;
use crate::work::ops;

/// Past this much new data, it is made durable before the layer is locked to publish it.
const EARLY_SYNC_BYTES: u64 = 1 << 20;
/// A directory that is moved during a capture can bring in more ignored files. One that never stops
/// moving gets them committed, and does not hold up the snapshot for ever.
const MAX_RECAPTURES: usize = 16;

/// All that a commit says besides its tree and its first parent.
#[derive(Clone, Default)]
pub(crate) struct CommitNote {
    pub author: Author,
    pub message: Bytes,
    /// The moment of the snapshot if `None`.
    pub time: Option<Time>,
    pub utc_offset: i32,
    pub other_parents: Vec<CommitId>,
    pub headers: Vec<Header>,
    /// Commit even if the tree is that of the head.
    pub allow_empty: bool,
    /// Set if the user asked for this very commit. No other may conclude a merge.
    pub is_deliberate: bool,
    /// A new tag for the resulting revision.
    pub tag: Option<RefName>,
}

impl CommitNote {
    /// The commit of `root` on top of `head`.
    pub fn commit(&self, root: &Entry, head: Option<&Revision>) -> Result<Commit> {
        Ok(Commit {
            tree: root.as_dir().ok_or_else(|| malformed("a root that is not a directory"))?,
            root_attrs: root.attrs.clone(),
            parents: head.iter().map(|head| head.id).chain(self.other_parents.clone()).collect(),
            author: self.author.clone(),
            time: self.time.unwrap_or_else(Time::now),
            utc_offset: self.utc_offset,
            message: self.message.clone(),
            headers: self.headers.clone(),
        })
    }

    /// Points the note's tag, if it has one, at `target`.
    pub fn set_tag(&self, transaction: &mut Transaction, target: Option<&Revision>) -> Result<()> {
        let (Some(name), Some(target)) = (&self.tag, target) else { return Ok(()) };
        transaction.set_tag(name, &Tag { target: target.number, annotations: Vec::new() })
    }
}

pub(crate) struct Snapshot {
    /// The branch's newest revision, if it has one.
    pub head: Option<Revision>,
    /// Whether this snapshot added it.
    pub is_new: bool,
}

/// Commits the edits made so far, if they change anything. Writers carry on while they are hashed.
///
/// During a merge the commit concludes it. If it may not, the edits are only made durable, and
/// this fails with [`ErrorKind::Conflicts`].
pub(crate) fn snapshot(
    lock: &BranchLock,
    note: &CommitNote,
    progress: &dyn Progress,
) -> Result<Snapshot> {
    let (work, head) = (lock.work, lock.head()?);
    note.tag.iter().try_for_each(|tag| check_new_name(&work.history, tag))?;
    let writer = work.store().writer();
    let captured = capture(lock, &writer, progress)?;
    let root = captured.root.clone();
    let conclusion = work.merging().map(|merging| merging.conclusion(&work.history, note, &root));
    let note = match &conclusion {
        None => note,
        Some(Ok(note)) => note,
        Some(Err(refusal)) => {
            publish(lock, &writer, captured, None, |_| Ok(()))?;
            return Err(refusal.clone());
        }
    };
    if root == work.committed() && !note.allow_empty {
        publish(lock, &writer, captured, None, |transaction| {
            note.set_tag(transaction, head.as_ref())
        })?;
        return Ok(Snapshot { head, is_new: false });
    }
    let ((id, events), branch) = (write_commit(lock, &writer, note, &root)?, work.branch());
    let revision = publish(lock, &writer, captured, Some(root), |transaction| {
        let revision = transaction.add_indexed(id, Some(events))?;
        transaction.set_head(&branch, revision.number)?;
        note.set_tag(transaction, Some(&revision)).map(|()| revision)
    })?;
    Ok(Snapshot { head: Some(revision), is_new: true })
}

/// Stores the commit of `root` on top of the head, and works out its path events while no
/// writer has to wait.
pub(super) fn write_commit(
    lock: &BranchLock,
    sink: &dyn Sink,
    note: &CommitNote,
    root: &Entry,
) -> Result<(CommitId, PathEvents)> {
    let commit = note.commit(root, lock.head()?.as_ref())?;
    let parents = commit.parents.iter().map(|parent| Ok(sink.commit(*parent)?.root()));
    let events = PathEvents::new(sink, &parents.collect::<Result<Vec<_>>>()?, root)?;
    Ok((sink.put_commit(&commit)?, events))
}

/// The root that a snapshot would commit now. Its objects go to `sink`, and nothing changes.
pub(crate) fn preview(
    lock: &BranchLock,
    sink: &dyn Sink,
    progress: &dyn Progress,
) -> Result<Entry> {
    capture(lock, sink, progress).map(|captured| captured.root)
}

/// Stores the edits without committing them, and returns the root that they make.
pub(crate) fn stage(lock: &BranchLock, progress: &dyn Progress) -> Result<Entry> {
    let writer = lock.work.store().writer();
    let captured = capture(lock, &writer, progress)?;
    let root = captured.root.clone();
    publish(lock, &writer, captured, None, |_| Ok(root))
}

/// As `stage`, with the ignored files in the root too. The next capture takes them out again.
pub(super) fn stage_everything(lock: &BranchLock, progress: &dyn Progress) -> Result<Entry> {
    let writer = lock.work.store().writer();
    let captured = freeze(lock).capture(&writer, &IgnoreRules::parse(&[])?, progress)?;
    let root = captured.root.clone();
    publish(lock, &writer, captured, None, |_| Ok(root))
}

/// Fails with [`ErrorKind::PendingEdits`] unless a snapshot would have nothing to commit.
pub(crate) fn require_no_edits(lock: &BranchLock, progress: &dyn Progress) -> Result<()> {
    lock.require_no_merge(ErrorKind::PendingEdits)?;
    if stage(lock, progress)? == lock.work.committed() {
        return Ok(());
    }
    let message = format!("the branch {} has pending edits", lock.work.branch());
    Err(Error::new(ErrorKind::PendingEdits, message).with_hint("commit them with `revfs snapshot`"))
}

/// Freezes the layer and stores it in `sink`, less the paths that are ignored.
fn capture(lock: &BranchLock, sink: &dyn Sink, progress: &dyn Progress) -> Result<Captured> {
    let work = lock.work;
    work.watchers().iter().try_for_each(|watcher| watcher.flush_mappings())?;
    let rules = ignore_rules(lock)?;
    let mut captured = freeze(lock).capture(sink, &rules, progress)?;
    for _ in 0..MAX_RECAPTURES {
        if !adopt_ignored(lock, sink, &captured.root, &rules)? {
            break;
        }
        captured = freeze(lock).capture(sink, &rules, progress)?;
    }
    Ok(captured)
}

fn freeze(lock: &BranchLock) -> Frozen {
    let mut state = lock.work.state.lock();
    // Later data goes to a segment of its own, so the frozen data need never be synced.
    state.log.cut();
    state.tree.freeze()
}

pub(super) fn ignore_rules(lock: &BranchLock) -> Result<IgnoreRules> {
    let Some((id, stat)) = ops::lookup(lock.work, NodeId::ROOT, &Name::new(IgnoreRules::FILE)?)?
    else {
        return IgnoreRules::parse(&[]);
    };
    let is_file = stat.kind == Kind::File;
    let file =
        if is_file { ops::read(lock.work, id, 0, MAX_TYPED_FILE + 1) } else { Ok(Bytes::new()) };
    lock.work.release(id, 1);
    IgnoreRules::parse(&file?)
}

/// Makes pending whatever is ignored and came into `root` from a base, through a new rule or a
/// moved directory, so that it stays in `work/`. Says whether there was anything.
fn adopt_ignored(
    lock: &BranchLock,
    sink: &dyn Sink,
    root: &Entry,
    rules: &IgnoreRules,
) -> Result<bool> {
    if rules.is_empty() {
        return Ok(false);
    }
    let (work, rules_file) = (lock.work, TreePath::parse(IgnoreRules::FILE)?);
    let rules_in = |root: &Entry| Ok::<_, Error>(root.find(sink, &rules_file)?.map(|e| e.content));
    let committed = work.committed();
    let checked = (rules_in(&committed)? == rules_in(root)?).then_some(committed);
    let mut paths = Vec::new();
    diff_trees(sink, &TreePath::root(), checked, Some(root.clone()), &mut |change| {
        let Some(new) = &change.new else { return Ok(false) };
        let is_ignored = rules.ignores(&change.path, new.content.kind() == Kind::Dir);
        paths.extend(is_ignored.then(|| change.path.clone()));
        Ok(!is_ignored)
    })?;
    for path in &paths {
        let state = &mut *work.state.lock();
        let mut node = Some(NodeId::ROOT);
        for name in path.names() {
            let dir = node.filter(|dir| state.tree.dir(*dir).is_ok());
            node = dir.map_or(Ok(None), |dir| state.tree.child(work.store(), dir, &name))?;
        }
        work.prepare(state, node.as_slice())?;
    }
    Ok(!paths.is_empty())
}

/// Retires the captured edits in one durable step with whatever `record` does to history.
/// `committed` is the root of the branch's new head, if it gets one.
fn publish<T>(
    lock: &BranchLock,
    writer: &Writer,
    captured: Captured,
    committed: Option<Entry>,
    record: impl FnOnce(&mut Transaction) -> Result<T>,
) -> Result<T> {
    let work = lock.work;
    writer.flush()?;
    sync_ahead(lock, &captured)?;
    let mut state = work.state.lock();
    let mut transaction = Transaction::begin(&work.history)?;
    let value = record(&mut transaction)?;
    if committed.is_none() && state.is_idle(&captured) {
        drop(state);
        return transaction.commit_if_any(Durability::PowerLoss).map(|()| value);
    }
    state.staged = captured.root.clone();
    state.tree.retire(captured);
    let concluded = state.merging.take_if(|_| committed.is_some());
    let unused_segments = state.checkpoint(transaction).inspect_err(|_| {
        state.merging = state.merging.take().or(concluded);
    })?;
    state.committed = committed.unwrap_or_else(|| state.committed.clone());
    drop(state);
    drop(unused_segments);
    Ok(value)
}

/// Does the bulk of the syncing that publishing needs, before writers are locked out.
fn sync_ahead(lock: &BranchLock, captured: &Captured) -> Result<()> {
    if captured.frozen.written() > EARLY_SYNC_BYTES {
        lock.work.store().sync()?;
    }
    if !captured.ignored.is_empty() {
        return lock.work.sync();
    }
    let newer = lock.work.state.lock().log.since_cut();
    newer.iter().try_for_each(|segment| segment.sync())
}
