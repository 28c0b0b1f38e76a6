//! A repository's mounts, live and dead, and the processes behind them.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::console::{Colour, Console};
use super::text::printable;
use crate::daemon::{Host, Mount, NamedMount, log_path};
use crate::error::Result;
use crate::mount_table::Whereabouts;
use crate::object::quote;
use crate::publish::set_bytes;
use crate::repo::Mounted;

pub(in crate::cli) struct MountsReport {
    live: Vec<(Arc<Mount>, Whereabouts)>,
    /// The points of the mounts that have lost their daemon for good.
    dead: Vec<PathBuf>,
    keeper_pid: Option<u32>,
    restarts: u64,
    crashes: u64,
    log: PathBuf,
}

impl MountsReport {
    /// `named` is the mount through which the user named the repository.
    pub fn read(host: &Host, named: Option<&NamedMount>) -> Result<Self> {
        let mut live = Vec::new();
        for mount in host.mounts() {
            let whereabouts = mount.whereabouts()?;
            live.push((mount, whereabouts));
        }
        let mut dead = host.repo.mounts.dead()?;
        // It may be in another namespace, or name the repository by an old path.
        if let Some(named) = named.filter(|named| host.mount_on(named.device).is_none())
            && !dead.iter().any(|point| *point == named.point)
        {
            dead.push(named.point.clone().into());
        }
        let briefing = host.briefing().filter(|_| !live.is_empty());
        Ok(Self {
            keeper_pid: briefing.filter(|_| host.has_keeper()).map(|briefing| briefing.keeper_pid),
            restarts: briefing.map_or(0, |briefing| briefing.restarts),
            crashes: briefing.map_or(0, |briefing| briefing.crashes),
            log: log_path(host.repo.store.dir()),
            live,
            dead,
        })
    }

    pub fn add_to_json(&self, mut report: Value) -> Value {
        report["mounts"] = self
            .live
            .iter()
            .map(|(mount, whereabouts)| self.mount_json(mount, whereabouts))
            .collect();
        report["dead_mounts"] =
            self.dead.iter().map(|point| with_point(json!({}), point)).collect();
        // Only a daemon has mounts, and the command then runs in it.
        report["daemon_pid"] = json!((!self.live.is_empty()).then(std::process::id));
        report["keeper_pid"] = json!(self.keeper_pid);
        report["restarts"] = json!(self.restarts);
        report["crashes"] = json!(self.crashes);
        report
    }

    pub fn print(&self, console: &Console) -> Result<()> {
        for (mount, whereabouts) in &self.live {
            print_mount(console, mount, whereabouts)?;
        }
        for point in &self.dead {
            let point = quoted(point);
            let line = format!(
                "The mount at {point} is dead: its daemon has ended; `revfs mount` replaces it, and `revfs unmount` clears it"
            );
            console.line(console.paint(Colour::Red, line))?;
        }
        if self.live.is_empty() {
            return Ok(());
        }
        console.line(format_args!(
            "Daemon {} logs to {}",
            std::process::id(),
            self.log.display()
        ))?;
        if self.restarts + self.crashes > 0 {
            let Self { restarts, crashes, .. } = self;
            console
                .line(format_args!("  Restarts: {restarts} on request, {crashes} after a crash"))?;
        }
        if self.keeper_pid.is_none() {
            console.line(console.paint(
                Colour::Yellow,
                "  Its keeper has died, so the mounts end with this daemon",
            ))?;
        }
        Ok(())
    }

    fn mount_json(&self, mount: &Mount, whereabouts: &Whereabouts) -> Value {
        let failure = mount.last_failure().map(|failure| {
            json!({ "time": failure.time.timestamp().to_string(), "error": failure.error.to_string() })
        });
        let value = json!({
            "branch": mount.work().branch(),
            "read_only": !mount.is_writable() || whereabouts.is_read_only,
            "fast": mount.is_fast(),
            "failure": failure,
            "auto_forget_failure": mount.thinning_failure().map(|error| error.to_string()),
            "bytes_waiting_for_room": mount.work().held_bytes(),
            "attached": whereabouts.is_attached,
            "held_by": whereabouts.holders.iter().map(|point| with_point(json!({}), point)).collect::<Value>(),
            "outlives_daemon": mount.is_lasting() && self.keeper_pid.is_some(),
        });
        with_point(value, &whereabouts.point)
    }
}

fn print_mount(console: &Console, mount: &Mount, whereabouts: &Whereabouts) -> Result<()> {
    let point = quoted(&whereabouts.point);
    let access = match mount.is_writable() && !whereabouts.is_read_only {
        true if mount.is_fast() => ", fast",
        true => "",
        false => ", read-only",
    };
    let state = if whereabouts.is_attached { "Mounted at" } else { "Unmounted from" };
    console.line(format_args!("{state} {point} ({}{access})", mount.work().branch()))?;
    if !whereabouts.is_attached || !whereabouts.holders.is_empty() {
        let adverb = if whereabouts.is_attached { "Also" } else { "Still" };
        let holders = whereabouts.describe_holders();
        console.line(format_args!("  {adverb} in use by {}", printable(holders.as_bytes())))?;
    }
    if !mount.is_lasting() {
        console.line("  It ends with its daemon")?;
    }
    if let Some(failure) = mount.last_failure() {
        let time = failure.time.timestamp();
        let line = format!("  Its snapshot at {time:.0} failed: {}", failure.error);
        console.line(console.paint(Colour::Red, line))?;
    }
    if let Some(error) = mount.thinning_failure() {
        console.line(console.paint(Colour::Red, format_args!("  auto-forget failed: {error}")))?;
    }
    let held_bytes = mount.work().held_bytes();
    if held_bytes > 0 && mount.is_writable() {
        let held = HumanBytes(held_bytes);
        let how = if mount.is_fast() { "of cached writes" } else { "stored through mappings" };
        let line = format!("  {held} {how} wait in memory for room on the disk");
        console.line(console.paint(Colour::Red, line))?;
    }
    Ok(())
}

fn quoted(point: &Path) -> String {
    quote(point.as_os_str().as_bytes()).to_string()
}

fn with_point(mut value: Value, point: &Path) -> Value {
    set_bytes(&mut value, "path", point.as_os_str().as_bytes());
    value
}
