//! SHA-1's compression function, for a message in each lane.
//!
//! All of it must be inlined into the function that enables the instruction set. So the functions
//! are `inline(always)`, and no vector operation is in a closure.

use super::simd::{LANES, LaneStates, Sha1Block, Simd};

/// The truth tables of SHA-1's three functions (FIPS 180-4, section 4.1.1).
pub(super) const CHOICE: i32 = 0xca;
pub(super) const PARITY: i32 = 0x96;
pub(super) const MAJORITY: i32 = 0xe8;

/// The indexes for `shuffle_bytes` that reverse the bytes of each word.
#[rustfmt::skip]
const BYTE_SWAP: [u32; LANES] = [
    0x0001_0203, 0x0405_0607, 0x0809_0a0b, 0x0c0d_0e0f,
    0x0001_0203, 0x0405_0607, 0x0809_0a0b, 0x0c0d_0e0f,
    0x0001_0203, 0x0405_0607, 0x0809_0a0b, 0x0c0d_0e0f,
    0x0001_0203, 0x0405_0607, 0x0809_0a0b, 0x0c0d_0e0f,
];

/// The indexes for `pick_words` that interleave the low halves of two registers, and the high ones.
const LOW_HALVES: [u32; LANES] = [0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23];
const HIGH_HALVES: [u32; LANES] = [8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31];

/// FIPS 180-4, section 6.1.3, with its names. All lanes must have the same number of blocks.
#[inline(always)]
pub(super) fn compress<S: Simd>(
    simd: S,
    mut states: LaneStates,
    blocks: [&[Sha1Block]; LANES],
) -> LaneStates {
    let mut registers = [simd.load_words([0; LANES]); 5];
    for (register, words) in registers.iter_mut().zip(&states) {
        *register = simd.load_words(*words);
    }
    for index in 0..blocks[0].len() {
        let mut w = transposed_words(simd, &blocks, index);
        let [mut a, mut b, mut c, mut d, mut e] = registers;
        // The compiler keeps `w` in registers only if each round is written out.
        macro_rules! rounds {
            ($function:ident, $k:literal: $($t:literal)*) => {$(
                let s = $t % 16;
                if $t >= 16 {
                    let mixed =
                        simd.logic::<PARITY>(w[(s + 13) % 16], w[(s + 8) % 16], w[(s + 2) % 16]);
                    w[s] = simd.rotate::<1>(simd.xor(mixed, w[s]));
                }
                let input = simd.add(e, simd.add(w[s], simd.load_words([$k; LANES])));
                let stirred = simd.add(simd.rotate::<5>(a), simd.logic::<$function>(b, c, d));
                e = d;
                d = c;
                c = simd.rotate::<30>(b);
                b = a;
                a = simd.add(stirred, input);
            )*};
        }
        rounds!(CHOICE, 0x5a82_7999: 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19);
        rounds!(PARITY, 0x6ed9_eba1: 20 21 22 23 24 25 26 27 28 29 30 31 32 33 34 35 36 37 38 39);
        rounds!(MAJORITY, 0x8f1b_bcdc: 40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 55 56 57 58 59);
        rounds!(PARITY, 0xca62_c1d6: 60 61 62 63 64 65 66 67 68 69 70 71 72 73 74 75 76 77 78 79);
        for (register, change) in registers.iter_mut().zip([a, b, c, d, e]) {
            *register = simd.add(*register, change);
        }
    }
    for (words, register) in states.iter_mut().zip(registers) {
        *words = simd.store_words(register);
    }
    states
}

/// A register for each of the sixteen big-endian words of the lanes' blocks at `index`.
#[inline(always)]
fn transposed_words<S: Simd>(
    simd: S,
    blocks: &[&[Sha1Block]; LANES],
    index: usize,
) -> [S::Register; 16] {
    let byte_swap = simd.load_words(BYTE_SWAP);
    let low_halves = simd.load_words(LOW_HALVES);
    let high_halves = simd.load_words(HIGH_HALVES);
    let mut rows = [simd.load_words([0; LANES]); LANES];
    for (row, lane) in rows.iter_mut().zip(blocks) {
        *row = simd.shuffle_bytes(simd.load_bytes(&lane[index]), byte_swap);
    }
    // A perfect shuffle rotates the eight bits of each word's row and column by one place. So four
    // of them swap row and column.
    for _ in 0..4 {
        let old = rows;
        for row in 0..8 {
            rows[2 * row] = simd.pick_words(old[row], low_halves, old[row + 8]);
            rows[2 * row + 1] = simd.pick_words(old[row], high_halves, old[row + 8]);
        }
    }
    rows
}
