//! Bytes of blob files that the tables know nothing of.
//!
//! As a rule a crash has left them, and they are garbage. But somebody may have put a lost file
//! back, or older tables over newer files, and then they can be the only copy.

use std::collections::BTreeMap;
use std::fs;

use crate::error::{Context, Error, Result};
use crate::object::ObjectKind;
use crate::progress::Progress;
use crate::store::blob::file::{BlobFile, Side};
use crate::store::blob::scan::BlobScanner;
use crate::store::group::Group;
use crate::store::repair::losses::has_losses;
use crate::store::shared::Shared;

/// Keeps those that may matter from the collection that follows.
pub(super) fn guard_unrecorded(shared: &Shared, progress: &dyn Progress) -> Result<()> {
    let horizon = shared.seal_files()?;
    let recorded: BTreeMap<BlobFile, u64> = shared.files()?.into_iter().collect();
    let mut files = BlobFile::list(&shared.dir)?;
    files.retain(|file| file.number < horizon);
    if has_losses(shared)? {
        for file in &files {
            let name = file.name();
            let len = fs::metadata(shared.dir.file(&name)).context(|| &name)?.len();
            if len > recorded.get(file).copied().unwrap_or(0) {
                return Err(Error::damage(format!("{name} may hold data that was lost"))
                    .with_hint("nothing was removed; run `revfs repair`, and then compact again"));
            }
        }
    }

    files.retain(|file| !recorded.contains_key(file));
    // A file that was missing during a backup has lost its row, and its groups have kept theirs.
    for row in shared.summaries() {
        let (_, summary) = row?;
        files.retain(|file| summary.locations().all(|location| location.file != *file));
    }
    if has_unknown_commit(shared, &files)? {
        for file in &files {
            shared.dir.set_aside(&file.name())?;
        }
        progress.warn(
            "some blob files hold revisions that the tables do not have, as after a crash or after \
             an older copy was put over the repository; they are now in damaged/",
        );
    }
    Ok(())
}

fn has_unknown_commit(shared: &Shared, files: &[BlobFile]) -> Result<bool> {
    for file in files.iter().filter(|file| file.side == Side::Mirror) {
        let mut scanner = BlobScanner::open(&shared.dir, *file)?;
        while let Some(record) = scanner.next_record()? {
            // What a crash has torn is of no use.
            let Ok(group) = Group::unpack(scanner.read_group(&record)?) else { continue };
            scanner.skip(&record);
            for (id, object) in (0..group.len()).filter_map(|at| group.member(at, shared.hash)) {
                if object.kind == ObjectKind::Commit && shared.place(id)?.is_none() {
                    return Ok(true);
                }
            }
        }
    }
    Ok(false)
}
