//! Taking over the mounts that an earlier daemon has served.
//!
//! Several mounts may show one layer, and a file with no name lives for as long as any of them holds
//! it. So all are restored before anything is freed, and before any is served.

use std::fs::File;
use std::sync::Arc;

use super::host::Host;
use super::keeper_protocol::{KeptMount, ToKeeper};
use super::mount_plan::MountNote;
use super::mounting::Connected;
use crate::error::{Context, Error, Result};
use crate::fuse::Beginning;
use crate::repo::Mounted;
use crate::view::resume_view;
use crate::work::takeover::end_takeover;

/// A mount that cannot be restored is given up, unless the keeper has another program to try.
pub(super) fn take_over(host: &Arc<Host>, kept: Vec<(KeptMount, Vec<File>)>) -> Result<()> {
    let is_on_trial = host.briefing().is_some_and(|briefing| briefing.is_on_trial);
    let mut restored = Vec::new();
    let mut failures = Vec::new();
    for (mount, files) in kept {
        let id = mount.id;
        match restore(host, mount, files) {
            Ok(connected) => restored.push(connected),
            Err(error) => failures.push((id, error)),
        }
    }
    // With none restored the cause may be one that passes, and the keeper tries again.
    if (is_on_trial || restored.is_empty())
        && let Some((_, error)) = failures.pop()
    {
        return Err(error);
    }
    for (id, error) in failures {
        tracing::error!("{error}");
        host.tell_keeper(&ToKeeper::Drop(id));
    }
    for work in host.repo.branches.open_work() {
        end_takeover(&work);
    }
    for connected in restored {
        let mount = &connected.mount;
        tracing::info!("took over {}", mount.point().display());
        let reservation = host.repo.mounts.reserve_again(mount.work());
        connected.serve(host, &reservation, &[])?;
    }
    Ok(())
}

fn restore(host: &Host, mount: KeptMount, files: Vec<File>) -> Result<Connected> {
    let mut note: MountNote = serde_json::from_value(mount.note)
        .map_err(|_| Error::failed("the mounts were made by a newer revfs"))?;
    let point = note.plan.point.clone();
    let restore = || {
        let Ok([device, first, second]) = <[File; 3]>::try_from(files) else {
            return Err(Error::failed("the keeper does not have its files"));
        };
        let is_writable = !note.plan.options.read_only;
        let work = host.repo.branches.take_over(note.family, &note.branch)?;
        note.family = work.keep_identities(is_writable);
        let view = resume_view(host.repo.clone(), work, note.plan.access(), [first, second])?;
        Connected::new(view, &device, note, Beginning::Takeover)
    };
    restore().context(|| format!("cannot take over {}", point.display()))
}
