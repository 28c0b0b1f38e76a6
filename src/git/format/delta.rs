//! Git's delta format: two sizes, and then instructions that copy from a base or insert bytes.

use rustc_hash::FxHashMap;

use crate::object::Encoder;

/// The shortest match that is looked for.
const BLOCK_BYTES: usize = 16;
const MAX_INSERT_BYTES: usize = 0x7f;
const MAX_COPY_BYTES: usize = 0xff_ffff;
/// Set in an instruction that copies. Any other is the number of bytes to insert.
const COPY_FLAG: u8 = 0x80;

/// The delta that makes `new` out of `base`, which must be under 4 GiB.
pub(in crate::git) fn encode_delta(base: &[u8], new: &[u8]) -> Vec<u8> {
    let mut out = Encoder::default();
    out.uint(base.len() as u64).uint(new.len() as u64);

    // Most changes are in one place, so only what lies between the common ends is indexed.
    let prefix = common_prefix_length(base, new);
    let suffix = common_suffix_length(&base[prefix..], &new[prefix..]);
    let (blocks, _) = base[prefix..base.len() - suffix].as_chunks::<BLOCK_BYTES>();
    let base_offsets: FxHashMap<&[u8; BLOCK_BYTES], usize> =
        blocks.iter().zip((prefix..).step_by(BLOCK_BYTES)).collect();

    write_copy(&mut out, 0, prefix);
    let middle = &new[prefix..new.len() - suffix];
    let mut written_to = 0;
    let mut at = 0;
    while let Some(block) = middle[at..].first_chunk::<BLOCK_BYTES>() {
        let Some(&offset) = base_offsets.get(block) else {
            at += 1;
            continue;
        };
        let length = common_prefix_length(&base[offset..], &middle[at..]);
        write_insert(&mut out, &middle[written_to..at]);
        write_copy(&mut out, offset, length);
        at += length;
        written_to = at;
    }
    write_insert(&mut out, &middle[written_to..]);
    write_copy(&mut out, base.len() - suffix, suffix);
    out.0
}

/// Compares whole blocks first, which is quicker than byte by byte.
fn common_prefix_length(a: &[u8], b: &[u8]) -> usize {
    let (a_blocks, _) = a.as_chunks::<BLOCK_BYTES>();
    let (b_blocks, _) = b.as_chunks::<BLOCK_BYTES>();
    let whole = BLOCK_BYTES * a_blocks.iter().zip(b_blocks).take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

fn common_suffix_length(a: &[u8], b: &[u8]) -> usize {
    a.iter().rev().zip(b.iter().rev()).take_while(|(a, b)| a == b).count()
}

fn write_insert(out: &mut Encoder, bytes: &[u8]) {
    for part in bytes.chunks(MAX_INSERT_BYTES) {
        out.byte(part.len() as u8).raw(part);
    }
}

/// An instruction has a bit for each of four offset and three length bytes, of which only those
/// that are not zero follow.
fn write_copy(out: &mut Encoder, offset: usize, length: usize) {
    for done in (0..length).step_by(MAX_COPY_BYTES) {
        let part_offset = (offset + done) as u64;
        let part_length = (length - done).min(MAX_COPY_BYTES) as u64;
        let operands = (part_offset | part_length << 32).to_le_bytes();
        let instruction = out.0.len();
        out.byte(COPY_FLAG);
        for (bit, byte) in operands.into_iter().enumerate() {
            if byte != 0 {
                out.byte(byte);
                out.0[instruction] |= 1 << bit;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::Decoder;

    /// Applies a delta as gitformat-pack(5) describes it.
    fn apply(base: &[u8], delta: Vec<u8>) -> Vec<u8> {
        let mut input = Decoder::new(delta.into());
        assert_eq!(input.uint().unwrap(), base.len() as u64);
        let size = input.uint().unwrap();
        let mut new = Vec::new();
        while !input.is_empty() {
            let instruction = input.byte().unwrap();
            if instruction < 0x80 {
                assert_ne!(instruction, 0, "this instruction is reserved");
                new.extend_from_slice(&input.raw(instruction.into()).unwrap());
                continue;
            }
            let mut operands = 0;
            for bit in (0..7).filter(|bit| instruction & 1 << bit != 0) {
                operands |= u64::from(input.byte().unwrap()) << (8 * bit);
            }
            let offset = operands as u32 as usize;
            let length = if operands >> 32 == 0 { 0x10000 } else { (operands >> 32) as usize };
            new.extend_from_slice(&base[offset..offset + length]);
        }
        assert_eq!(new.len() as u64, size);
        new
    }

    fn random_bytes(rng: &mut fastrand::Rng, length: usize) -> Vec<u8> {
        (0..length).map(|_| rng.u8(..)).collect()
    }

    #[test]
    fn a_delta_rebuilds_an_edited_base() {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..300 {
            let base = random_bytes(&mut rng, round * 7);
            let mut new = base.clone();
            for _ in 0..rng.u8(..4) {
                let start = rng.usize(..=new.len());
                let end = new.len().min(start + rng.usize(..100));
                let length = rng.usize(..300);
                new.splice(start..end, random_bytes(&mut rng, length));
            }
            assert_eq!(apply(&base, encode_delta(&base, &new)), new, "round {round}");
        }
    }

    #[test]
    fn moved_bytes_are_copied() {
        let base = random_bytes(&mut fastrand::Rng::with_seed(2), 4096);
        let new = [&base[2048..], &base[..2048]].concat();
        let delta = encode_delta(&base, &new);
        assert!(delta.len() < 20, "{} bytes", delta.len());
        assert_eq!(apply(&base, delta), new);
    }

    #[test]
    fn a_long_copy_is_split() {
        let mut out = Encoder::default();
        write_copy(&mut out, 0, MAX_COPY_BYTES + 2);
        assert_eq!(out.0, [0xf0, 0xff, 0xff, 0xff, 0x97, 0xff, 0xff, 0xff, 2]);
    }
}
