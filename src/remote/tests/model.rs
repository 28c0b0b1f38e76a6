//! Three devices snapshot, tag, forget, sync and prune, request by request, and get killed.
//!
//! At any moment they could all be lost. A clone of what they have written must then have every
//! revision that a sync which succeeded has sent, and that none of them has forgotten.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use tempfile::TempDir;

use super::gate::{Gate, KILLED};
use super::replica::{TestReplica, clone};
use crate::error::Result;
use crate::history::{RevNo, Revision};
use crate::object::CommitId;
use crate::remote::{PruneOptions, SyncOptions};

const PATHS: [&str; 3] = ["a", "dir/b", "dir/deep/c"];
/// Few, so that new revisions often need what only forgotten ones had.
const TEXTS: u8 = 24;
const STEPS: usize = 250;

#[derive(Clone, Copy, PartialEq, Debug)]
enum Layout {
    OneFolder,
    /// The third device is a lazy clone that keeps nothing.
    OneFolderAndLazy,
    /// Each device has a copy, and files reach the others late, in any order and at first cut short.
    Copies,
}

struct Device {
    replica: Arc<TestReplica>,
    folder: Arc<TempDir>,
    command: Option<Command>,
    /// What the others have written or deleted, and has not arrived.
    inbox: BTreeMap<String, Option<Bytes>>,
}

struct Command {
    gate: Arc<Gate>,
    /// Gives how many packs it has removed.
    thread: JoinHandle<Result<usize>>,
    /// The revisions that it has sent, if it succeeds.
    sends: Vec<CommitId>,
}

/// Shows that the seeds reach what they are for.
#[derive(Default, Debug)]
struct Tally {
    kills: usize,
    packs_removed: usize,
    overlaps: usize,
    revisions_checked: usize,
}

struct World {
    layout: Layout,
    random: fastrand::Rng,
    devices: Vec<Device>,
    /// Has at once all that any device writes.
    everything: Arc<TempDir>,
    contents: BTreeMap<CommitId, Vec<String>>,
    sent: BTreeSet<CommitId>,
    forgotten: BTreeSet<CommitId>,
    tally: Tally,
}

impl World {
    fn new(layout: Layout, seed: u64, tally: Tally) -> Self {
        let everything = Arc::new(TempDir::new().unwrap());
        let mut devices = Vec::new();
        for label in ["a", "b", "c"] {
            let own = || Arc::new(TempDir::new().unwrap());
            let folder = if layout == Layout::Copies { own() } else { everything.clone() };
            let replica = Arc::new(TestReplica::new(label));
            devices.push(Device { replica, folder, command: None, inbox: BTreeMap::new() });
        }
        let mut world = Self {
            layout,
            random: fastrand::Rng::with_seed(seed),
            devices,
            everything,
            contents: BTreeMap::new(),
            sent: BTreeSet::new(),
            forgotten: BTreeSet::new(),
            tally,
        };
        for path in PATHS {
            world.devices[0].replica.write(path, "first");
        }
        world.snapshot(0);
        if layout == Layout::OneFolderAndLazy {
            let config = world.devices[2].replica.branches.store.dir().file("config.toml");
            fs::write(config, "cache-size = \"1\"").unwrap();
        }
        world.settle();
        world
    }

    fn step(&mut self) {
        let at = self.random.usize(..3);
        if self.random.u8(..3) == 0 {
            self.deliver_some(at);
        }
        if self.devices[at].command.is_some() {
            return self.go_on(at);
        }
        match self.random.u8(..20) {
            0..5 => self.snapshot(at),
            5 => self.move_tag(at),
            6..10 => self.forget(at),
            10..16 => self.start_sync(at),
            _ => self.start_prune(at),
        }
    }

    fn snapshot(&mut self, at: usize) {
        let replica = &self.devices[at].replica;
        let path = PATHS[self.random.usize(..PATHS.len())];
        let revision = replica.commit(path, &format!("text {}", self.random.u8(..TEXTS)));
        self.contents.insert(revision.id, texts(replica, &revision));
    }

    fn move_tag(&mut self, at: usize) {
        let target = self.random.choice(self.revisions(at)).filter(|_| self.random.bool());
        self.devices[at].replica.set_tag(&format!("of-{at}"), target.map(|it| it.number));
    }

    /// Takes what others have forgotten too, as one policy on every device would.
    fn forget(&mut self, at: usize) {
        let replica = self.devices[at].replica.clone();
        let history = &replica.branches.history;
        let mut named = BTreeSet::from_iter(history.branches("").map(|row| row.unwrap().1));
        named.extend(history.tags("").map(|row| row.unwrap().1.target));
        for revision in self.revisions(at).iter().filter(|it| !named.contains(&it.number)) {
            if self.forgotten.contains(&revision.id) || self.random.bool() {
                self.forgotten.insert(revision.id);
                replica.forget(revision);
            }
        }
    }

    fn start_sync(&mut self, at: usize) {
        let is_lazy = self.layout == Layout::OneFolderAndLazy && at == 2;
        let options = SyncOptions { is_lazy, ..SyncOptions::default() };
        let sends = self.devices[at].replica.revisions();
        self.start(at, sends, move |session| session.sync(options).map(|_| 0));
    }

    fn start_prune(&mut self, at: usize) {
        let options = PruneOptions { scrubs: self.random.bool(), ..PruneOptions::default() };
        self.start(at, Vec::new(), move |session| Ok(session.prune(options)?.packs_removed));
    }

    fn start(
        &mut self,
        at: usize,
        sends: Vec<CommitId>,
        job: impl FnOnce(crate::remote::Session) -> Result<usize> + Send + 'static,
    ) {
        self.tally.overlaps += self.devices.iter().filter(|it| it.command.is_some()).count();
        let device = &mut self.devices[at];
        let gate = Arc::new(Gate::default());
        let location = gate.before(device.folder.path());
        let replica = device.replica.clone();
        let ending = NotesEnd(gate.clone());
        let thread = thread::spawn(move || {
            let _ending = ending;
            replica.session_at(location).and_then(job)
        });
        device.command = Some(Command { gate, thread, sends });
    }

    fn go_on(&mut self, at: usize) {
        if self.random.u8(..10) == 0 {
            self.devices[at].command.as_ref().unwrap().gate.kill();
            self.tally.kills += 1;
        }
        let requests = if self.random.u8(..3) == 0 { u32::MAX } else { self.random.u32(1..25) };
        self.allow(at, requests);
    }

    fn allow(&mut self, at: usize, requests: u32) {
        let Some(command) = self.devices[at].command.take() else { return };
        let has_ended = command.gate.allow(requests);
        if self.layout == Layout::Copies {
            self.post(at, command.gate.take_changes());
        }
        if !has_ended {
            self.devices[at].command = Some(command);
            return;
        }
        match command.thread.join().unwrap() {
            Ok(packs_removed) => {
                self.tally.packs_removed += packs_removed;
                self.sent.extend(command.sends);
            }
            Err(error) => {
                let said = format!("{error}; {:?}", error.hint());
                let is_prune = command.sends.is_empty();
                let is_late = self.layout == Layout::Copies && said.contains("is incomplete");
                let is_refusal = is_prune && (is_late || said.contains("`revfs sync` first"));
                assert!(said.contains(KILLED) || is_refusal, "{said}");
            }
        }
    }

    fn post(&mut self, from: usize, changes: Vec<(String, Option<Bytes>)>) {
        for (path, bytes) in changes {
            put(self.everything.path(), &path, bytes.as_deref());
            for (at, device) in self.devices.iter_mut().enumerate() {
                device.inbox.remove(&path);
                device.inbox.extend((at != from).then(|| (path.clone(), bytes.clone())));
            }
        }
    }

    fn deliver_some(&mut self, at: usize) {
        let Device { folder, inbox, .. } = &mut self.devices[at];
        let is_thorough = self.random.bool();
        inbox.retain(|path, bytes| match (self.random.u8(..6), &*bytes) {
            (0, Some(bytes)) if !is_thorough && !folder.path().join(path).exists() => {
                put(folder.path(), path, Some(&bytes[..self.random.usize(..=bytes.len())]));
                true
            }
            (0..3, _) if !is_thorough => true,
            _ => {
                put(folder.path(), path, bytes.as_deref());
                false
            }
        });
    }

    /// Lets every command end and every file arrive, and has each device sync twice.
    fn settle(&mut self) {
        for at in 0..3 {
            self.allow(at, u32::MAX);
        }
        for at in [0, 1, 2, 0, 1, 2] {
            let device = &mut self.devices[at];
            for (path, bytes) in std::mem::take(&mut device.inbox) {
                put(device.folder.path(), &path, bytes.as_deref());
            }
            self.start_sync(at);
            self.allow(at, u32::MAX);
        }
    }

    fn check_clone(&mut self) {
        let replica = clone(&*self.everything, SyncOptions::default()).unwrap();
        self.check(&replica);
    }

    fn check(&mut self, replica: &TestReplica) {
        let ids = replica.revisions();
        for id in self.sent.difference(&self.forgotten) {
            assert!(ids.contains(id), "revision {id} is lost");
        }
        for revision in replica.branches.history.revisions_from(RevNo(1)) {
            let revision = revision.unwrap();
            assert_eq!(texts(replica, &revision), self.contents[&revision.id]);
            self.tally.revisions_checked += 1;
        }
    }

    fn revisions(&self, at: usize) -> Vec<Revision> {
        let all = self.devices[at].replica.branches.history.revisions_from(RevNo(1));
        all.map(|revision| revision.unwrap()).collect()
    }
}

/// Also if the command panics.
struct NotesEnd(Arc<Gate>);

impl Drop for NotesEnd {
    fn drop(&mut self) {
        self.0.note_end();
    }
}

fn texts(replica: &TestReplica, revision: &Revision) -> Vec<String> {
    PATHS.iter().map(|path| replica.read_at(revision, path).unwrap()).collect()
}

/// `None` deletes the file.
fn put(folder: &Path, path: &str, bytes: Option<&[u8]>) {
    let path = folder.join(path);
    if let Some(bytes) = bytes {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    } else if path.exists() {
        fs::remove_file(path).unwrap();
    }
}

/// `scripts/torture devices=N` asks for more seeds.
fn run(layout: Layout) {
    let setting = |name, usual| std::env::var(name).map_or(usual, |it| it.parse().unwrap());
    let first: u64 = setting("REVFS_TEST_SEED", 1);
    let mut tally = Tally::default();
    for seed in first..first + setting("REVFS_TEST_DEVICES", 2) {
        println!("{layout:?}, seed {seed}");
        let mut world = World::new(layout, seed, tally);
        for step in 1..=STEPS {
            world.step();
            if step % 25 == 0 {
                world.check_clone();
            }
        }
        world.settle();
        world.check_clone();
        for at in 0..3 {
            let replica = world.devices[at].replica.clone();
            world.check(&replica);
        }
        let found =
            world.devices[0].replica.session(&*world.everything).unwrap().verify(1.0).unwrap();
        assert_eq!(found.count(), 0, "{:?} {:?} {:?}", found.flaws, found.incomplete, found.others);
        tally = world.tally;
    }
    println!("{layout:?}: {tally:?}");
    assert!(tally.kills > 0 && tally.packs_removed > 0 && tally.overlaps > 0, "{tally:?}");
}

#[test]
fn nothing_is_lost_in_one_folder() {
    run(Layout::OneFolder);
}

#[test]
fn nothing_is_lost_beside_a_lazy_clone() {
    run(Layout::OneFolderAndLazy);
}

#[test]
fn nothing_is_lost_when_files_arrive_late() {
    run(Layout::Copies);
}
