//! Writing the device's state, which is the one step that changes what it tells the others.

use std::collections::BTreeSet;

use bytes::Bytes;
use jiff::Timestamp;

use crate::error::{Error, Result};
use crate::remote::crypto::key::Key;
use crate::remote::decsync::collection::{MARKER, MARKER_FILE};
use crate::remote::decsync::entries::{SEQUENCES_FILE, TimedEntries};
use crate::remote::decsync::state::DeviceState;
use crate::remote::open::OpenRemote;
use crate::remote::pack::table::PackName;
use crate::remote::survey::overview::{DeviceView, Overview, read_small};
use crate::remote::survey::whole::Survey;
use crate::store::Purpose;

/// Writes what must come before any pack of this device: the marker, the key, and in a remote of
/// format 1 a first state. That makes the first release refuse the remote, before it could misread it.
pub(in crate::remote) fn prepare(remote: &OpenRemote, survey: &mut Survey) -> Result<()> {
    let name = &remote.device.name;
    if survey.locked.contains(name) {
        return Err(Error::failed("this repository has written to it with another password")
            .with_hint("sync with that one; `revfs key add` lets one password open all"));
    }
    let overview = &mut survey.overview;
    let sequence = overview.state_of(name).sequence;
    remote.store().room().spend(Purpose::Upkeep, 0, || remote.device.remember(sequence))?;
    if overview.devices.is_empty() {
        remote.backend().write(MARKER_FILE, MARKER.into())?;
    }
    // A new key is only in memory so far, and packs that outlived it could never be read.
    remote.keyring.write_new_files(
        remote.backend(),
        &overview.collection,
        overview.devices.is_empty(),
    )?;
    let has_state = overview.devices.values().any(|view| view.stored.is_some() || view.is_locked);
    if overview.collection.has_format_1() && !has_state {
        announce(remote, overview, |_| {})?;
        write_entry_files(remote, overview, None)?;
        remote.progress.warn("the remote now has format 2, which older releases refuse");
    }
    Ok(())
}

/// Durably replaces the state by the next one, as `change` leaves that. `overview` then shows it.
pub(in crate::remote) fn announce(
    remote: &OpenRemote,
    overview: &mut Overview,
    change: impl FnOnce(&mut DeviceState),
) -> Result<()> {
    let name = &remote.device.name;
    let mut state = overview.state_of(name);
    // A state that has been lost may have been seen, or retired, under a higher sequence.
    let others = overview.devices.values().map(|view| &view.state);
    let recalled = others.flat_map(|it| {
        it.retired.get(name.as_str()).copied().into_iter().chain([it.seen_of(name)])
    });
    let above = recalled.fold(state.sequence, u64::max);
    let room = remote.store().room();
    state.sequence = room.spend(Purpose::Upkeep, 0, || remote.device.next_sequence(above))?;
    state.time = Timestamp::now().as_second();
    change(&mut state);
    state.copy = remote.copy_stamp()?;

    let key = remote.writing_key(overview).clone();
    let bytes = Bytes::from(state.seal(&key)?);
    let [first, copy] = overview.collection.state_paths(name);
    match remote.backend().write(&first, bytes.clone()) {
        // A full remote must still take a state, or nothing could ever be deleted from it.
        Err(error) if error.is_out_of_room() && overview.state_of(name).sequence > 0 => {
            return announce_in_place(remote, overview, state, (key, bytes));
        }
        written => written?,
    }
    write_spare(remote, &copy, bytes.clone())?;
    let view = DeviceView { state, stored: Some((key, bytes)), ..DeviceView::default() };
    overview.devices.insert(name.clone(), view);
    Ok(())
}

/// Makes room for the state by deleting files that only repeat it, and then writes those again.
fn announce_in_place(
    remote: &OpenRemote,
    overview: &mut Overview,
    state: DeviceState,
    (key, bytes): (Key, Bytes),
) -> Result<()> {
    let name = &remote.device.name;
    let backend = remote.backend();
    let [first, copy] = overview.collection.state_paths(name);
    for file in overview.state_of(name).entries.files(name, &key)?.keys() {
        backend.delete(&overview.collection.path(name, file))?;
    }
    if backend.write(&first, bytes.clone()).is_err() {
        backend.delete(&copy)?;
        backend.write(&first, bytes.clone())?;
    }
    let view = DeviceView { state, stored: Some((key, bytes.clone())), ..DeviceView::default() };
    overview.devices.insert(name.clone(), view);
    match write_spare(remote, &copy, bytes).and_then(|()| write_entry_files(remote, overview, None))
    {
        // The next sync writes what is lacking.
        Err(error) if error.is_out_of_room() => Ok(()),
        written => written,
    }
}

/// Replaces a file that follows from the state, even if there is no room for the old one beside it.
fn write_spare(remote: &OpenRemote, path: &str, bytes: Bytes) -> Result<()> {
    match remote.backend().write(path, bytes.clone()) {
        Err(error) if error.is_out_of_room() => {
            remote.backend().delete(path)?;
            remote.backend().write(path, bytes)
        }
        written => written,
    }
}

/// Tells every device that these packs have altered bytes, unless they have gone. From then on none
/// counts on them.
pub(in crate::remote) fn announce_damage(
    remote: &OpenRemote,
    earlier: &Overview,
    mut packs: BTreeSet<PackName>,
) -> Result<()> {
    if packs.is_empty() {
        return Ok(());
    }
    let mut overview = earlier.read_again(remote.backend(), &remote.keyring.keys)?;
    let gone = overview.gone();
    packs.retain(|name| !gone.contains(name) && !overview.is_known_as_damaged(*name));
    if !packs.is_empty() {
        announce(remote, &mut overview, |state| state.damaged.extend(packs))?;
        write_entry_files(remote, &overview, None)?;
    }
    Ok(())
}

/// Writes those of the device's entry files that differ from what `before` gives, or all of them.
pub(in crate::remote) fn write_entry_files(
    remote: &OpenRemote,
    overview: &Overview,
    before: Option<&TimedEntries>,
) -> Result<()> {
    let name = &remote.device.name;
    let key = remote.writing_key(overview);
    let old = before.map(|old| old.files(name, key)).transpose()?.unwrap_or_default();
    for (file, text) in overview.state_of(name).entries.files(name, key)? {
        let path = overview.collection.path(name, &file);
        let has_size = overview.collection.size(&path) == Some(text.len() as u64);
        if old.get(&file) != Some(&text) || !has_size {
            write_spare(remote, &path, text.into())?;
        }
    }
    Ok(())
}

/// Whether a sync that was cut off, or damage, has left the state's copy or its entry files behind.
pub(in crate::remote) fn has_stale_files(remote: &OpenRemote, overview: &Overview) -> Result<bool> {
    let name = &remote.device.name;
    let Some(DeviceView { state, stored: Some((key, bytes)), flaws, .. }) =
        overview.devices.get(name)
    else {
        return Ok(true);
    };
    let collection = &overview.collection;
    let files = state.entries.files(name, key)?;
    let has_size = |path: &str, len: usize| collection.size(path) == Some(len as u64);
    if !flaws.is_empty()
        || !collection.state_paths(name).iter().all(|path| has_size(path, bytes.len()))
        || !files.iter().all(|(file, text)| has_size(&collection.path(name, file), text.len()))
    {
        return Ok(true);
    }
    // It is written last, and has the time of each other file.
    let sequences = read_small(remote.backend(), &collection.path(name, SEQUENCES_FILE), 1 << 20)?;
    Ok(sequences.as_deref() != files.get(SEQUENCES_FILE).map(String::as_bytes))
}
