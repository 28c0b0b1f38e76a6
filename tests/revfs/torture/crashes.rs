//! Killing the daemon, and cutting the power, at random moments.

use std::fs::{self, File};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};

use super::load::Load;
use crate::sandbox::{Daemon, Sandbox, count};
use crate::support::disk::Disk;
use crate::support::mounting::Mounting;

/// After this many rounds the repository is verified, and a new one takes its place.
const ROUNDS_IN_A_REPOSITORY: u64 = 20;

fn batches(rounds: u64) -> impl Iterator<Item = u64> {
    let starts = (0..rounds).step_by(ROUNDS_IN_A_REPOSITORY as usize);
    starts.map(move |start| ROUNDS_IN_A_REPOSITORY.min(rounds - start))
}

#[test]
fn kills_lose_nothing_that_had_returned() {
    run_kills(Mounting::Usual);
}

#[test]
fn kills_lose_nothing_that_had_returned_on_a_fast_mount() {
    run_kills(Mounting::Fast);
}

fn run_kills(mounting: Mounting) {
    let rounds = count("KILLS", 6);
    let mut rng = super::seeded();
    let mut edits = 0;
    for batch in batches(rounds) {
        let sandbox = Sandbox::new();
        let load = Load::on(mounting, &sandbox, 4);
        for _ in 0..batch {
            let daemon = sandbox.daemon();
            load.write_until_crash(rng.u64(..), |doom| {
                doom();
                daemon.kill_with_keeper();
            });
            sandbox.refuses("stat -f mnt/work", 1, "");
            // Some kills also cut short the recovery, or the commit that follows it.
            if rng.u8(..4) == 0 {
                let delay = rng.u8(1..60);
                let unmount = format!("revfs unmount {}", mounting.point());
                sandbox.sh(&format!("exits 0,137 timeout -s KILL 0.0{delay:02} {unmount}"));
            }
            mounting.mount(&sandbox, "");
            assert_eq!(load.check(&load.returned()), 0);
        }
        edits += load.returned().iter().sum::<usize>();
        load.finish();
    }
    println!("{rounds} kills among {edits} edits");
    assert!(edits > 0);
}

#[test]
fn power_cuts_lose_nothing_that_was_synced() {
    run_power_cuts(Mounting::Usual);
}

#[test]
fn power_cuts_lose_nothing_that_was_synced_on_a_fast_mount() {
    run_power_cuts(Mounting::Fast);
}

fn run_power_cuts(mounting: Mounting) {
    let rounds = count("CUTS", 5);
    let mut rng = super::seeded();
    let mut lost = 0;
    for batch in batches(rounds) {
        let sandbox = Sandbox::new();
        let mut disk = Disk::new(&sandbox, 512);
        let load = Load::on(mounting, &sandbox, 3);
        for _ in 0..batch {
            let daemon = sandbox.daemon();
            let mut durable = load.returned();
            let mut finished = 0;
            load.write_until_crash(rng.u64(..), |doom| {
                stop(daemon);
                for (old, new) in durable.iter_mut().zip(load.durable()) {
                    *old = new.max(*old);
                }
                finished = load.unchecked.lock().len();
                if rng.bool() {
                    write_back_one_file(&sandbox, &mut rng);
                }
                disk.cut_power();
                doom();
                daemon.kill_with_keeper();
            });
            // A snapshot that was waiting for the daemon has run by itself, after the cut.
            load.unchecked.lock().truncate(finished);
            disk.restore_power();
            mounting.mount(&sandbox, "");
            lost += load.check(&durable);
        }
        // What the cuts take is a matter of chance, so this one shows that they can take anything.
        let daemon = sandbox.daemon();
        sandbox.sh("cd mnt/work; echo 1 > synced; sync synced; echo 2 > unsynced");
        disk.cut_power();
        daemon.kill_with_keeper();
        disk.restore_power();
        mounting.mount(&sandbox, "");
        sandbox.sh("grep -q 1 mnt/work/synced; test ! -e mnt/work/unsynced");
        load.finish();
    }
    println!("{rounds} power cuts, which took {lost} edits that had not been synced");
}

/// Returns when none of the daemon's threads runs any more.
fn stop(Daemon { pid, .. }: Daemon) {
    kill(pid, Signal::SIGSTOP).unwrap();
    let is_running = |task: fs::DirEntry| {
        let stat = fs::read_to_string(task.path().join("stat")).unwrap_or_default();
        // A thread that waits for the mount itself stays asleep, and writes nothing.
        let waits_in = fs::read_to_string(task.path().join("wchan")).unwrap_or_default();
        stat.contains(") R ") || (stat.contains(") D ") && !waits_in.contains("request_wait"))
    };
    for _ in 0..200 {
        if !fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten().any(is_running) {
            return;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// The kernel may write any dirty file before the others.
fn write_back_one_file(sandbox: &Sandbox, rng: &mut fastrand::Rng) {
    let files = sandbox.sh("find repo/ -type f");
    let file = rng.choice(files.lines().collect::<Vec<_>>()).unwrap();
    _ = File::open(sandbox.path(file)).and_then(|file| file.sync_all());
}
