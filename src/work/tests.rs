//! A layer that is edited in the middle of its snapshots, tidied and killed must show the same tree
//! as a twin that gets the same edits and nothing else.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use nix::errno::Errno;

use super::testing::{new_branches, reopen_with_hash, write_file};
use super::*;
use crate::error::{ErrorKind, Result};
use crate::history::RefName;
use crate::lock::Mutex;
use crate::object::{Content, DirRef, Entry, FileRef, Kind, Name, ObjectKind, Owner, Source};
use crate::progress::{NoProgress, Progress, Unit};
use crate::work::snapshot::{snapshot, stage};
use crate::work::{BranchLock, ops};

const IGNORED: &str = "c";

/// Each path's number of links and its bytes.
type Picture = BTreeMap<String, (u32, Option<Bytes>)>;

pub(super) fn open(repo: &Branches, branch: &str) -> Arc<Work> {
    Arc::new(Work::open(repo.history.clone(), RefName::new(branch).unwrap()).unwrap())
}

fn create(work: &Work, dir: NodeId, name: &Name, content: Content) -> Result<NodeId> {
    let new = Creation { content, mode: 0o755, umask: 0, owner: Owner { uid: 0, gid: 0 } };
    ops::create(work, dir, Some(name), new).map(|(id, _)| id)
}

/// One edit, which depends on the seed alone. Like the kernel, it holds the nodes that it uses.
pub(super) struct Editor<'a> {
    work: &'a Work,
    rng: Rng,
    held: Vec<NodeId>,
}

impl Editor<'_> {
    pub fn run(work: &Work, seed: u64) -> Result<(), ErrorKind> {
        let mut editor = Editor { work, rng: Rng::with_seed(seed), held: Vec::new() };
        let outcome = editor.edit().map_err(|error| error.kind());
        editor.held.iter().for_each(|id| work.release(*id, 1));
        outcome
    }

    fn find(&mut self, dir: NodeId, name: &Name) -> Result<(NodeId, Stat)> {
        let found = ops::lookup(self.work, dir, name)?.ok_or(Errno::ENOENT)?;
        self.held.push(found.0);
        Ok(found)
    }

    /// Follows random names for as long as they lead to directories, or nearly.
    fn place(&mut self) -> (NodeId, Name) {
        let mut dir = NodeId::ROOT;
        loop {
            let name = Name::new(self.rng.choice(["a", "b", IGNORED, "d"]).unwrap()).unwrap();
            match self.find(dir, &name) {
                Ok((id, stat)) if stat.kind == Kind::Dir && self.rng.u8(..4) > 0 => dir = id,
                _ => return (dir, name),
            }
        }
    }

    fn edit(&mut self) -> Result<()> {
        let (work, (dir, name), (other_dir, other)) = (self.work, self.place(), self.place());
        let [offset, len] = [(); 2].map(|()| self.rng.choice([0, 1, 3000, 70_000]).unwrap());
        let Ok((id, stat)) = self.find(dir, &name) else {
            let is_dir = self.rng.u8(..4) == 0;
            let content = if is_dir {
                Content::Dir(DirRef::empty())
            } else {
                Content::File(FileRef::empty())
            };
            return create(work, dir, &name, content).map(|id| self.held.push(id));
        };
        match self.rng.u8(..14) {
            0..2 => ops::link(work, id, other_dir, &other).map(|(id, _)| self.held.push(id)),
            2..5 => ops::remove(work, dir, &name, stat.kind == Kind::Dir),
            5..7 => ops::rename(work, (dir, &name), (other_dir, &other), RenameMode::Replace),
            7 => ops::rename(work, (dir, &name), (other_dir, &other), RenameMode::Exchange),
            8 => ops::set_attrs(work, id, &AttrChange { size: Some(len), ..Default::default() })
                .map(drop),
            9 => ops::zero(work, id, offset..offset + len, true, false),
            10 => {
                let (to, _) = self.find(other_dir, &other)?;
                ops::copy(work, CopySource::Node(id), 1..len, (to, offset), false).map(drop)
            }
            _ => ops::write(work, id, offset, &vec![self.rng.u8(1..); len as usize], false),
        }
    }
}

pub(super) fn picture(work: &Work) -> Picture {
    let (mut picture, mut dirs) = (Picture::new(), vec![(NodeId::ROOT, String::new())]);
    while let Some((dir, path)) = dirs.pop() {
        let mut entries = Vec::new();
        let mut take = |_, name: &Name, id, stat: &Stat| {
            entries.push((format!("{path}/{}", name.as_os_str().display()), id, *stat));
            true
        };
        ops::list(work, dir, 0, &mut take).unwrap();
        for (path, id, stat) in entries {
            let bytes =
                (stat.kind == Kind::File).then(|| ops::read(work, id, 0, usize::MAX).unwrap());
            dirs.extend(bytes.is_none().then(|| (id, path.clone())));
            assert!(picture.insert(path, (stat.nlink, bytes)).is_none());
            work.release(id, 1);
        }
    }
    picture
}

fn stored_picture(source: &dyn Source, dir: &Entry, path: &str, picture: &mut Picture) {
    for found in dir.as_dir().iter().flat_map(|dir| dir.entries(source)) {
        let (name, entry) = found.unwrap();
        let path = format!("{path}/{}", name.as_os_str().display());
        stored_picture(source, &entry, &path, picture);
        let bytes = entry.as_file().map(|file| file.read(source, 0, usize::MAX).unwrap());
        picture.insert(path, (if bytes.is_some() { entry.nlink() } else { 0 }, bytes));
    }
}

#[track_caller]
fn assert_same(found: &Picture, expected: &Picture, when: &str) {
    let path = found.keys().chain(expected.keys()).find(|p| found.get(*p) != expected.get(*p));
    assert_eq!(path, None, "{when}");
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
        let rng = &mut *self.rng.lock();
        for _ in 0..rng.u8(..25) {
            let seed = rng.u64(..);
            assert_eq!(Editor::run(&self.tested, seed), Editor::run(&self.plain, seed));
        }
    }

    fn snapshot(&self, when: &str) {
        snapshot(&BranchLock::take(&self.tested), &CommitNote::default(), self).unwrap();
        let (mut found, mut expected) = (Picture::new(), self.frozen.lock().clone());
        stored_picture(self.tested.store(), &self.tested.committed(), "", &mut found);
        let has_rules = expected.contains_key("/.revfsignore");
        expected.retain(|path, _| !(has_rules && path.split('/').any(|name| name == IGNORED)));
        // A directory's count leaves out the subdirectories that were ignored.
        expected.values_mut().filter(|(_, bytes)| bytes.is_none()).for_each(|dir| dir.0 = 0);
        assert_same(&found, &expected, when);
    }
}

/// A snapshot begins its stage of hashing straight after it has frozen the layer.
impl Progress for Twins {
    fn stage(&self, _: &str, _: Unit, _: Option<u64>) {
        *self.frozen.lock() = picture(&self.plain);
        self.edit();
    }

    fn advance(&self, _: u64) -> Result<()> {
        Ok(())
    }

    fn warn(&self, _: &str) {}
}

#[test]
fn edits_between_a_freeze_and_its_retirement_are_kept() {
    for seed in 0..8 {
        let (repo, _scratch) = new_branches();
        let [tested, plain] = ["tested", "plain"].map(|branch| open(&repo, branch));
        let rng = Mutex::leaf(Rng::with_seed(seed));
        let mut twins = Twins { tested, plain, rng, frozen: Mutex::default() };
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
                4 => drop(stage(&BranchLock::take(&twins.tested), &twins).unwrap()),
                5 => twins.tested = open(&repo, "tested"),
                _ => {
                    write_file(&twins.tested, "junk", &[1; 1 << 20]);
                    ops::remove(&twins.tested, NodeId::ROOT, &Name::new("junk").unwrap(), false)
                        .unwrap();
                    let before = twins.tested.state.lock().log.bytes();
                    twins.tested.tidy_now().unwrap();
                    assert!(twins.tested.state.lock().log.bytes() < before, "{when}");
                }
            }
            // Looking loads every node, and some faults need nodes that are not loaded.
            if round % 3 == 0 {
                assert_same(&picture(&twins.tested), &picture(&twins.plain), when);
            }
        }
    }
}

#[test]
fn a_small_ignored_file_does_not_keep_the_log_of_committed_data() {
    for finish in [Work::tidy, Work::close] {
        let (repo, _scratch) = new_branches();
        let work = open(&repo, "main");
        write_file(&work, IgnoreRules::FILE, b"small");
        write_file(&work, "small", b"kept");
        write_file(&work, "large", &vec![1; 2 << 20]);
        snapshot(&BranchLock::take(&work), &CommitNote::default(), &NoProgress).unwrap();
        finish(&work).unwrap();
        let work = open(&repo, "main");
        assert!(work.state.lock().log.bytes() < 4096);
        assert_eq!(picture(&work)["/small"].1.as_deref(), Some(&b"kept"[..]));
    }
}

#[test]
fn a_file_takes_65_000_names_and_no_more() {
    let (repo, _scratch) = new_branches();
    let (work, name) = (open(&repo, "main"), |number: u32| Name::new(number.to_string()).unwrap());
    let file = create(&work, NodeId::ROOT, &name(1), Content::Fifo).unwrap();
    (2..=65_000)
        .for_each(|number| _ = ops::link(&work, file, NodeId::ROOT, &name(number)).unwrap());
    assert_eq!(work.stat(file).unwrap().nlink, 65_000);
    assert!(ops::link(&work, file, NodeId::ROOT, &name(0)).unwrap_err().is(Errno::EMLINK));
}

#[test]
fn a_collision_fails_the_snapshot_and_both_contents_stay_readable() {
    let weak = |kind: ObjectKind, payload: &[u8]| match kind {
        ObjectKind::Chunk => kind.id_of(&vec![0; payload.len()]),
        _ => kind.id_of(payload),
    };
    let (_, scratch) = new_branches();
    let snapshot = |work: &Work| {
        snapshot(&BranchLock::take(work), &CommitNote::default(), &NoProgress).map(drop)
    };
    for is_first_start in [true, false] {
        let repo = reopen_with_hash(scratch.path(), weak);
        let work = repo.work(&RefName::new("main").unwrap()).unwrap();
        if is_first_start {
            write_file(&work, "first", b"one");
            snapshot(&work).unwrap();
            write_file(&work, "second", b"two");
        }
        let refusal = snapshot(&work).unwrap_err().to_string();
        assert!(refusal.contains("second") && refusal.contains("collision"), "{refusal}");
        let contents: Vec<_> = picture(&work).into_values().flat_map(|(_, bytes)| bytes).collect();
        assert_eq!(contents, ["one", "two"]);
    }
}
