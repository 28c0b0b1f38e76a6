use indicatif::{HumanBytes, HumanCount};
use rustc_hash::FxHashMap;
use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::history::{RevNo, Revision};
use crate::object::{DirId, DirRef, Source, with_stack};
use crate::progress::Unit;
use crate::remote::LazyUsage;

/// Count the revisions, the size that they show, and the size that they take
#[derive(clap::Args)]
pub(in crate::cli) struct Stats {}

impl CliCommand for Stats {
    fn hosting(&self) -> Hosting {
        Hosting::Inspecting
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        match LazyUsage::of(cx.store().dir()) {
            Some(usage) => report_lazy(cx, &usage)?,
            None => report_full(cx)?,
        }
        Ok(Exit::Done)
    }
}

fn report_full(cx: &CommandContext) -> Result<()> {
    let mut known_sizes = FxHashMap::default();
    let mut revision_size = |revision: &Revision| {
        let tree = cx.history().commit(revision)?.tree;
        tree_size(cx.store(), tree, &mut known_sizes)
    };
    let mut revisions = 0;
    let mut logical = 0u64;
    cx.progress().stage("Measuring revisions", Unit::Items, None);
    for revision in cx.history().revisions_from(RevNo(1)) {
        logical = logical.saturating_add(revision_size(&revision?)?);
        revisions += 1;
        cx.progress().advance(1)?;
    }
    let latest = match cx.history().head(&cx.branch()?)? {
        Some(head) => revision_size(&head)?,
        None => 0,
    };
    let stored = cx.store().dir().stored_bytes()?;

    let report = json!({
        "revisions": revisions,
        "latest_size": latest,
        "logical_size": logical,
        "stored_size": stored,
    });
    cx.console.report(&report, || {
        let lines = [
            format!("Revisions      {}", HumanCount(revisions)),
            format!("Latest size    {}", HumanBytes(latest)),
            format!("Logical size   {}", HumanBytes(logical)),
            format!("Stored size    {}", HumanBytes(stored)),
        ];
        lines.join("\n")
    })
}

/// Logical sizes are left out, since measuring them would fetch every directory.
fn report_lazy(cx: &CommandContext, usage: &LazyUsage) -> Result<()> {
    let mut revisions = 0;
    for revision in cx.history().revisions_from(RevNo(1)) {
        revision?;
        revisions += 1;
    }
    let stored = cx.store().dir().stored_bytes()?;

    let report = json!({
        "revisions": revisions,
        "latest_size": null,
        "logical_size": null,
        "stored_size": stored,
        "cached_bytes": usage.cached,
        "fetched_bytes": usage.fetched,
    });
    cx.console.report(&report, || {
        let lines = [
            format!("Revisions      {}", HumanCount(revisions)),
            format!("Stored size    {}", HumanBytes(stored)),
            format!("In the cache   {}", HumanBytes(usage.cached)),
            format!("Fetched        {}", HumanBytes(usage.fetched)),
        ];
        lines.join("\n")
    })
}

/// The bytes in all the files below `dir`. Each distinct directory is read once.
fn tree_size(source: &dyn Source, dir: DirRef, known: &mut FxHashMap<DirId, u64>) -> Result<u64> {
    if let Some(size) = known.get(&dir.id) {
        return Ok(*size);
    }
    let mut total = 0u64;
    for entry in dir.entries(source) {
        let (_, entry) = entry?;
        let size = match entry.as_dir() {
            Some(child) => with_stack(|| tree_size(source, child, known))?,
            None => entry.as_file().map_or(0, |file| file.size),
        };
        total = total.saturating_add(size);
    }
    known.insert(dir.id, total);
    Ok(total)
}
