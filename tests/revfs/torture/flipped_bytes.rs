//! Flipping one byte in one of the repository's files.

use std::fs;
use std::time::Duration;

use super::load::Load;
use super::writer::{State, read_state};
use crate::sandbox::{Sandbox, count};

#[test]
fn a_flipped_byte_is_never_served_and_verify_names_it() {
    let rounds = count("FLIPS", 8);
    let mut rng = super::seeded();
    let sandbox = Sandbox::new();
    let expected = fill_repository(&sandbox);
    let files = sandbox
        .sh("cd intact; find db mirror index work -type f -size +0 -printf '%s %p\\n' | sort -rn");
    let files: Vec<&str> = files.lines().map(|line| line.split_once(' ').unwrap().1).collect();
    let mut noticed = 0;
    for round in 0..rounds {
        sandbox.sh("rm -r repo; cp -a intact repo");
        // Most of the bytes are in the largest files, and most of the files are small.
        let file = files[rng.usize(..if round % 2 == 0 { 2 } else { files.len() })];
        let path = sandbox.path("repo").join(file);
        let mut bytes = fs::read(&path).unwrap();
        let at = rng.usize(..bytes.len());
        bytes[at] ^= rng.u8(1..);
        fs::write(&path, &bytes).unwrap();
        let flip = format!("byte {at} of {} in {file}", bytes.len());

        let is_whole =
            sandbox.run("revfs mount repo mnt").status == 0 && read_all(&sandbox, &expected, &flip);
        let verified = sandbox.run("revfs verify");
        let said = verified.stdout + &verified.stderr;
        assert!(verified.status == 4 || (is_whole && verified.status == 0), "{flip}:\n{said}");
        noticed += u64::from(verified.status == 4);
    }
    println!("{rounds} flipped bytes, of which {noticed} did damage");
    assert!(noticed > 0);
}

/// Leaves revisions and pending edits in `intact`, and returns what each directory holds.
fn fill_repository(sandbox: &Sandbox) -> Vec<(String, State)> {
    let load = Load::new(sandbox, 2);
    for round in 0..4 {
        let target = load.returned()[0] + 60;
        load.write(round, Duration::ZERO, || {
            while load.returned()[0] < target {
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        if round < 3 {
            assert!(load.snapshot().is_ok());
        }
    }
    load.check(&load.returned());
    let dirs = sandbox.sh("ls -d mnt/revs/*/* mnt/work/*");
    let expected = dirs.lines().map(|dir| (dir.into(), read_state(&sandbox.path(dir)).unwrap()));
    let expected = expected.collect();
    sandbox.unmount("revfs unmount --no-snapshot mnt");
    sandbox.sh("cp -a repo intact");
    expected
}

/// Reads all that is in the mount, which must be right or fail. Says whether nothing failed.
fn read_all(sandbox: &Sandbox, expected: &[(String, State)], flip: &str) -> bool {
    let is_readable = |(dir, state): &&(String, State)| match read_state(&sandbox.path(dir)) {
        Ok(found) => {
            assert!(found == *state, "{flip}: {dir} is wrong");
            true
        }
        Err(error) => {
            assert_eq!(error.raw_os_error(), Some(libc::EIO), "{flip}: {dir}: {error}");
            false
        }
    };
    let readable = expected.iter().filter(is_readable).count();
    sandbox.unmount("revfs unmount --no-snapshot mnt");
    readable == expected.len()
}
