//! Faults under load. The suite runs a few rounds of each, and `scripts/torture` many.

mod crashes;
mod damaged_files;
mod failed_operations;
mod flipped_bytes;
mod full_disk;
mod load;
mod soak;
mod takeovers;
mod writer;

use fastrand::Rng;

/// At most `count` of the cases, in their order.
pub fn sample<T>(mut cases: Vec<T>, count: u64) -> Vec<T> {
    let mut rng = seeded();
    while cases.len() as u64 > count {
        cases.remove(rng.usize(..cases.len()));
    }
    cases
}

/// Timing makes each run differ anyway, so one seed serves unless another is asked for.
pub fn seeded() -> Rng {
    Rng::with_seed(crate::sandbox::count("SEED", 1))
}
