//! Three replicas that edit and sync in random order, while their files travel badly.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::sandbox::{Sandbox, count};

const NAMES: [&str; 3] = ["a", "b", "c"];

/// Each replica has a remote of its own, and the test copies files between those.
pub struct Replicas<'a> {
    sandbox: &'a Sandbox,
    /// Shell lines that come before each command.
    setting: String,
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
    pub fn new(
        sandbox: &'a Sandbox,
        setting: &str,
        address: &'a str,
        folder: &'a str,
        seed: u64,
    ) -> Self {
        let (setting, random) = (setting.to_owned(), fastrand::Rng::with_seed(seed));
        let (devices, made, syncs_that_waited, divergences) = Default::default();
        let mut all = Self {
            sandbox,
            setting,
            address,
            folder,
            random,
            devices,
            made,
            syncs_that_waited,
            divergences,
        };
        all.sh(&format!(
            "revfs mount --init a a.mnt; echo 0 > a.mnt/work/first; revfs -R a snapshot
            revfs -R a sync {address}a; revfs clone {address}a b; cp -a b c
            for it in b c; do cp -r {folder}a {folder}$it; revfs mount $it $it.mnt; done"
        ));
        all.devices =
            (0..3).map(|it| all.sync(it)["device"].as_str().unwrap().to_owned()).collect();
        assert_eq!(BTreeSet::from_iter(&all.devices).len(), 3, "a copy writes as its original");
        all
    }

    fn sh(&self, script: &str) -> String {
        self.sandbox.sh(&format!("{}\n{script}", self.setting))
    }

    pub fn step(&mut self) {
        let (one, shift) = (self.random.usize(..3), self.random.usize(1..3));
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
        let (name, file) = (NAMES[replica], format!("file-{}", self.made.len()));
        let head =
            self.sh(&format!("echo {file} > {name}.mnt/work/{file}; revfs -R {name} snapshot"));
        self.made.push((head.split_whitespace().nth(1).unwrap().to_owned(), file));
    }

    /// Whatever has arrived, what a sync takes is complete.
    fn sync(&mut self, replica: usize) -> Value {
        let (name, address) = (NAMES[replica], self.address);
        let report = self.sh(&format!(
            "revfs -R {name} sync --json {address}{name}; revfs -R {name} verify >&2"
        ));
        let report: Value = serde_json::from_str(&report).unwrap();
        let updates = report["updates"].as_array().unwrap();
        self.divergences += updates.iter().filter(|update| update["outcome"] == "diverged").count();
        self.syncs_that_waited += usize::from(report["waiting"] != serde_json::json!([]));
        report
    }

    fn merge(&self, replica: usize) {
        let name = NAMES[replica];
        self.sh(&format!(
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
            let (mut bytes, copy) =
                (fs::read(&file).unwrap(), target.join(file.strip_prefix(&source).unwrap()));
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
        let state = |name: &str| {
            self.sh(&format!(
                "revfs -R {name} log --all --json | jq -r .id | sort
                echo head $(revfs -R {name} log --json | jq -rs '.[0].id'); cat {name}.mnt/work/file-*"
            ))
        };
        let [a, b, c] = NAMES.map(state);
        assert_eq!((&a, &a), (&b, &c));
        let on_main = self.sh("revfs -R c log --json | jq -r .id");
        for (id, file) in &self.made {
            assert!(on_main.contains(id) && a.lines().any(|line| line == file), "{id} {file}\n{a}");
        }
    }

    fn exchange_all(&mut self) {
        (0..3).for_each(|replica| _ = self.sync(replica));
        for (from, shift) in (0..3).flat_map(|from| [(from, 1), (from, 2)]) {
            self.copy(from, (from + shift) % 3, false);
        }
        for replica in 0..3 {
            assert_eq!(self.sync(replica)["waiting"], serde_json::json!([]));
        }
    }
}

pub fn files_below(dir: &Path) -> Vec<PathBuf> {
    let mut entries: Vec<_> =
        fs::read_dir(dir).into_iter().flatten().flatten().map(|it| it.path()).collect();
    entries.sort();
    entries
        .into_iter()
        .flat_map(|it| if it.is_dir() { files_below(&it) } else { vec![it] })
        .collect()
}

#[test]
fn replicas_converge_through_folders_that_are_copied_partly_and_out_of_order() {
    let (mut waits, mut divergences) = (0, 0);
    for seed in 0..count("REPLICA_SEEDS", 2) {
        let sandbox = Sandbox::new();
        let mut replicas = Replicas::new(&sandbox, "", "folder-", "folder-", seed);
        (0..50).for_each(|_| replicas.step());
        replicas.converge();
        waits += replicas.syncs_that_waited;
        divergences += replicas.divergences;
    }
    assert!(waits > 0 && divergences > 0, "{waits} syncs waited, {divergences} diverged");
}
