//! Seeded fuzzing of decoders: no input may make one panic, or allocate beyond its limit.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::env;

use fastrand::Rng;

/// What a decoder may hold for each byte of its input, beside its own allowance.
const BYTES_PER_INPUT_BYTE: usize = 64;

/// Counts and lengths come early in an encoding, so half of the mutations fall in this many bytes.
const HEAD_BYTES: usize = 12;

/// The allocator of the unit tests. It counts by thread, so tests may run side by side.
struct CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

/// The bytes that a thread has allocated less those that it has freed. That may be negative, since
/// it may free what was allocated earlier or elsewhere.
#[derive(Clone, Copy)]
struct HeapUse {
    now: isize,
    peak: isize,
}

const NO_USE: HeapUse = HeapUse { now: 0, peak: 0 };

thread_local! {
    // With a constant value and no destructor, to use this never allocates.
    static HEAP_USE: Cell<HeapUse> = const { Cell::new(NO_USE) };
}

fn count(change: isize) {
    let before = HEAP_USE.get();
    let now = before.now + change;
    HEAP_USE.set(HeapUse { now, peak: before.peak.max(now) });
}

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller makes the same promises to us.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: as above.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Gives `decode` each sample and `rounds` mutants of them. It says whether it accepts its input,
/// and may hold `base` bytes at once, and 64 more for each byte of input.
///
/// The variable `REVFS_TEST_FUZZ` multiplies `rounds`.
pub(crate) fn fuzz(samples: &[Vec<u8>], rounds: u64, base: usize, decode: impl Fn(&[u8]) -> bool) {
    assert!(samples.iter().all(|sample| decode(sample)), "a sample was refused");
    let factor = env::var("REVFS_TEST_FUZZ").map_or(1, |factor| factor.parse().unwrap());
    let mut was_any_refused = false;
    for seed in 0..rounds * factor {
        let input = mutant(&mut Rng::with_seed(seed), samples);
        HEAP_USE.set(NO_USE);
        if !decode(&input) {
            was_any_refused = true;
        }
        let peak = HEAP_USE.get().peak as usize;
        assert!(peak <= base + BYTES_PER_INPUT_BYTE * input.len(), "seed {seed} took {peak} bytes");
    }
    assert!(was_any_refused, "no mutant was refused");
}

/// One of `samples`, with one to three mutations.
fn mutant(rng: &mut Rng, samples: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = rng.choice(samples).unwrap().clone();
    for _ in 0..rng.u8(1..4) {
        mutate(rng, &mut bytes, samples);
    }
    bytes
}

/// Replaces up to two bytes with something else, or cuts off the end.
fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>, samples: &[Vec<u8>]) {
    let last_start = if rng.bool() { bytes.len().min(HEAD_BYTES) } else { bytes.len() };
    let start = rng.usize(..=last_start);
    let end = (start + rng.usize(..3)).min(bytes.len());
    let replacement = match rng.u8(..7) {
        0 => Vec::new(),
        // A large number of variable length.
        1 => [vec![0xff; rng.usize(1..10)], vec![rng.u8(1..0x80)]].concat(),
        // One byte many times over.
        2 => vec![rng.u8(..); rng.usize(..2000)],
        // A piece of a valid input.
        3 => {
            let sample = rng.choice(samples).unwrap();
            sample.iter().copied().skip(rng.usize(..99)).take(40).collect()
        }
        4 => {
            bytes.truncate(start);
            return;
        }
        // The same bytes, each with one bit flipped.
        _ => bytes[start..end].iter().map(|byte| byte ^ (1 << rng.u8(..8))).collect(),
    };
    bytes.splice(start..end, replacement);
}
