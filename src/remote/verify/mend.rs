//! Mending a remote: from its own second copies first, and then from the repository.

use std::collections::BTreeSet;

use super::check::{Checked, RemoteFindings, check};
use crate::error::Result;
use crate::remote::flaw::Flaw;
use crate::remote::index::{RemotePack, Standing};
use crate::remote::open::OpenRemote;
use crate::remote::pack::table::{PackClass, PackName};
use crate::remote::prune::run::replace_flawed;
use crate::remote::survey::overview::Overview;
use crate::remote::survey::whole::{OnBrokenPack, Survey};
use crate::remote::sync::announce::announce_damage;
use crate::remote::sync::publish::{Depth, publish};

/// Returns the flaws that have gone, and what is still wrong.
pub(in crate::remote) fn mend(
    remote: &OpenRemote,
    overview: Overview,
    share: f64,
) -> Result<(Vec<Flaw>, RemoteFindings)> {
    let backend = remote.backend();
    let mut read = BTreeSet::new();
    let Checked { found, mut survey, corrections } = check(remote, overview, share, &mut read)?;
    if found.count() == 0 {
        return Ok((Vec::new(), found));
    }
    let overview = survey.overview.clone();
    for (path, bytes) in corrections {
        backend.write(&path, bytes)?;
    }
    remote.keyring.reread(backend, &overview.collection)?.mend(backend, &overview.collection)?;
    copy_from_twins(remote, &mut survey, &read)?;
    let has_flawed_pack = survey.index().packs.iter().any(|pack| pack.standing == Standing::Flawed);
    let has_altered_bytes = |pack: &&RemotePack| pack.sound_groups.is_some();
    let altered = survey.index().packs.iter().filter(has_altered_bytes).map(|pack| pack.info.name);
    let altered: BTreeSet<PackName> = altered.collect();
    if has_flawed_pack || !survey.lost_indexes.is_empty() {
        replace_flawed(remote, survey)?;
    }
    announce_damage(remote, &overview, altered)?;
    // This brings what no index file names any more, and the device's own state.
    if !remote.identity.is_empty {
        publish(remote, remote.survey_again(&overview, OnBrokenPack::Skip)?, Depth::Thorough)?;
    }

    // The same sample cannot be drawn again, so the packs that were found damaged are all read.
    let overview = overview.read_again(backend, &remote.keyring.keys)?;
    let is_still_there = |flaw: &Flaw| {
        flaw.path.contains("/packs/") && overview.collection.size(&flaw.path).is_some()
    };
    let share = if found.flaws.iter().any(is_still_there) && has_flawed_pack { 1.0 } else { share };
    let remaining = check(remote, overview, share, &mut read)?.found;
    let mut mended = found.flaws;
    mended.retain(|flaw| remaining.flaws.iter().all(|other| other.path != flaw.path));
    Ok((mended, remaining))
}

/// Writes a file of a pack of metadata again, if the other is among the `sound` ones.
fn copy_from_twins(
    remote: &OpenRemote,
    survey: &mut Survey,
    sound: &BTreeSet<String>,
) -> Result<()> {
    let collection = &survey.overview.collection;
    for pack in &mut survey.packs.index.packs {
        let good = pack.files.iter().find(|file| sound.contains(&file.path));
        if let Some(good) = good.filter(|_| pack.standing == Standing::Flawed)
            && pack.info.class == PackClass::Metadata
        {
            let bytes = remote.backend().read(&good.path, 0..good.size)?;
            for path in collection.pack_paths(&pack.info.device, pack.info.name) {
                if path != good.path {
                    remote.backend().write(&path, bytes.clone())?;
                }
            }
            pack.standing = Standing::Sound;
        }
    }
    Ok(())
}
