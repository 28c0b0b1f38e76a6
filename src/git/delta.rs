//! Git's delta format: instructions that copy from a base object or insert bytes.

use rustc_hash::FxHashMap;

use crate::object::Encoder;

/// The shortest match that is looked for.
const BLOCK: usize = 16;
const MAX_INSERT: usize = 0x7f;
const MAX_COPY: usize = 0xff_ffff;

/// The delta that makes `new` out of `base`, which must be under 4 GiB.
pub(super) fn delta(base: &[u8], new: &[u8]) -> Vec<u8> {
    let mut out = Encoder::default();
    out.uint(base.len() as u64).uint(new.len() as u64);
    let head = shared_length(base, new);
    let backward = base[head..].iter().rev().zip(new[head..].iter().rev());
    let tail = backward.take_while(|(a, b)| a == b).count();
    let (blocks, _) = base[head..base.len() - tail].as_chunks::<BLOCK>();
    let offsets: FxHashMap<&[u8; BLOCK], usize> =
        blocks.iter().zip((head..).step_by(BLOCK)).collect();

    copy(&mut out, 0, head);
    let middle = &new[head..new.len() - tail];
    let (mut written, mut at) = (0, 0);
    while let Some(block) = middle[at..].first_chunk::<BLOCK>() {
        let Some(&offset) = offsets.get(block) else {
            at += 1;
            continue;
        };
        let length = shared_length(&base[offset..], &middle[at..]);
        insert(&mut out, &middle[written..at]);
        copy(&mut out, offset, length);
        at += length;
        written = at;
    }
    insert(&mut out, &middle[written..]);
    copy(&mut out, base.len() - tail, tail);
    out.0
}

fn shared_length(a: &[u8], b: &[u8]) -> usize {
    let blocks = a.as_chunks::<BLOCK>().0.iter().zip(b.as_chunks::<BLOCK>().0);
    let whole = BLOCK * blocks.take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

fn insert(out: &mut Encoder, bytes: &[u8]) {
    bytes.chunks(MAX_INSERT).for_each(|part| _ = out.byte(part.len() as u8).raw(part));
}

/// Each instruction has a bit for each of four offset and three length bytes, of which only those
/// that are not zero follow.
fn copy(out: &mut Encoder, offset: usize, length: usize) {
    for done in (0..length).step_by(MAX_COPY) {
        let fields = (offset + done) as u64 | ((length - done).min(MAX_COPY) as u64) << 32;
        let instruction = out.0.len();
        out.byte(0x80);
        for (bit, byte) in fields.to_le_bytes().into_iter().enumerate().filter(|(_, b)| *b != 0) {
            out.byte(byte).0[instruction] |= 1 << bit;
        }
    }
}
