//! Replicas that meet through folders and bundles, with no mount and no network.

mod bundles;
mod exchange;
mod gate;
mod model;
mod pruning;
mod replica;
