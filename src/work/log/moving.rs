//! Moving the live data out of segments, by logging it again. What `work/` shows does not change.
//!
//! It goes from the end of a segment to its start. So wherever it has to stop, all behind that
//! point can be cut off.

use std::cmp::Reverse;

use super::data::ChecksummedData;
use super::segment::{DataBlock, MAX_BLOCK_BYTES};
use crate::error::{ErrorKind, Result};
use crate::store::Purpose;
use crate::work::state::LayerState;
use crate::work::tree::extents::FileBody;
use crate::work::tree::node::NodeId;
use crate::work::tree::nodes::Tree;

/// Within a stretch of this size the data keeps its order, so that small writes are joined.
const STRETCH_BYTES: u64 = 256 << 10;

/// An extent that has to move. They sort in the order in which they do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Move {
    /// Its segment's place among those that are emptied.
    rank: usize,
    stretch: Reverse<u64>,
    node: u64,
    /// In the file.
    offset: u64,
    segment: u64,
}

impl Move {
    /// Whether the block lies in the same stretch, or in one that has been dealt with.
    fn covers(self, block: &DataBlock) -> bool {
        block.segment.number == self.segment && block.offset / STRETCH_BYTES >= self.stretch.0
    }
}

/// The bytes of adjacent extents of a file, which fit in one block.
pub(super) struct LiveRun {
    pub id: NodeId,
    /// Where in the file they start.
    pub offset: u64,
    pub bytes: Vec<u8>,
}

/// What it takes to empty these segments, in this order.
pub(super) fn plan_moves(tree: &Tree, segments: &[u64]) -> Vec<Move> {
    let ranks: rustc_hash::FxHashMap<u64, usize> = segments.iter().copied().zip(0..).collect();
    let mut moves = Vec::new();
    for id in &tree.pending {
        let Ok(file) = tree.file(*id) else { continue };
        for (offset, extent) in file.overlay_from(0) {
            let Some(block) = extent.block() else { continue };
            let segment = block.segment.number;
            if let Some(&rank) = ranks.get(&segment) {
                let stretch = Reverse(block.offset / STRETCH_BYTES);
                moves.push(Move { rank, stretch, node: id.0, offset, segment });
            }
        }
    }
    moves.sort_unstable();
    moves
}

/// The data to log for a move. `None` if it has gone already, or is damaged and has to stay.
pub(super) fn read_run(tree: &Tree, planned: Move) -> Result<Option<LiveRun>> {
    let id = NodeId(planned.node);
    let Ok(file) = tree.file(id) else { return Ok(None) };
    let bytes = read_adjacent(file, planned)?;
    Ok((!bytes.is_empty()).then_some(LiveRun { id, offset: planned.offset, bytes }))
}

fn read_adjacent(file: &FileBody, planned: Move) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for (offset, extent) in file.overlay_from(planned.offset) {
        let is_adjacent = offset == planned.offset + bytes.len() as u64;
        let fits = bytes.len() as u64 + extent.len <= MAX_BLOCK_BYTES as u64;
        let Some(block) =
            extent.block().filter(|block| is_adjacent && fits && planned.covers(block))
        else {
            break;
        };
        match block.read() {
            Ok(whole) => bytes.extend(&whole[extent.skip as usize..][..extent.len as usize]),
            Err(error) if error.kind() == ErrorKind::Damage => break,
            Err(error) => return Err(error),
        }
    }
    Ok(bytes)
}

/// Copies the live data out of the segments whose sync has failed, from the kernel's cache.
///
/// The records carry the data and no operations, so they suit any checkpoint. One must follow.
pub(super) fn rescue_failed_segments(state: &mut LayerState) -> Result<()> {
    let failed = state.log.segments.values().filter(|segment| segment.has_failed());
    let failed: Vec<u64> = failed.map(|segment| segment.number).collect();
    if failed.is_empty() {
        return Ok(());
    }
    for planned in plan_moves(&state.tree, &failed) {
        let Some(run) = read_run(&state.tree, planned)? else { continue };
        let segment = state.log.active_segment(Purpose::Moving)?;
        let ops = ChecksummedData::new(&run.bytes).lay_ops(&segment, run.id, run.offset);
        state.log.append(&segment, &[], &run.bytes, Purpose::Moving)?;
        state.change_unlogged(ops)?;
    }
    Ok(())
}
