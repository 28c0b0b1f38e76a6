//! History's part of `verify`. Damage is a finding here and not a failure, so these functions read
//! on past it.

pub(super) mod damage;
pub(super) mod indexes;
pub(super) mod orphans;
pub(super) mod revisions;
#[cfg(test)]
mod tests;
