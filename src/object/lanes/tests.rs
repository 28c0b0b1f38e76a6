//! Each check runs on the portable model, and on the real instructions too if they are there.

use std::array::from_fn;
use std::io::Write;

use bytes::Bytes;
use fastrand::Rng;

use super::model::PortableModel;
use super::rounds::{CHOICE, MAJORITY, PARITY};
use super::schedule::{Hashing, advance, ids_in_lanes};
use super::simd::{LANES, Sha1Block, Simd};
use crate::object::{Id, Object, ObjectKind, ids_of};

macro_rules! on_each_instruction_set {
    ($check:ident) => {
        $check(PortableModel);
        #[cfg(target_arch = "x86_64")]
        if let Some(avx512) = super::avx512::Avx512::detect() {
            return $check(avx512);
        }
        // Unlike `eprintln!`, this is not hidden by the test harness.
        let note = concat!("note: no AVX-512, so ", stringify!($check), " ran on the model only\n");
        std::io::stderr().write_all(note.as_bytes()).unwrap();
    };
}

fn objects_of_lengths(rng: &mut Rng, lengths: &[usize]) -> Vec<Object> {
    let mut objects = Vec::new();
    for length in lengths {
        // The payloads start at every alignment.
        let start = rng.usize(..64);
        let mut noise = vec![0; start + length];
        rng.fill(&mut noise);
        let kind = if rng.bool() { ObjectKind::Chunk } else { ObjectKind::DirPage };
        objects.push(Object { kind, payload: Bytes::from(noise).slice(start..) });
    }
    objects
}

fn ids_one_by_one(objects: &[Object]) -> Vec<Id> {
    objects.iter().map(|object| object.kind.id_of(&object.payload)).collect()
}

/// Batches with every padding, with equal lengths, and of every size up to `2 * LANES + 7`.
fn batches(max_length: usize) -> Vec<Vec<Object>> {
    let mut rng = Rng::with_seed(7);
    let mut batches = vec![Vec::from_iter(0..300), vec![1000; LANES]];
    for count in 0..2 * LANES + 8 {
        batches.push((0..count).map(|_| rng.usize(..max_length)).collect());
    }
    batches.iter().map(|lengths| objects_of_lengths(&mut rng, lengths)).collect()
}

#[test]
fn any_number_of_objects_of_any_lengths_get_their_own_ids() {
    for objects in batches(10_000) {
        assert_eq!(ids_of(&objects), ids_one_by_one(&objects));
    }
}

#[test]
fn the_lanes_give_the_ids_of_the_sha1_crate() {
    fn check_ids(simd: impl Simd) {
        for objects in batches(600) {
            assert_eq!(ids_in_lanes(simd, &objects), ids_one_by_one(&objects));
        }
    }
    on_each_instruction_set!(check_ids);
}

/// The ids would also be right if the lanes left all the work to the `sha1` crate.
#[test]
fn the_lanes_run_until_fewer_than_four_messages_are_left() {
    /// Takes the whole blocks of each message after its first, and returns those that are left.
    fn blocks_left(simd: impl Simd, blocks: &[usize]) -> Vec<usize> {
        let lengths: Vec<usize> = blocks.iter().map(|blocks| 64 + 64 * blocks).collect();
        let objects = objects_of_lengths(&mut Rng::with_seed(1), &lengths);
        let mut hashes: Vec<Hashing> = objects.iter().filter_map(Hashing::start).collect();
        advance(simd, hashes.iter_mut().collect());
        hashes.iter().map(|hash| hash.blocks.len()).collect()
    }
    fn check_schedule(simd: impl Simd) {
        assert_eq!(blocks_left(simd, &[5, 5, 5]), [5, 5, 5]);
        assert_eq!(blocks_left(simd, &[9, 2, 7, 3, 5]), [6, 0, 4, 0, 2]);
        assert_eq!(blocks_left(simd, &[2; 40]), [0; 40]);
        // The long one starts first, wherever it is, and the others pass through the other lanes.
        let mut one_long = vec![1; 46];
        one_long[0] = 3;
        assert_eq!(blocks_left(simd, &one_long), [0; 46]);
    }
    on_each_instruction_set!(check_schedule);
}

/// With random operands, this also covers the bits of an index that SHA-1 never sets.
#[test]
fn each_operation_does_what_its_instruction_is_defined_to_do() {
    fn check_operations<S: Simd>(simd: S) {
        let mut rng = Rng::with_seed(3);
        for _ in 0..100 {
            let [x, y, z]: [[u32; LANES]; 3] = from_fn(|_| from_fn(|_| rng.u32(..)));
            let a = simd.load_words(x);
            let b = simd.load_words(y);
            let c = simd.load_words(z);
            let expect = |name: &str, register, word: &dyn Fn(usize) -> u32| {
                assert_eq!(simd.store_words(register), from_fn::<_, LANES, _>(word), "{name}");
            };
            expect("add", simd.add(a, b), &|n| x[n].wrapping_add(y[n]));
            expect("xor", simd.xor(a, b), &|n| x[n] ^ y[n]);
            expect("rotate", simd.rotate::<5>(a), &|n| x[n].rotate_right(27));
            expect("choice", simd.logic::<CHOICE>(a, b, c), &|n| (x[n] & y[n]) ^ (!x[n] & z[n]));
            expect("parity", simd.logic::<PARITY>(a, b, c), &|n| x[n] ^ y[n] ^ z[n]);
            expect("majority", simd.logic::<MAJORITY>(a, b, c), &|n| {
                (x[n] & y[n]) ^ (x[n] & z[n]) ^ (y[n] & z[n])
            });
            let both = [x, z].concat();
            expect("pick", simd.pick_words(a, b, c), &|n| both[y[n] as usize % 32]);

            let bytes: Sha1Block = from_fn(|at| x[at / 4].to_le_bytes()[at % 4]);
            expect("load", simd.load_bytes(&bytes), &|n| x[n]);
            expect("shuffle", simd.shuffle_bytes(a, b), &|n| {
                let quarter = &bytes[n / 4 * 16..][..16];
                let pick =
                    |index: u8| if index < 128 { quarter[usize::from(index & 15)] } else { 0 };
                u32::from_le_bytes(y[n].to_le_bytes().map(pick))
            });
        }
    }
    on_each_instruction_set!(check_operations);
}
