//! The two ways in which programs write a stream.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    Git,
    /// It never quotes a path, names every parent, and lists a commit's changes in no useful order.
    Fossil,
}
