//! Recursing through trees of any depth.

/// Runs one level of a recursive tree walk, growing the stack first if it is nearly used up.
pub(crate) fn with_stack<T>(level: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 4 << 20, level)
}
