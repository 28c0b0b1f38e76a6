//! The daemon's log. It is the process's standard error, and a daemon runs even if it has none.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::Stdio;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::store::RepoDir;

/// Above this size the log is moved to `daemon.log.1` when a daemon starts.
const MAX_LOG_BYTES: u64 = 4 << 20;

const LOG_FILE: &str = "daemon.log";

pub(crate) fn log_path(dir: &RepoDir) -> PathBuf {
    dir.path().join(LOG_FILE)
}

/// The standard error for a daemon in the background.
pub(super) fn open_log(dir: &RepoDir) -> Stdio {
    let path = dir.file(LOG_FILE);
    if fs::symlink_metadata(&path).is_ok_and(|log| log.len() > MAX_LOG_BYTES) {
        // If it cannot be moved, it only goes on growing.
        _ = fs::rename(&path, path.with_extension("log.1"));
    }
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    match File::options().create(true).append(true).custom_flags(flags).open(path) {
        Ok(log) => log.into(),
        // History can be mounted from a disk that takes no log.
        Err(_) => Stdio::null(),
    }
}

pub(super) fn start_logging() {
    let format = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    // The FUSE library warns of each request that it refuses, such as the `ioctl` of `isatty`.
    let levels = Targets::new().with_default(Level::INFO).with_target("fuser", Level::ERROR);
    // This fails if the program that called `run_cli` has a logger of its own, which then serves.
    _ = format.log_internal_errors(false).finish().with(levels).try_init();
}
