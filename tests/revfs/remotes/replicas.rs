//! Three replicas that edit and sync in random order, while their files travel badly.

use std::collections::BTreeSet;
use std::fs;

use serde_json::Value;

use super::files_below;
use crate::sandbox::{Sandbox, count};

const NAMES: [&str; 3] = ["a", "b", "c"];

/// Each replica has a remote of its own, and the test copies files between those.
pub struct Replicas<'a> {
    sandbox: &'a Sandbox,
    /// The replica's name completes the address of its remote, and the folder that holds its files.
    address: &'a str,
    folder: &'a str,
    random: fastrand::Rng,
    devices: Vec<String>,
    /// Every commit that a replica made, and the file that it added.
    made: Vec<(String, String)>,
    pub syncs_that_waited: usize,
    pub divergences: usize,
}

impl<'a> Replicas<'a> {
    pub fn new(sandbox: &'a Sandbox, address: &'a str, folder: &'a str, seed: u64) -> Self {
        let mut all = Self {
            sandbox,
            address,
            folder,
            random: fastrand::Rng::with_seed(seed),
            devices: Vec::new(),
            made: Vec::new(),
            syncs_that_waited: 0,
            divergences: 0,
        };
        sandbox.sh(&format!(
            "revfs mount --init a a.mnt; echo 0 > a.mnt/work/first; revfs -R a snapshot
            revfs -R a sync {address}a; revfs clone {address}a b; cp -a b c
            for it in b c; do cp -r {folder}a {folder}$it; revfs mount $it $it.mnt; done"
        ));
        all.devices =
            (0..3).map(|it| all.sync(it)["device"].as_str().unwrap().to_owned()).collect();
        assert_eq!(BTreeSet::from_iter(&all.devices).len(), 3, "a copy writes as its original");
        all
    }

    pub fn step(&mut self) {
        let one = self.random.usize(..3);
        let shift = self.random.usize(1..3);
        match self.random.u8(..10) {
            0..3 => {
                self.edit(one);
                self.sync(one);
            }
            3 => self.edit(one),
            4 => self.merge(one),
            _ => {
                self.copy(one, (one + shift) % 3, true);
                self.sync((one + shift) % 3);
            }
        }
    }

    pub fn edit(&mut self, replica: usize) {
        let name = NAMES[replica];
        let file = format!("file-{}", self.made.len());
        let head = self
            .sandbox
            .sh(&format!("echo {file} > {name}.mnt/work/{file}; revfs -R {name} snapshot"));
        self.made.push((head.split_whitespace().nth(1).unwrap().to_owned(), file));
    }

    /// Whatever has arrived, what a sync takes is complete.
    fn sync(&mut self, replica: usize) -> Value {
        let name = NAMES[replica];
        let address = self.address;
        let report = self.sandbox.json(&format!("revfs -R {name} sync --json {address}{name}"));
        self.sandbox.sh(&format!("revfs -R {name} verify"));
        let updates = report["updates"].as_array().unwrap();
        self.divergences += updates.iter().filter(|update| update["outcome"] == "diverged").count();
        self.syncs_that_waited += usize::from(report["waiting"] != serde_json::json!([]));
        report
    }

    fn merge(&self, replica: usize) {
        let name = NAMES[replica];
        self.sandbox.sh(&format!(
            "shopt -s nullglob
            for it in {name}.mnt/branches/*/main; do revfs -R {name} merge ${{it#*/branches/}}; done"
        ));
    }

    /// Copies what one device wrote. Done `badly`, some files are left out and some cut short.
    fn copy(&mut self, from: usize, to: usize, badly: bool) {
        let [source, target] =
            [from, to].map(|it| self.sandbox.path(format!("{}{}", self.folder, NAMES[it])));
        for file in files_below(&source) {
            if !file.iter().any(|part| *part == *self.devices[from])
                || (badly && self.random.u8(..3) == 0)
            {
                continue;
            }
            let mut bytes = fs::read(&file).unwrap();
            let copy = target.join(file.strip_prefix(&source).unwrap());
            if badly && self.random.u8(..5) == 0 {
                bytes.truncate(self.random.usize(..bytes.len()));
            }
            fs::create_dir_all(copy.parent().unwrap()).unwrap();
            fs::write(copy, bytes).unwrap();
        }
    }

    /// Lets everything arrive, merges on one replica, and checks that all three then agree.
    pub fn converge(&mut self) {
        self.exchange_all();
        self.merge(0);
        self.exchange_all();
        self.agreed("revfs -R $it log --all --json | jq -r .id | sort");
        self.agreed("revfs -R $it log --json | jq -ers '.[0].id'");
        let files = self.agreed("cat $it.mnt/work/file-*");
        let on_main = self.sandbox.sh("revfs -R c log --json | jq -r .id");
        for (id, file) in &self.made {
            assert!(on_main.contains(id), "{id} is not in:\n{on_main}");
            assert!(files.lines().any(|line| line == file), "{file} is not in:\n{files}");
        }
    }

    /// What a command prints, which must be the same with each replica as `$it`.
    fn agreed(&self, command: &str) -> String {
        let [a, b, c] = NAMES.map(|name| self.sandbox.sh(&format!("it={name}; {command}")));
        assert_eq!(a, b, "{command}");
        assert_eq!(a, c, "{command}");
        a
    }

    fn exchange_all(&mut self) {
        for replica in 0..3 {
            self.sync(replica);
        }
        for (from, shift) in (0..3).flat_map(|from| [(from, 1), (from, 2)]) {
            self.copy(from, (from + shift) % 3, false);
        }
        for replica in 0..3 {
            assert_eq!(self.sync(replica)["waiting"], serde_json::json!([]));
        }
    }
}

#[test]
fn replicas_converge_through_folders_that_are_copied_partly_and_out_of_order() {
    let mut waits = 0;
    let mut divergences = 0;
    for seed in 0..count("REPLICA_SEEDS", 2) {
        let sandbox = Sandbox::new();
        let mut replicas = Replicas::new(&sandbox, "folder-", "folder-", seed);
        for _ in 0..50 {
            replicas.step();
        }
        replicas.converge();
        waits += replicas.syncs_that_waited;
        divergences += replicas.divergences;
    }
    assert!(waits > 0 && divergences > 0, "{waits} syncs waited, {divergences} diverged");
}
