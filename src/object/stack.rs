//! Recursing through trees of any depth.

/// One level of a walk must need less stack than this.
const MIN_FREE_BYTES: usize = 256 << 10;
const GROWTH_BYTES: usize = 4 << 20;

/// Runs one level of a recursive tree walk, growing the stack first if it is nearly used up.
pub(crate) fn with_stack<T>(level: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(MIN_FREE_BYTES, GROWTH_BYTES, level)
}
