//! `revfs restart`: leaving the mounts to a daemon of another program.
//!
//! The daemon simply exits, since a successor must cope with that anyway. The command then runs a
//! second time, in the successor, which knows from the keeper how it went.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::host::Host;
use super::keeper_protocol::ToKeeper;
use super::protocol::Client;
use crate::error::{Error, Result};
use crate::progress::Progress;
use crate::repo::Mounted;

const QUIET_WAIT: Duration = Duration::from_millis(500);
/// How long other commands get to finish.
const MAX_WAIT: Duration = Duration::from_secs(30);

/// Returns only if it fails. With `is_forced`, other commands are cut off.
pub(crate) fn restart(
    host: &Host,
    program: &File,
    is_forced: bool,
    client: &dyn Client,
    progress: &dyn Progress,
) -> Result<()> {
    require_restartable(host, program)?;
    host.wait_until_settled();
    host.run_movably(client, progress, || {
        if !is_forced && !host.begin_handover(QUIET_WAIT) {
            progress.warn("waiting for other commands to finish");
            if !host.begin_handover(MAX_WAIT) {
                return Err(Error::failed("other commands are still running in the daemon")
                    .with_hint(
                        "try again when they have finished, or pass --force to cut them off",
                    ));
            }
        }
        let outcome = hand_over(host, program, client);
        host.cancel_handover();
        outcome
    })
}

/// In the successor: says how the restart of the daemon with this pid went.
pub(crate) fn confirm_restart(host: &Host, program: &File, former_pid: u32) -> Result<()> {
    host.wait_until_settled();
    let mut replacements = host.briefing().into_iter().flat_map(|briefing| &briefing.replacements);
    match replacements.rfind(|replacement| replacement.former_pid == former_pid).map(|replacement| &replacement.failure) {
        Some(None) if is_running(program)? => Ok(()),
        Some(None) => Err(Error::failed("another `revfs restart`, of another program, came at the same time").with_hint("try again")),
        Some(Some(failure)) => Err(Error::failed(format!("the new daemon did not start: {failure}"))
            .with_hint("the mounts carry on with the program that they had; daemon.log in the repository has more")),
        None => Err(Error::failed(format!("the daemon (pid {former_pid}) died before it was replaced")).with_hint("try again")),
    }
}

fn is_running(program: &File) -> Result<bool> {
    let identity = |file: Metadata| (file.dev(), file.ino());
    Ok(identity(program.metadata()?) == identity(std::fs::metadata("/proc/self/exe")?))
}

fn hand_over(host: &Host, program: &File, client: &dyn Client) -> Result<()> {
    // The wait may have been long.
    require_restartable(host, program)?;
    if client.has_left() {
        return Ok(());
    }
    let keeper = host.keeper().ok_or_else(no_keeper)?;
    tracing::info!("restarting");
    keeper.send(&ToKeeper::Replace, &[program])?;
    host.exit_now()
}

fn require_restartable(host: &Host, program: &File) -> Result<()> {
    let mounts = host.mounts();
    if mounts.is_empty() || host.is_stopping() {
        return Err(Error::failed("the repository has no live mount")
            .with_hint("the next `revfs mount` starts a daemon of its own program"));
    }
    host.keeper().ok_or_else(no_keeper)?;
    let program_device = program.metadata()?.dev();
    for mount in mounts {
        let point = mount.point().display();
        if !mount.is_lasting() {
            return Err(Error::failed(format!("the mount at {point} cannot outlive its daemon"))
                .with_hint("that needs Linux 6.9, and no `norestart`; unmount, and mount again"));
        }
        if mount.device().0 == program_device {
            return Err(Error::failed(format!(
                "this program lies in {point}, which it would have to serve"
            ))
            .with_hint("copy it out of the mount, and run the copy"));
        }
        if mount.work().held_bytes() > 0 {
            return Err(Error::failed(format!(
                "stores or cached writes in {point} wait in memory for room"
            ))
            .with_hint("make room on the repository's disk, and try again"));
        }
    }
    Ok(())
}

fn no_keeper() -> Error {
    Error::failed("the process that keeps the mounts between two daemons has died")
        .with_hint("unmount, and mount again")
}
