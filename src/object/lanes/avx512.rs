//! The vector operations as the processor's own instructions. All of the lanes' `unsafe` is here.

use std::arch::x86_64::{
    __m512i, _mm512_add_epi32, _mm512_permutex2var_epi32, _mm512_rol_epi32, _mm512_shuffle_epi8,
    _mm512_ternarylogic_epi32, _mm512_xor_si512,
};
use std::mem::transmute;

use super::rounds;
use super::simd::{LANES, LaneStates, Sha1Block, Simd};

/// Proof that the processor has AVX-512F and AVX-512BW. Only `detect` makes one.
#[derive(Clone, Copy)]
pub(in crate::object) struct Avx512(());

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let is_there = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
        is_there.then_some(Self(()))
    }
}

/// The rounds and the operations are all inlined into this, where the intrinsics become single
/// instructions. Anywhere else each would be a call.
#[target_feature(enable = "avx512f,avx512bw")]
fn compress(avx512: Avx512, states: LaneStates, blocks: [&[Sha1Block]; LANES]) -> LaneStates {
    rounds::compress(avx512, states, blocks)
}

impl Simd for Avx512 {
    type Register = __m512i;

    fn compress(self, states: LaneStates, blocks: [&[Sha1Block]; LANES]) -> LaneStates {
        // SAFETY: `self` is proof that the processor has both features.
        unsafe { compress(self, states, blocks) }
    }

    #[inline(always)]
    fn load_bytes(self, bytes: &Sha1Block) -> __m512i {
        // SAFETY: any 64 bytes are a valid register.
        unsafe { transmute::<Sha1Block, __m512i>(*bytes) }
    }

    #[inline(always)]
    fn load_words(self, words: [u32; LANES]) -> __m512i {
        // SAFETY: any sixteen words are a valid register.
        unsafe { transmute::<[u32; LANES], __m512i>(words) }
    }

    #[inline(always)]
    fn store_words(self, register: __m512i) -> [u32; LANES] {
        // SAFETY: any register is sixteen valid words.
        unsafe { transmute::<__m512i, [u32; LANES]>(register) }
    }

    #[inline(always)]
    fn add(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` is proof of AVX-512F.
        unsafe { _mm512_add_epi32(a, b) }
    }

    #[inline(always)]
    fn xor(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` is proof of AVX-512F.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn rotate<const BITS: i32>(self, a: __m512i) -> __m512i {
        // SAFETY: `self` is proof of AVX-512F.
        unsafe { _mm512_rol_epi32::<BITS>(a) }
    }

    #[inline(always)]
    fn logic<const TABLE: i32>(self, a: __m512i, b: __m512i, c: __m512i) -> __m512i {
        // SAFETY: `self` is proof of AVX-512F.
        unsafe { _mm512_ternarylogic_epi32::<TABLE>(a, b, c) }
    }

    #[inline(always)]
    fn shuffle_bytes(self, a: __m512i, indexes: __m512i) -> __m512i {
        // SAFETY: `self` is proof of AVX-512BW.
        unsafe { _mm512_shuffle_epi8(a, indexes) }
    }

    #[inline(always)]
    fn pick_words(self, a: __m512i, indexes: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` is proof of AVX-512F.
        unsafe { _mm512_permutex2var_epi32(a, indexes, b) }
    }
}
