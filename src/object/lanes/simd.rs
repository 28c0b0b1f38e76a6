//! The vector operations that SHA-1 in lanes is made of. Each is one AVX-512 instruction.

/// The 32-bit words in a register, and so the messages that are hashed at once.
pub(super) const LANES: usize = 16;

/// What SHA-1 takes in at one time. It is also the size of a register.
pub(super) type Sha1Block = [u8; 64];

/// Each of SHA-1's five words of state, for all lanes.
pub(super) type LaneStates = [[u32; LANES]; 5];

/// An instruction set. A value of the type is proof that this processor has it.
pub(in crate::object) trait Simd: Copy {
    /// Sixteen little-endian words.
    type Register: Copy;

    /// Calls [`rounds::compress`](super::rounds::compress) from a function that is compiled for
    /// this instruction set.
    fn compress(self, states: LaneStates, blocks: [&[Sha1Block]; LANES]) -> LaneStates;

    fn load_bytes(self, bytes: &Sha1Block) -> Self::Register;

    fn load_words(self, words: [u32; LANES]) -> Self::Register;

    fn store_words(self, register: Self::Register) -> [u32; LANES];

    /// `vpaddd`: adds the words of each lane, and wraps.
    fn add(self, a: Self::Register, b: Self::Register) -> Self::Register;

    /// `vpxord`.
    fn xor(self, a: Self::Register, b: Self::Register) -> Self::Register;

    /// `vprold`: rotates each word to the left.
    fn rotate<const BITS: i32>(self, a: Self::Register) -> Self::Register;

    /// `vpternlogd`: each bit of the result is bit number `4a + 2b + c` of `TABLE`.
    fn logic<const TABLE: i32>(
        self,
        a: Self::Register,
        b: Self::Register,
        c: Self::Register,
    ) -> Self::Register;

    /// `vpshufb`: each byte of `indexes` picks a byte from the same 16 bytes of `a`.
    fn shuffle_bytes(self, a: Self::Register, indexes: Self::Register) -> Self::Register;

    /// `vpermt2d`: each word of `indexes` picks a word, 0 to 15 from `a` and 16 to 31 from `b`.
    fn pick_words(
        self,
        a: Self::Register,
        indexes: Self::Register,
        b: Self::Register,
    ) -> Self::Register;
}
