//! The order in which Git commits become revisions.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use crate::object::{Id, Time};

/// The Git commits that have to be converted. Their parents need not be among them.
pub(super) type GitGraph = HashMap<Id, GitGraphNode>;

pub(super) struct GitGraphNode {
    /// The committer's.
    pub time: Time,
    pub parents: Vec<Id>,
}

/// A commit some of whose parents have not been listed yet.
struct BlockedCommit {
    time: Time,
    parents_left: u32,
}

/// A topological order: parents before children, otherwise by time, and last by id.
pub(super) fn oldest_first(graph: GitGraph) -> Vec<Id> {
    let mut children: HashMap<Id, Vec<Id>> = HashMap::new();
    let mut blocked = HashMap::new();
    let mut ready = BinaryHeap::new();
    for (id, node) in &graph {
        let mut parents_left = 0;
        for parent in node.parents.iter().filter(|parent| graph.contains_key(parent)) {
            children.entry(*parent).or_default().push(*id);
            parents_left += 1;
        }
        if parents_left == 0 {
            ready.push(Reverse((node.time, *id)));
        } else {
            blocked.insert(*id, BlockedCommit { time: node.time, parents_left });
        }
    }
    let mut order = Vec::with_capacity(graph.len());
    while let Some(Reverse((_, id))) = ready.pop() {
        order.push(id);
        for child_id in children.remove(&id).unwrap_or_default() {
            let Some(child) = blocked.get_mut(&child_id) else { continue };
            child.parents_left -= 1;
            if child.parents_left == 0 {
                ready.push(Reverse((child.time, child_id)));
            }
        }
    }
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parents_come_first_whatever_the_clocks_said() {
        let mut graph = GitGraph::new();
        let mut add = |id: u8, secs, parents: &[u8]| {
            let parents = parents.iter().map(|parent| Id([*parent; 20])).collect();
            graph.insert(Id([id; 20]), GitGraphNode { time: Time::from_secs(secs), parents });
        };
        // Commit 9 was imported earlier, and commit 2 names its parent twice.
        add(1, 50, &[9]);
        add(2, 30, &[1, 1]);
        add(3, 20, &[1]);
        add(4, 10, &[2, 3]);
        add(5, 50, &[]);
        let order: Vec<u8> = oldest_first(graph).iter().map(|id| id.0[0]).collect();
        assert_eq!(order, [1, 3, 2, 4, 5]);
    }
}
