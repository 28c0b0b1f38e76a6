//! Questions about history. Nothing here writes, or waits for a transaction.

pub(super) mod blame;
pub(super) mod follow;
pub(super) mod grep;
pub(super) mod moment;
pub(super) mod names;
pub(super) mod occurrences;
pub(super) mod paths;
pub(super) mod pickaxe;
#[cfg(test)]
mod tests;
pub(super) mod usage;
pub(super) mod when;
