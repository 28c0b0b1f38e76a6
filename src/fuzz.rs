//! Seeded fuzzing of decoders: no input may make one panic, or allocate beyond its limit.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use fastrand::Rng;

/// Keeps count of each thread's allocations.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

thread_local! {
    /// The bytes that this thread has allocated less those that it has freed, and their peak.
    static USE: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

fn count(change: isize) {
    let (now, peak) = USE.get();
    USE.set((now + change, peak.max(now + change)));
}

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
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
pub(crate) fn fuzz(samples: &[Vec<u8>], rounds: u64, base: usize, decode: impl Fn(&[u8]) -> bool) {
    assert!(samples.iter().all(|sample| decode(sample)), "a sample was refused");
    let factor = std::env::var("REVFS_TEST_FUZZ").map_or(1, |factor| factor.parse().unwrap());
    let mut refused = 0;
    for seed in 0..rounds * factor {
        let input = mutant(&mut Rng::with_seed(seed), samples);
        USE.set((0, 0));
        refused += u64::from(!decode(&input));
        let peak = USE.get().1 as usize;
        assert!(peak <= base + 64 * input.len(), "seed {seed} took {peak} bytes");
    }
    assert!(refused > 0, "no mutant was refused");
}

fn mutant(rng: &mut Rng, samples: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = rng.choice(samples).unwrap().clone();
    for _ in 0..rng.u8(1..4) {
        // Counts and lengths come early.
        let reach = if rng.bool() { bytes.len().min(12) } else { bytes.len() };
        let at = rng.usize(..=reach);
        let end = (at + rng.usize(..3)).min(bytes.len());
        let replacement = match rng.u8(..7) {
            0 => Vec::new(),
            1 => [vec![0xff; rng.usize(1..10)], vec![rng.u8(1..0x80)]].concat(),
            2 => vec![rng.u8(..); rng.usize(..2000)],
            3 => rng
                .choice(samples)
                .unwrap()
                .iter()
                .copied()
                .skip(rng.usize(..99))
                .take(40)
                .collect(),
            4 => {
                bytes.truncate(at);
                continue;
            }
            _ => bytes[at..end].iter().map(|byte| byte ^ 1 << rng.u8(..8)).collect(),
        };
        bytes.splice(at..end, replacement);
    }
    bytes
}
