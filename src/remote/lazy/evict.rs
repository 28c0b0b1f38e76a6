//! Giving up the local copy of the file data that the origin has.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::budget::bytes_left;
use super::origin::LazyOrigin;
use super::prefetch::prefetch_essentials;
use crate::error::Result;
use crate::remote::index::Standing;
use crate::remote::open::OpenRemote;
use crate::remote::pack::table::PackName;
use crate::remote::survey::overview::Overview;
use crate::remote::survey::whole::OnBrokenPack;
use crate::remote::sync::announce::announce_damage;
use crate::remote::verify::packs::reads_back;
use crate::store::evict_chunks;

/// To follow a sync with the origin, which began with the listing `earlier`. That has told every
/// prune to wait for this device, and so a pack that is sound now stays until the device has said
/// what it needs of it.
///
/// A pack that the sync has not just written is read first. Says whether one was damaged.
pub(in crate::remote) fn evict_confirmed(remote: &OpenRemote, earlier: &Overview) -> Result<bool> {
    let store = remote.store();
    if bytes_left(store)? > 0 {
        return Ok(false);
    }
    let survey = remote.survey_again(earlier, OnBrokenPack::Skip)?;
    LazyOrigin::outdate_readers();
    let index = survey.index();
    let older = earlier.collection.packs();
    let verdicts = RefCell::new(BTreeMap::<PackName, bool>::new());
    let is_confirmed = |id| {
        let Some(pack) = index.locate(id)?.map(|best| index.pack(best.pack)) else {
            return Ok(false);
        };
        let name = pack.info.name;
        if pack.standing != Standing::Sound || !store.may_lack(id) {
            return Ok(false);
        }
        if !verdicts.borrow().contains_key(&name) {
            let is_own_and_new =
                pack.info.device == remote.device.name && !older.contains_key(&name);
            verdicts.borrow_mut().insert(name, is_own_and_new || reads_back(remote, pack)?);
        }
        Ok(verdicts.borrow()[&name])
    };
    evict_chunks(&store.lock_maintenance(remote.progress)?, &is_confirmed, remote.progress)?;
    let mut damaged = verdicts.into_inner();
    damaged.retain(|_, is_sound| !*is_sound);
    let has_found_damage = !damaged.is_empty();
    announce_damage(remote, earlier, damaged.into_keys().collect())?;
    prefetch_essentials(&remote.branches.history)?;
    Ok(has_found_damage)
}
