//! Choosing the index files to replace: those that are lost, mostly about packs that have gone, or
//! small and many.

use std::collections::{BTreeMap, BTreeSet};

use super::plan::{Effort, MANY, is_in_flight};
use crate::remote::index::{RemotePack, Standing};
use crate::remote::open::OpenRemote;
use crate::remote::pack::table::PackName;
use crate::remote::survey::whole::Survey;

const SMALL_INDEX_BYTES: u64 = 256 << 10;

pub(super) struct IndexPlan {
    pub going: BTreeSet<PackName>,
    /// The positions of the packs that no other index file has.
    pub packs: Vec<u32>,
}

impl IndexPlan {
    pub fn of(remote: &OpenRemote, survey: &Survey, effort: Effort) -> Self {
        let counting =
            (0..).zip(&survey.index().packs).filter(|(_, it)| it.standing != Standing::Gone);
        let by_name: BTreeMap<PackName, &RemotePack> =
            counting.clone().map(|(_, pack)| (pack.info.name, pack)).collect();
        let files = survey.overview.collection.indexes();
        let mut going = survey.lost_indexes.clone();
        let mut small = Vec::new();
        for (name, (_, info)) in survey.indexes.iter().filter(|_| effort != Effort::Mend) {
            let alive: Vec<_> = info.packs.iter().filter_map(|pack| by_name.get(pack)).collect();
            let dead = info.packs.len() - alive.len();
            if alive.iter().any(|pack| is_in_flight(remote, survey, pack)) {
                continue;
            } else if dead > alive.len() || (effort == Effort::Scrub && dead > 0) {
                going.insert(*name);
            } else if files.get(name).is_some_and(|(_, file)| file.size < SMALL_INDEX_BYTES) {
                small.push(*name);
            }
        }
        if small.len() >= MANY {
            going.extend(small);
        }
        let staying = survey.indexes.iter().filter(|(name, _)| !going.contains(name));
        let indexed: BTreeSet<&PackName> = staying.flat_map(|(_, (_, info))| &info.packs).collect();
        let lacking = counting.filter(|(_, pack)| {
            !indexed.contains(&pack.info.name) && !pack.info.is_salvaged && pack.is_confirmed
        });
        Self { going, packs: lacking.map(|(position, _)| position).collect() }
    }
}
