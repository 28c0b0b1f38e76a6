//! Putting all of an ordinary directory into `work/`, ignored files too, as if it had been copied there.

use super::scan::scan_sources;
use super::selection::SourceSelection;
use super::sources::Sources;
use super::stat::FileStat;
use super::stat_cache::StatCache;
use super::tree_builder::{BuiltTree, TreeBuilder};
use crate::error::{Error, Result};
use crate::progress::Progress;
use crate::work::{BranchLock, IfOpen, replace_tree, stage_with_ignored};

/// Replaces whatever `work/` showed, and says whether that was anything else. A path that cannot be read
/// in full is an error.
pub(crate) fn load_directory(
    lock: &BranchLock,
    sources: &Sources,
    reread: bool,
    progress: &dyn Progress,
) -> Result<bool> {
    let store = lock.work.store();
    let old = stage_with_ignored(lock, progress)?;
    let repository = FileStat::of(store.dir().handle())?.inode();
    let scan = scan_sources(sources, repository, &SourceSelection::everything(sources)?, progress)?;
    let mut cache = StatCache::load(store, &lock.work.branch())?;
    if reread {
        cache.invalidate_all();
    }
    // It compares each object that is stored already with the one that it is given.
    let writer = store.writer();
    let BuiltTree { root, problems, .. } =
        TreeBuilder::new(sources, None, &scan.dirs, &writer, &mut cache, progress)
            .build(&old, None)?;
    if let Some(first) = scan.problems.iter().chain(&problems).next() {
        return Err(Error::failed(format!("cannot read {}: {}", first.path, first.error)));
    }
    writer.flush()?;
    replace_tree(lock, &root, IfOpen::Refuse, progress, |_| Ok(()))?;
    cache.save(&scan.dirs)?;
    Ok(root != old || writer.added_bytes() > 0)
}
