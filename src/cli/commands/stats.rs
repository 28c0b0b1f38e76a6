use indicatif::{HumanBytes, HumanCount};
use rustc_hash::FxHashMap;

use super::Command;
use crate::cli::Context;
use crate::daemon::Exit;
use crate::error::Result;
use crate::history::RevNo;
use crate::object::{DirId, DirRef, Source, with_stack};
use crate::progress::{Progress, Unit};
use crate::remote::LazyUsage;

/// Count the revisions, the size that they show, and the size that they take
#[derive(clap::Args)]
pub(in crate::cli) struct Stats {}

impl Command for Stats {
    fn run(&self, cx: &Context) -> Result<Exit> {
        if let Some(usage) = LazyUsage::of(cx.store().dir()) {
            return report_lazy(cx, &usage).map(|()| Exit::Done);
        }
        let (mut sizes, mut revisions, mut logical) = (FxHashMap::default(), 0, 0u64);
        let mut size_of =
            |revision| size(cx.store(), cx.history().commit(&revision)?.tree, &mut sizes);
        cx.stage("Measuring revisions", Unit::Items, None);
        for revision in cx.history().revisions_from(RevNo(1)) {
            logical = logical.saturating_add(size_of(revision?)?);
            revisions += 1;
            cx.advance(1)?;
        }
        let latest = cx.history().head(&cx.branch()?)?.map_or(Ok(0), size_of)?;
        let stored = cx.store().dir().stored_bytes()?;
        let report = serde_json::json!({
            "revisions": revisions, "latest_size": latest, "logical_size": logical, "stored_size": stored,
        });
        cx.report(&report, || {
            let [latest, logical, stored] = [latest, logical, stored].map(HumanBytes);
            let revisions = HumanCount(revisions);
            format!("Revisions      {revisions}\nLatest size    {latest}\nLogical size   {logical}\nStored size    {stored}")
        })?;
        Ok(Exit::Done)
    }
}

/// Logical sizes are left out, since measuring them would fetch every directory.
fn report_lazy(cx: &Context, usage: &LazyUsage) -> Result<()> {
    let revisions =
        cx.history().revisions_from(RevNo(1)).try_fold(0, |n, row| row.map(|_| n + 1))?;
    let stored = cx.store().dir().stored_bytes()?;
    let report = serde_json::json!({
        "revisions": revisions, "latest_size": null, "logical_size": null, "stored_size": stored,
        "cached_bytes": usage.cached, "fetched_bytes": usage.fetched,
    });
    cx.report(&report, || {
        let [stored, cached, fetched] = [stored, usage.cached, usage.fetched].map(HumanBytes);
        let revisions = HumanCount(revisions);
        format!("Revisions      {revisions}\nStored size    {stored}\nIn the cache   {cached}\nFetched        {fetched}")
    })
}

/// The bytes in all the files below `dir`. Each distinct directory is read once.
fn size(source: &dyn Source, dir: DirRef, known: &mut FxHashMap<DirId, u64>) -> Result<u64> {
    if let Some(size) = known.get(&dir.id) {
        return Ok(*size);
    }
    let mut total = 0u64;
    for entry in dir.entries(source) {
        let (_, entry) = entry?;
        let own = Ok(entry.as_file().map_or(0, |file| file.size));
        total = total.saturating_add(
            entry.as_dir().map_or(own, |dir| with_stack(|| size(source, dir, known)))?,
        );
    }
    known.insert(dir.id, total);
    Ok(total)
}
