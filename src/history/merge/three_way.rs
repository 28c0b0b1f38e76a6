//! The rule by which every part of a merge decides, and the two sides that it decides between.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    /// The branch that is merged into.
    Ours,
    /// The revision that is merged in.
    Theirs,
}

/// The value that differs from the base wins. `None` if both do, and disagree.
///
/// With no base, the two must be equal.
pub(super) fn pick<T: PartialEq>(base: Option<T>, ours: T, theirs: T) -> Option<T> {
    if ours == theirs || base.as_ref() == Some(&theirs) {
        Some(ours)
    } else if base == Some(ours) {
        Some(theirs)
    } else {
        None
    }
}
