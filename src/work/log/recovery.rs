//! Rebuilding a layer from its checkpoint and its log, after a clean close or a crash alike.

use super::append::{Log, LogStart};
use super::checkpoint::{Checkpoint, read_checkpoint};
use super::files::{DamagedLog, LogId};
use super::limits::CleaningLimits;
use super::op::Op;
use super::replay::replay;
use super::witness::Progressed;
use crate::error::{Error, ErrorKind, Result};
use crate::history::{History, RefName};
use crate::object::{Content, DirId, DirRef, Entry, Id, Time};
use crate::store::{Claim, Incident, Store};
use crate::work::held_stores::HeldStores;
use crate::work::state::{Condition, LayerState};
use crate::work::tree::apply::apply;
use crate::work::tree::identity::{Family, Identities};
use crate::work::tree::nodes::Tree;
use crate::work::tree::receipts::Receipts;

/// The mode of the root of a branch that has no commit.
const NEW_ROOT_MODE: u16 = 0o755;

/// What may have happened since the layer was last open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::work) enum Interruption {
    /// Anything, up to a power cut.
    Unknown,
    /// Its process has ended, and its mounts carry on. So no write has been lost.
    Takeover,
}

/// The state of a branch's layer as it was left, or as unreadable. Nothing is written.
pub(in crate::work) fn recover(
    history: &History,
    branch: &RefName,
    after: Interruption,
) -> Result<LayerState> {
    let error = match try_recover(history, branch, after) {
        Ok(state) => return Ok(state),
        Err(error) => error.during(format!("cannot read work/ of {branch}")),
    };
    if error.kind() != ErrorKind::Damage {
        return Err(error);
    }
    // No object has this id, so whatever looks into `work/` fails, and never finds it empty.
    let nowhere = DirRef { id: DirId(Id([0; 20])), entries: 1, ..DirRef::empty() };
    let store = &history.store;
    let identities = Identities::new(store, None)?;
    let mut state = without_edits(store, branch, root_of(nowhere), new_log(store)?, identities);
    state.condition = Condition::Unreadable(error);
    Ok(state)
}

fn try_recover(history: &History, branch: &RefName, after: Interruption) -> Result<LayerState> {
    let store = &*history.store;
    let committed = match history.head(branch)? {
        Some(head) => history.root(&head)?,
        None => root_of(DirRef::empty()),
    };
    let identities = Identities::new(&history.store, Family::of(store, branch)?)?;
    let Some(checkpoint) = read_checkpoint(store, branch)? else {
        return Ok(without_edits(store, branch, committed, new_log(store)?, identities));
    };
    let log = Log::open(store, checkpoint.log_start)?;
    resume(store, without_edits(store, branch, committed, log, identities), checkpoint, after)
}

fn root_of(dir: DirRef) -> Entry {
    Entry::new(Content::Dir(dir), NEW_ROOT_MODE, Time::from_secs(0))
}

/// With a new id, nothing that an earlier log left behind can be taken for this one's.
fn new_log(store: &Store) -> Result<Log> {
    let id = LogId(getrandom::u64().map_err(Error::failed)?);
    Log::open(store, LogStart { id, segment: 0, sequence: 0 })
}

fn without_edits(
    store: &Store,
    branch: &RefName,
    committed: Entry,
    log: Log,
    identities: Identities,
) -> LayerState {
    LayerState {
        branch: branch.clone(),
        tree: Tree::new(&committed, identities),
        staged: committed.clone(),
        committed,
        merging: None,
        checkpointed: None,
        spill: None,
        cleaning: CleaningLimits::after_checkpoint(&log, 0),
        log,
        held_stores: HeldStores::default(),
        incidents: Vec::new(),
        damaged_log: None,
        is_touched: false,
        condition: Condition::Usable,
        claim: Claim::new(store.room()),
        ops_bytes: 0,
    }
}

fn resume(
    store: &Store,
    mut state: LayerState,
    checkpoint: Checkpoint,
    after: Interruption,
) -> Result<LayerState> {
    let start = checkpoint.log_start;
    let saved_bytes = checkpoint.encoded_ops.len() as u64;
    let saved_ops = Op::decode_all(checkpoint.encoded_ops, &state.log)?;
    let witnessed = Progressed::read(store.dir(), start.id);
    let replayed = replay(&mut state.log, start.segment, witnessed, after)?;
    state.staged = checkpoint.staged;
    state.merging = checkpoint.merging;
    state.spill = checkpoint.spill;
    // No node is freed on the way: a file that was unlinked while open may be written to later.
    for op in saved_ops.into_iter().chain(replayed.ops) {
        apply(&mut state.tree, op)?;
    }
    if after == Interruption::Unknown {
        // Such files are nobody's now, and no request comes again.
        state.tree.reap_all();
        state.tree.receipts = Receipts::default();
    }
    state.reset_claim(saved_bytes + replayed.ops_bytes);

    if replayed.has_lost_some {
        state.damaged_log = DamagedLog::of(&state.log, start.segment);
        state.incidents.push(Incident::new(describe_loss(&state)));
        state.log.skip_past(witnessed);
    } else if after == Interruption::Takeover
        || state.log.segments.range(start.segment..).next().is_none()
    {
        // After a power cut there may be records behind the end of a replay, with the sequence numbers
        // that new records will get. So unless the log is empty, the first change writes a
        // checkpoint, which puts them before the start of any later replay.
        state.checkpointed = Some(start.sequence);
    }
    Ok(state)
}

fn describe_loss(state: &LayerState) -> String {
    let branch = &state.branch;
    match &state.damaged_log {
        Some(damaged) => format!(
            "the log of pending edits is damaged at record {}; edits made after it are lost from \
             work/ of {branch}, and the log is kept in {}",
            state.log.sequence, damaged.folder
        ),
        None => format!(
            "the log of pending edits is missing from {}; the newest edits are lost from work/ of \
             {branch}",
            state.log.id.folder()
        ),
    }
}
