//! Giving up the local copy of the file data that the origin has.

use super::budget::bytes_left;
use super::origin::LazyOrigin;
use super::prefetch::prefetch_essentials;
use crate::error::Result;
use crate::object::{ObjectKind, Part};
use crate::remote::open::OpenRemote;
use crate::remote::survey::overview::Overview;
use crate::remote::survey::whole::OnBrokenPack;
use crate::store::evict_chunks;

/// To follow a sync with the origin. That has told every prune to wait for this device, and so a
/// pack that is sound now stays until the device has said what it needs of it.
pub(in crate::remote) fn evict_confirmed(remote: &OpenRemote, earlier: &Overview) -> Result<()> {
    let store = remote.store();
    if bytes_left(store)? > 0 {
        return Ok(());
    }
    let survey = remote.survey_again(earlier, OnBrokenPack::Skip)?;
    LazyOrigin::outdate_readers();
    let is_confirmed = |id| {
        Ok(survey.index().holds_safely(Part { id, kind: ObjectKind::Chunk })? && store.may_lack(id))
    };
    evict_chunks(&store.lock_maintenance(remote.progress)?, &is_confirmed, remote.progress)?;
    prefetch_essentials(&remote.branches.history)
}
