use std::sync::Arc;

use serde_json::json;

use super::Command;
use crate::cli::Context;
use crate::daemon::Exit;
use crate::error::{Error, Result};
use crate::history::RefName;
use crate::work::{Rescue, Work};

/// Make work/ show another branch
///
/// Pending edits are committed on the old branch first. Ignored files come along.
#[derive(clap::Args)]
pub(in crate::cli) struct Switch {
    /// The branch to switch to
    branch: String,

    /// Where the new branch starts [default: latest]
    #[arg(value_name = "REV", requires = "create")]
    start: Option<String>,

    /// Create the branch first
    #[arg(short, long)]
    create: bool,
}

impl Command for Switch {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let target = RefName::new(&self.branch)?;
        let occasion = format!("switching to {target}");
        let (has_moved, saved) =
            cx.rescuing(&occasion, |rescue| self.switch(cx, &target, rescue))?;
        let mut value = cx.ref_json(&target, cx.history().head(&target)?.as_ref())?;
        value["saved"] = json!(saved);
        let verb = if has_moved { "Switched to" } else { "Already on" };
        cx.report(&value, || format!("{verb} {target}")).map(|()| Exit::Done)
    }
}

impl Switch {
    /// Says whether `work/` was on another branch.
    fn switch(&self, cx: &Context, target: &RefName, rescue: &mut Rescue) -> Result<bool> {
        let _arranging = cx.host.arranging.lock();
        let work = cx.work()?;
        if self.create {
            cx.history().check_new_name(target)?;
        } else if work.branch() == *target {
            return Ok(false);
        }
        let is_pinned = cx.mount().is_some_and(|mount| mount.plan.branch.is_some());
        require_mounts_agree(cx, &work, target, is_pinned)?;
        if self.create {
            self.create(cx, &work, target, rescue)?;
        }
        cx.repo().switch(&work, target, !is_pinned, rescue).inspect_err(|_| {
            // The same command should work once the cause is gone.
            _ = self.create.then(|| cx.repo().delete_branch(target, cx));
        })?;
        let mounts = cx.host.mounts();
        mounts.iter().filter(|m| Arc::ptr_eq(m.work(), &work)).for_each(|m| m.record_branch());
        Ok(true)
    }

    fn create(&self, cx: &Context, work: &Work, name: &RefName, rescue: &mut Rescue) -> Result<()> {
        if self.start.is_none() {
            rescue.commit(&work.turn())?;
        }
        cx.repo().create_branch(name, &cx.resolve(self.start.as_deref().unwrap_or("latest"))?, cx)
    }
}

/// All the mounts of a branch share its layer, so they switch together. That is right only for
/// those that follow the current branch, when that moves too.
fn require_mounts_agree(
    cx: &Context,
    work: &Arc<Work>,
    target: &RefName,
    is_pinned: bool,
) -> Result<()> {
    let own = cx.mount();
    for mount in cx.host.mounts() {
        let (branch, point) = (mount.work().branch(), mount.plan.point.display());
        let is_own = own.as_ref().is_some_and(|own| Arc::ptr_eq(own, &mount));
        let must_stay = !is_own && (is_pinned || mount.plan.branch.is_some());
        if branch == *target || (must_stay && Arc::ptr_eq(mount.work(), work)) {
            let message = format!("cannot switch to {target}: {branch} is mounted at {point}");
            return Err(Error::failed(message).with_hint("unmount that first, or work there"));
        }
    }
    Ok(())
}
