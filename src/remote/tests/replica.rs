//! Replicas in scratch directories, which sync through a folder.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::error::Result;
use crate::history::{RefName, RevNo, Revision, Tag, Transaction, forget_revisions};
use crate::object::{CommitId, TreePath};
use crate::progress::NoProgress;
use crate::remote::{
    DeviceName, Location, Password, PruneOptions, Pruned, Session, SyncOptions, SyncReport,
    ThisDevice,
};
use crate::store::Durability;
use crate::work::testing::{commit, new_branches, write_file};
use crate::work::{Branches, Dropping};

pub(super) struct TestReplica {
    pub branches: Branches,
    pub device: DeviceName,
    pub password: Option<Password>,
    label: &'static str,
    _scratch: TempDir,
}

impl TestReplica {
    /// An empty repository.
    pub fn new(label: &'static str) -> Self {
        let (branches, scratch) = new_branches();
        let device = ThisDevice::load(branches.store.dir(), Some(label)).unwrap().name;
        Self { branches, device, password: None, label, _scratch: scratch }
    }

    pub fn session(&self, remote: impl AsRef<Path>) -> Result<Session<'_>> {
        self.session_at(Location::folder(File::open(remote).unwrap()))
    }

    pub fn session_at(&self, location: Location) -> Result<Session<'_>> {
        Session::open(
            &self.branches,
            location,
            Some(self.label),
            self.password.as_ref(),
            false,
            &NoProgress,
        )
    }

    pub fn sync(&self, remote: &TempDir) -> SyncReport {
        self.session(remote).unwrap().sync(SyncOptions::default()).unwrap()
    }

    pub fn prune(&self, remote: &TempDir) -> Pruned {
        self.session(remote).unwrap().prune(PruneOptions::default()).unwrap()
    }

    /// Syncs, and describes each update as `NAME Outcome`, with devices by their labels.
    pub fn sync_updates(&self, remote: &TempDir) -> Vec<String> {
        let updates = self.sync(remote).updates;
        let digits = regex::Regex::new("-[0-9a-f]{12}/").unwrap();
        let described =
            updates.iter().map(|update| format!("{} {:?}", update.name, update.outcome));
        described.map(|text| digits.replace(&text, "/").into_owned()).collect()
    }

    /// Makes a pending edit on `main`.
    pub fn write(&self, path: &str, text: &str) {
        write_file(&self.branches.work(&RefName::main()).unwrap(), path, text.as_bytes());
    }

    /// Writes a file on `main`, and commits.
    pub fn commit(&self, path: &str, text: &str) -> Revision {
        self.write(path, text);
        commit(&self.branches.work(&RefName::main()).unwrap())
    }

    /// The text of a file at the head of `main`.
    pub fn read(&self, path: &str) -> Result<String> {
        self.read_at(&self.branches.history.head(&RefName::main())?.unwrap(), path)
    }

    pub fn read_at(&self, revision: &Revision, path: &str) -> Result<String> {
        let store = &*self.branches.store;
        let root = self.branches.history.root(revision)?;
        let file = root.find(store, &TreePath::parse(path)?)?.unwrap().as_file().unwrap();
        Ok(String::from_utf8(file.read(store, 0, file.size as usize)?.to_vec()).unwrap())
    }

    pub fn head(&self, branch: &str) -> Option<CommitId> {
        self.branches.history.head(&name(branch)).unwrap().map(|head| head.id)
    }

    pub fn create_branch(&self, branch: &str, start: &Revision) {
        self.branches.advance(&name(branch), None, start, &NoProgress).unwrap();
    }

    pub fn delete_branch(&self, branch: &str) {
        self.branches.delete(&name(branch), Dropping::Nothing, &NoProgress).unwrap();
    }

    pub fn tag(&self, tag: &str) -> Option<CommitId> {
        let history = &self.branches.history;
        Some(history.revision(history.tag(&name(tag)).unwrap()?.target).unwrap().id)
    }

    /// `None` deletes it.
    pub fn set_tag(&self, tag: &str, target: Option<RevNo>) {
        let mut transaction = Transaction::begin(&self.branches.history).unwrap();
        match target {
            Some(target) => {
                transaction.set_tag(&name(tag), &Tag { target, annotations: Vec::new() }).unwrap();
            }
            None => transaction.delete_tag(&name(tag)),
        }
        transaction.commit(Durability::Kill).unwrap();
    }

    pub fn forget(&self, revision: &Revision) {
        let _maintenance = self.branches.store.lock_maintenance(&NoProgress).unwrap();
        let numbers = BTreeSet::from([revision.number]);
        forget_revisions(&self.branches.history, &numbers, &NoProgress).unwrap();
    }

    /// The ids of its revisions, oldest first.
    pub fn revisions(&self) -> Vec<CommitId> {
        self.branches.history.revisions_from(RevNo(1)).map(|row| row.unwrap().id).collect()
    }

    /// Its directory in a plain remote.
    pub fn dir_in(&self, remote: &TempDir) -> PathBuf {
        let repository = self.branches.store.dir().id();
        remote.path().join(format!("revfs/{repository}/v2/{}", self.device))
    }

    /// Its packs in a plain remote, without their copies.
    pub fn packs_in(&self, remote: &TempDir) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.dir_in(remote).join("packs")).unwrap();
        let paths = entries.map(|entry| entry.unwrap().path());
        paths.filter(|path| path.extension().is_some_and(|it| it == "pack")).collect()
    }
}

/// A remote, and two replicas that have both synced one revision with it.
pub(super) fn two_in_step() -> (TempDir, TestReplica, TestReplica) {
    let remote = TempDir::new().unwrap();
    let a = TestReplica::new("a");
    let b = TestReplica::new("b");
    a.commit("shared", "first");
    a.sync(&remote);
    assert_eq!(b.sync_updates(&remote), ["main Created"]);
    (remote, a, b)
}

pub(super) fn clone(remote: impl AsRef<Path>, options: SyncOptions) -> Result<TestReplica> {
    let replica = TestReplica::new("clone");
    replica.session(remote)?.clone_all(options)?;
    Ok(replica)
}

fn name(text: &str) -> RefName {
    RefName::new(text).unwrap()
}
