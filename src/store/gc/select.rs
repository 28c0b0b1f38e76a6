//! Choosing the groups that a collection replaces.
//!
//! The choice decides how much space is won, and never what survives: a chosen group is deleted
//! only after all of its `live` members have moved. What must be right is that list, which has to
//! name every row of the index that leads to the group.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::mark::{Lineage, LiveSet};
use crate::error::Result;
use crate::store::index::{GroupNo, Packing, Summary};
use crate::store::shared::Shared;

/// A group from before the collection.
pub(super) struct OldGroup {
    pub number: GroupNo,
    pub summary: Summary,
    /// The positions in the inventory of the members that are in use.
    pub live: Vec<u32>,
}

impl OldGroup {
    /// Whether it holds garbage, or copies of objects whose rows lead to another group. That is
    /// also how the next collection finds what a killed one left behind.
    pub fn has_dead_members(&self) -> bool {
        self.live.len() != self.summary.members as usize
    }

    /// Whether its members would take less space if they were repacked.
    fn is_loose(&self, live: &LiveSet) -> bool {
        match self.summary.packing {
            Packing::Quick => true,
            // What does not compress alone can still share bytes with its other versions.
            Packing::Plain => self.versioned_lineages(live).next().is_some(),
            Packing::Tight | Packing::Full => false,
        }
    }

    /// The lineage of each live member that is one of several versions.
    fn versioned_lineages(&self, live: &LiveSet) -> impl Iterator<Item = Lineage> {
        let lineages = self.live.iter().filter_map(|position| live.lineage_of(*position));
        lineages.filter(|lineage| live.is_versioned(*lineage))
    }
}

/// The groups that have dead members or are packed loosely, and those that have room for new
/// versions from the loose ones. It changes nothing.
pub(super) fn groups_to_replace(
    shared: &Shared,
    live: &LiveSet,
    horizon: GroupNo,
) -> Result<Vec<OldGroup>> {
    let mut chosen = Vec::new();
    let mut others = Vec::new();
    let mut with_new_versions = FxHashSet::default();
    for group in old_groups(shared, live, horizon)? {
        if group.is_loose(live) {
            with_new_versions.extend(group.versioned_lineages(live));
            chosen.push(group);
        } else if group.has_dead_members() {
            chosen.push(group);
        } else {
            others.push(group);
        }
    }
    // Repacking leaves no group loose, so a second collection chooses none of these again. A full
    // group is left out, or each new version would have its whole history repacked.
    for group in others {
        if group.summary.packing != Packing::Full
            && group.versioned_lineages(live).any(|lineage| with_new_versions.contains(&lineage))
        {
            chosen.push(group);
        }
    }
    Ok(chosen)
}

/// All the groups below the horizon.
fn old_groups(shared: &Shared, live: &LiveSet, horizon: GroupNo) -> Result<Vec<OldGroup>> {
    let mut members = live.inventory.by_group();
    let summaries: BTreeMap<GroupNo, Summary> = shared.summaries().collect::<Result<_>>()?;
    let mut groups = Vec::new();
    // The summaries are newer than the inventory, so a group that a snapshot has written in between
    // would look empty. Such a group is past the horizon. Those below it were all written before
    // the inventory was read, and no writer adds a row that leads to an older group.
    for (&number, &summary) in summaries.range(..horizon) {
        let mut positions = members.remove(&number).unwrap_or_default();
        // What was spared has a mark by now, and all else without one has left the index.
        positions.retain(|position| live.mark_of(*position).is_some());
        groups.push(OldGroup { number, summary, live: positions });
    }
    Ok(groups)
}
