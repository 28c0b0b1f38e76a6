//! Faults under load. The suite runs a few rounds of each, and `scripts/torture` many.

mod crashes;
mod flipped_bytes;
mod full_disk;
mod load;
mod soak;
mod writer;

use fastrand::Rng;

/// Timing makes each run differ anyway, so one seed serves unless another is asked for.
fn seeded() -> Rng {
    Rng::with_seed(crate::sandbox::count("SEED", 1))
}
