//! Data that can be found in a repository's files, and damage to it there.

use std::fs;

use crate::sandbox::Sandbox;

/// Writes `name`, whose bytes do not compress and so can be found in the repository's files.
pub fn noise(sandbox: &Sandbox, name: &str, len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(name.bytes().map(u64::from).sum());
    let bytes: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
    fs::write(sandbox.path(name), &bytes).unwrap();
    bytes
}

/// Flips a byte of `needle` in the files that the shell pattern `files` names.
pub fn flip(sandbox: &Sandbox, files: &str, needle: &[u8]) {
    let mut flipped = 0;
    for name in sandbox.sh(&format!("ls {files}")).lines() {
        let mut bytes = fs::read(sandbox.path(name)).unwrap();
        if let Some(at) = bytes.windows(needle.len()).position(|window| window == needle) {
            bytes[at] ^= 1;
            fs::write(sandbox.path(name), bytes).unwrap();
            flipped += 1;
        }
    }
    assert!(flipped > 0, "nothing in {files} holds the bytes");
}
