//! Fuzzing the recovery of a layer, from its checkpoint and from its log.

use std::fs;

use super::testing::new_branches;
use super::tests::{Editor, open, picture};
use super::{NodeId, Work};
use crate::fuzz::fuzz;
use crate::store::{Batch, Durability, Table};
use crate::work::ops;

#[test]
fn no_checkpoint_makes_recovery_panic_or_take_much_memory() {
    let (repo, _scratch) = new_branches();
    let work = open(&repo, "main");
    (0..60).for_each(|seed| _ = Editor::run(&work, seed));
    work.close().unwrap();
    let branch = work.branch();
    let saved = repo.store.get_raw(Table::Checkpoints, branch.key()).unwrap().unwrap();
    // Replay searches a damaged log a megabyte at a time.
    fuzz(&[saved], 3000, 4 << 20, |checkpoint| {
        let mut batch = Batch::default();
        batch.put(Table::Checkpoints, branch.key(), checkpoint);
        repo.store.write(batch, Durability::Kill).unwrap();
        Work::open(repo.history.clone(), branch.clone()).is_ok_and(|work| {
            let nodes = work.state.lock().tree.pending.clone();
            nodes.into_iter().for_each(|id| _ = (work.stat(id), ops::read(&work, id, 0, 4096)));
            ops::list(&work, NodeId::ROOT, 0, &mut |_, _, _, _| true).is_ok()
        })
    });
}

#[test]
fn any_log_recovers_to_a_state_that_the_layer_once_had() {
    let (repo, _scratch) = new_branches();
    let work = open(&repo, "main");
    let mut states = vec![picture(&work)];
    for seed in 0..40 {
        _ = Editor::run(&work, seed);
        states.push(picture(&work));
    }
    let segments = work.state.lock().log.segments.clone();
    let path = &segments.values().next().unwrap().path;
    fuzz(&[fs::read(path).unwrap()], 300, 4 << 20, |log| {
        fs::write(path, log).unwrap();
        let found = picture(&open(&repo, "main"));
        assert!(states.contains(&found));
        states.last() == Some(&found)
    });
}
