//! The outcome of storing one file or directory of the source.

/// An entry, or the contents of a directory, as it goes into the new tree.
#[derive(Clone)]
pub(super) struct Built<T> {
    pub stored: T,
    /// Whether it stays true to the source for as long as a scan finds the same metadata. Only then
    /// may the stat cache vouch for it.
    pub is_cacheable: bool,
}
