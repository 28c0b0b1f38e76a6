//! SHA-1 of sixteen messages at once, one in each 32-bit lane of AVX-512's registers.
//!
//! The SHA instructions must finish one block of a message before they start the next, so sixteen
//! lanes are several times as fast. The `sha1` crate has nothing of the kind.
//!
//! All the logic, in `schedule` and `rounds`, is generic over the few operations of `simd`. The
//! product runs it on `avx512`. The tests also run it on `model`, which every machine can.

#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(test)]
mod model;
mod rounds;
mod schedule;
mod simd;
#[cfg(test)]
mod tests;

#[cfg(target_arch = "x86_64")]
pub(super) use {avx512::Avx512, schedule::ids_in_lanes};
