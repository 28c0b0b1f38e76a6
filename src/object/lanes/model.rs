//! The vector operations in plain Rust, as Intel defines the instructions, for tests on any machine.

use std::array::from_fn;

use super::rounds;
use super::simd::{LANES, LaneStates, Sha1Block, Simd};

type Words = [u32; LANES];

#[derive(Clone, Copy)]
pub(super) struct PortableModel;

fn bytes_of(words: Words) -> Sha1Block {
    from_fn(|at| words[at / 4].to_le_bytes()[at % 4])
}

impl Simd for PortableModel {
    type Register = Words;

    fn compress(self, states: LaneStates, blocks: [&[Sha1Block]; LANES]) -> LaneStates {
        rounds::compress(self, states, blocks)
    }

    fn load_bytes(self, bytes: &Sha1Block) -> Words {
        let (words, _) = bytes.as_chunks();
        from_fn(|lane| u32::from_le_bytes(words[lane]))
    }

    fn load_words(self, words: Words) -> Words {
        words
    }

    fn store_words(self, register: Words) -> Words {
        register
    }

    fn add(self, a: Words, b: Words) -> Words {
        from_fn(|lane| a[lane].wrapping_add(b[lane]))
    }

    fn xor(self, a: Words, b: Words) -> Words {
        from_fn(|lane| a[lane] ^ b[lane])
    }

    fn rotate<const BITS: i32>(self, a: Words) -> Words {
        a.map(|word| word.rotate_left(BITS.cast_unsigned() % 32))
    }

    fn logic<const TABLE: i32>(self, a: Words, b: Words, c: Words) -> Words {
        from_fn(|lane| {
            // Each set bit of the table adds the places at which the inputs spell its number.
            let mut result = 0;
            let mut row = 0;
            while row < 8 {
                if (TABLE >> row) & 1 == 1 {
                    let a_matches = if row & 4 != 0 { a[lane] } else { !a[lane] };
                    let b_matches = if row & 2 != 0 { b[lane] } else { !b[lane] };
                    let c_matches = if row & 1 != 0 { c[lane] } else { !c[lane] };
                    result |= a_matches & b_matches & c_matches;
                }
                row += 1;
            }
            result
        })
    }

    fn shuffle_bytes(self, a: Words, indexes: Words) -> Words {
        let bytes = bytes_of(a);
        let indexes = bytes_of(indexes);
        // An index with its top bit set gives zero. Of any other, only the low four bits count.
        let shuffled = from_fn(|at| {
            let index = usize::from(indexes[at]);
            if index & 0x80 != 0 { 0 } else { bytes[at / 16 * 16 + index % 16] }
        });
        self.load_bytes(&shuffled)
    }

    fn pick_words(self, a: Words, indexes: Words, b: Words) -> Words {
        // Bit 4 of an index chooses the register, and the higher bits are ignored.
        indexes.map(|index| {
            let from = if index & 16 == 0 { &a } else { &b };
            from[index as usize % LANES]
        })
    }
}
