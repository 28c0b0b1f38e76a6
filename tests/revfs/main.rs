//! Tests of the `revfs` command on real mounts. Run them with `scripts/test`.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod accidents;
mod awkward_trees;
mod backup;
mod branches;
mod browse;
mod checkout;
mod compact;
mod conformance;
mod diff;
mod first_minute;
mod forget;
mod format;
mod fresh_answers;
mod git;
mod git_model;
mod identity;
mod ignore;
mod keeper;
mod library;
mod life_cycle;
mod log;
mod merge;
mod merge_against_git;
mod model;
mod packaging;
mod posix;
mod prefill;
mod programs;
mod publishing;
mod purge;
mod recipes;
mod remotes;
mod remounting;
mod replacing;
mod restore;
mod sandbox;
mod settings;
mod support;
mod torture;
mod unattended;
mod users;
mod verify;
mod web;
