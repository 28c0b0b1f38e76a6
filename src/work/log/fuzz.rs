//! Fuzzing the recovery of a layer, from its checkpoint and from its log.

use std::fs;

use super::close::close_layer;
use super::recovery::Interruption;
use crate::fuzz::fuzz;
use crate::store::{Batch, Durability, Table};
use crate::work::layer::Work;
use crate::work::ops;
use crate::work::testing::{new_branches, open, picture};
use crate::work::tests::RandomEdit;
use crate::work::tree::node::NodeId;

/// Replay searches a damaged log a megabyte at a time.
const MAX_MEMORY_BYTES: usize = 4 << 20;

#[test]
fn no_checkpoint_makes_recovery_panic_or_take_much_memory() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    for seed in 0..60 {
        // An edit that is refused is as good as any.
        _ = RandomEdit::run(&work, seed);
    }
    close_layer(&work).unwrap();
    let branch = work.branch();
    let saved = branches.store.get_raw(Table::Checkpoints, branch.key()).unwrap().unwrap();
    fuzz(&[saved], 3000, MAX_MEMORY_BYTES, |checkpoint| {
        let mut batch = Batch::default();
        batch.put(Table::Checkpoints, branch.key(), checkpoint);
        branches.store.write(batch, Durability::Kill).unwrap();
        let Ok(work) = Work::open(branches.history.clone(), &branch, Interruption::Unknown) else {
            return false;
        };
        let nodes = work.state.lock().tree.pending.clone();
        for id in nodes {
            // These may fail, as long as they do not panic.
            _ = work.stat(id);
            _ = ops::read(&work, id, 0, 4096);
        }
        ops::list(&work, NodeId::ROOT, 0, &mut |_, _, _, _| true).is_ok()
    });
}

#[test]
fn any_log_recovers_to_a_state_that_the_layer_once_had() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    let mut states = vec![picture(&work)];
    for seed in 0..40 {
        // An edit that is refused is as good as any.
        _ = RandomEdit::run(&work, seed);
        states.push(picture(&work));
    }
    let segments = work.state.lock().log.all_segments();
    let path = &work.store().dir().file(&segments[0].name);
    fuzz(&[fs::read(path).unwrap()], 300, MAX_MEMORY_BYTES, |log| {
        fs::write(path, log).unwrap();
        let found = picture(&open(&branches, "main"));
        assert!(states.contains(&found));
        states.last() == Some(&found)
    });
}
