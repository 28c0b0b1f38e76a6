//! A layer that is edited in the middle of its snapshots, cleaned and killed must show the same
//! tree as a twin that gets the same edits and nothing else.

use std::sync::Arc;

use fastrand::Rng;
use nix::errno::Errno;

use super::log::cleaning::clean_log_eagerly;
use super::testing::{
    AfterFreeze, Picture, add_stored, create, new_branches, open, picture, remove_file, write_file,
};
use super::*;
use crate::error::{ErrorKind, Result};
use crate::lock::Mutex;
use crate::object::{Content, DirRef, FileRef, Kind, Name};

const IGNORED: &str = "c";
/// For offsets and lengths.
const SIZES: [u64; 4] = [0, 1, 3000, 70_000];

/// One edit, which depends on the seed alone. Like the kernel, it holds the nodes that it uses.
pub(super) struct RandomEdit<'a> {
    work: &'a Work,
    rng: Rng,
    held: Vec<NodeId>,
}

impl RandomEdit<'_> {
    /// Many edits are refused, as a rename over a full directory is.
    pub fn run(work: &Work, seed: u64) -> Result<(), ErrorKind> {
        let mut edit = RandomEdit { work, rng: Rng::with_seed(seed), held: Vec::new() };
        let outcome = edit.apply().map_err(|error| error.kind());
        for id in edit.held {
            work.release(id, 1);
        }
        outcome
    }

    fn find(&mut self, dir: NodeId, name: &Name) -> Result<(NodeId, Stat)> {
        let (id, stat) = ops::lookup(self.work, dir, name)?.ok_or(Errno::ENOENT)?;
        self.held.push(id);
        Ok((id, stat))
    }

    /// Follows random names for as long as they lead to directories, or nearly.
    fn choose_name(&mut self) -> (NodeId, Name) {
        let mut dir = NodeId::ROOT;
        loop {
            let name = Name::new(self.rng.choice(["a", "b", IGNORED, "d"]).unwrap()).unwrap();
            match self.find(dir, &name) {
                Ok((id, stat)) if stat.kind == Kind::Dir && self.rng.u8(..4) > 0 => dir = id,
                _ => return (dir, name),
            }
        }
    }

    fn apply(&mut self) -> Result<()> {
        let work = self.work;
        let (dir, name) = self.choose_name();
        let (other_dir, other) = self.choose_name();
        let offset = self.rng.choice(SIZES).unwrap();
        let len = self.rng.choice(SIZES).unwrap();
        let Ok((id, stat)) = self.find(dir, &name) else {
            let content = match self.rng.u8(..4) {
                0 => Content::Dir(DirRef::empty()),
                _ => Content::File(FileRef::empty()),
            };
            self.held.push(create(work, dir, &name, content)?);
            return Ok(());
        };
        match self.rng.u8(..14) {
            0..2 => {
                ops::link(work, id, other_dir, &other)?;
                self.held.push(id);
            }
            2..5 => ops::remove(work, dir, &name, stat.kind == Kind::Dir)?,
            5..7 => ops::rename(work, (dir, &name), (other_dir, &other), RenameMode::Replace)?,
            7 => ops::rename(work, (dir, &name), (other_dir, &other), RenameMode::Exchange)?,
            8 => {
                ops::set_attrs(work, id, &AttrChange { size: Some(len), ..Default::default() })?;
            }
            9 => ops::zero(work, id, offset..offset + len, true)?,
            10 => {
                let (to, _) = self.find(other_dir, &other)?;
                ops::copy(work, CopySource::Node(id), 1..len, (to, offset))?;
            }
            _ => ops::write(work, id, offset, &vec![self.rng.u8(1..); len as usize])?,
        }
        Ok(())
    }
}

/// Names the first path that differs, since the pictures are too large to print.
#[track_caller]
fn assert_same(found: &Picture, expected: &Picture, when: &str) {
    let differs = |path: &&String| found.get(*path) != expected.get(*path);
    assert_eq!(found.keys().chain(expected.keys()).find(differs), None, "{when}");
}

struct Twins {
    tested: Arc<Work>,
    plain: Arc<Work>,
    rng: Mutex<Rng>,
    /// What the plain twin showed at the last freeze.
    frozen: Mutex<Picture>,
}

impl Twins {
    fn edit(&self) {
        let edit_count = self.rng.lock().u8(..25);
        for _ in 0..edit_count {
            let seed = self.rng.lock().u64(..);
            assert_eq!(RandomEdit::run(&self.tested, seed), RandomEdit::run(&self.plain, seed));
        }
    }

    fn edit_after_freeze(&self) {
        let frozen = picture(&self.plain);
        *self.frozen.lock() = frozen;
        self.edit();
    }

    fn snapshot(&self, when: &str) {
        let progress = AfterFreeze(|| self.edit_after_freeze());
        snapshot(&BranchLock::take(&self.tested), &CommitNote::default(), &progress).unwrap();
        let mut found = Picture::new();
        add_stored(&mut found, self.tested.store(), &self.tested.committed(), "");

        let mut expected = self.frozen.lock().clone();
        if expected.contains_key("/.revfsignore") {
            expected.retain(|path, _| !path.split('/').any(|name| name == IGNORED));
        }
        // A directory's count leaves out the subdirectories that were ignored.
        for pictured in expected.values_mut() {
            if pictured.bytes.is_none() {
                pictured.nlink = 0;
            }
        }
        assert_same(&found, &expected, when);
    }

    fn stage(&self) {
        let progress = AfterFreeze(|| self.edit_after_freeze());
        stage(&BranchLock::take(&self.tested), &progress).unwrap();
    }

    fn clean_log(&self, when: &str) {
        write_file(&self.tested, "junk", &[1; 1 << 20]);
        remove_file(&self.tested, "junk");
        let before = self.tested.state.lock().log.bytes();
        clean_log_eagerly(&self.tested).unwrap();
        assert!(self.tested.state.lock().log.bytes() < before, "{when}");
    }
}

#[test]
fn edits_between_a_freeze_and_its_retirement_are_kept() {
    for seed in 0..8 {
        let (branches, _scratch) = new_branches();
        let mut twins = Twins {
            tested: open(&branches, "tested"),
            plain: open(&branches, "plain"),
            rng: Mutex::leaf(Rng::with_seed(seed)),
            frozen: Mutex::default(),
        };
        for round in 0..40 {
            let when = &format!("seed {seed}, round {round}");
            if round == 20 {
                write_file(&twins.tested, IgnoreRules::FILE, IGNORED.as_bytes());
                write_file(&twins.plain, IgnoreRules::FILE, IGNORED.as_bytes());
            }
            twins.edit();
            let choice = twins.rng.lock().u8(..8);
            match choice {
                0..4 => twins.snapshot(when),
                4 => twins.stage(),
                5 => twins.tested = open(&branches, "tested"),
                _ => twins.clean_log(when),
            }
            // Looking loads every node, and some faults need nodes that are not loaded.
            if round % 3 == 0 {
                assert_same(&picture(&twins.tested), &picture(&twins.plain), when);
            }
        }
    }
}
