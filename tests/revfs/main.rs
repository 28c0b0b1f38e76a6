//! Tests of the `revfs` command on real mounts. Run them with `scripts/test`.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod backup;
mod checkout;
mod diff;
mod first_minute;
mod log;
mod sandbox;
mod verify;
