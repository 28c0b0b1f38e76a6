//! Tests of the `revfs` command on real mounts. Run them with `scripts/test`.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod backup;
mod browse;
mod browser;
mod bundles;
mod checkout;
mod compact;
mod conformance;
mod diff;
mod disk;
mod first_minute;
mod forget;
mod git;
mod git_model;
mod ignore;
mod lazy;
mod library;
mod life_cycle;
mod log;
mod model;
mod packaging;
mod picture;
mod posix;
mod programs;
mod publishing;
mod purge;
mod remotes;
mod replicas;
mod s3;
mod sandbox;
mod settings;
mod torture;
mod unattended;
mod users;
mod verify;
mod web;
