//! One user of the mount, who edits and reads a directory and knows each state that it has had.
//!
//! Every edit is a single request to the daemon. So whatever happens, the directory must be found
//! in one of those states exactly.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File, Permissions};
use std::io;
use std::ops::RangeInclusive;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use parking_lot::Mutex;

use crate::support::mounting::Mounting;
use crate::support::picture::read_uncached;

const PAGE: usize = 4096;
const MAX_WRITE: usize = 64 << 10;

/// Short runs of random bytes, which compress, so that a long test does not need a large disk.
static DATA: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = Rng::with_seed(0);
    (0..30_000).flat_map(|_| vec![rng.u8(..); rng.usize(8..64)]).collect()
});

/// The mode and bytes of each file.
pub type State = BTreeMap<String, (u32, Arc<Vec<u8>>)>;

pub struct Writer {
    pub name: String,
    pub journal: Mutex<Journal>,
    mounting: Mounting,
}

/// States are numbered by the edits that led to them.
pub struct Journal {
    /// From `first` on. The last is ahead of `returned` while an edit is under way or has failed.
    states: VecDeque<State>,
    first: usize,
    pub returned: usize,
    pub synced: usize,
}

impl Journal {
    pub fn begun(&self) -> usize {
        self.first + self.states.len() - 1
    }

    /// The newest state in `range` that the directory `dir` is in.
    pub fn find(&self, dir: &Path, range: RangeInclusive<usize>) -> usize {
        let found = read_state(dir).unwrap_or_else(|error| panic!("{dir:?}: {error}"));
        let is_it = |number: &usize| self.states[number - self.first] == found;
        range.clone().rfind(is_it).unwrap_or_else(|| {
            let other = (self.first..=self.begun()).rfind(is_it);
            panic!("{dir:?} is in state {other:?}, and should be in one of {range:?}")
        })
    }

    /// Carries on from an earlier state, as if the later edits had never been tried.
    pub fn rewind(&mut self, number: usize) {
        self.states.truncate(number - self.first + 1);
        self.returned = number;
        self.synced = self.synced.min(number);
    }

    pub fn forget_before(&mut self, number: usize) {
        self.states.drain(..number - self.first);
        self.first = number;
    }
}

pub fn read_state(dir: &Path) -> io::Result<State> {
    let read = |entry: io::Result<fs::DirEntry>| {
        let entry = entry?;
        let mut file = File::open(entry.path())?;
        let mode = file.metadata()?.permissions().mode() & 0o777;
        Ok((entry.file_name().into_string().unwrap(), (mode, read_uncached(&mut file)?.into())))
    };
    fs::read_dir(dir)?.map(read).collect()
}

impl Writer {
    pub fn new(name: String, mounting: Mounting) -> Self {
        let journal = Journal { states: [State::new()].into(), first: 0, returned: 0, synced: 0 };
        Self { name, journal: Mutex::new(journal), mounting }
    }

    /// Makes one edit, or reads or syncs one file.
    pub fn act(&self, work: &Path, rng: &mut Rng) -> io::Result<()> {
        let mut state = self.journal.lock().states.back().unwrap().clone();
        let [name, other] = [(); 2].map(|()| rng.u8(..6).to_string());
        let [path, other_path]: [PathBuf; 2] =
            [&name, &other].map(|n| work.join(&self.name).join(n));
        let open = || File::options().read(true).write(true).open(&path);
        let Some((mut mode, bytes)) = state.remove(&name) else {
            state.insert(name, (0o600, Arc::default()));
            let create = File::options().write(true).create_new(true).mode(0o600).clone();
            return self.edit(state, || create.open(&path).map(drop));
        };
        let mut bytes = Arc::unwrap_or_clone(bytes);
        let max_size = if name == "0" { 400 << 10 } else { 20 << 10 };
        let edit: Box<dyn FnOnce() -> io::Result<()>> = match rng.u8(..40) {
            0 => return self.sync(&open()?),
            1..8 => {
                assert!(read_uncached(&mut open()?)? == bytes, "{path:?} has wrong bytes");
                return Ok(());
            }
            8..10 => return self.edit(state, || fs::remove_file(&path)),
            10..13 => {
                state.insert(other, (mode, bytes.into()));
                return self.edit(state, || fs::rename(&path, &other_path));
            }
            13..15 => {
                mode = 0o600 | rng.u32(..=0o77);
                Box::new(|| fs::set_permissions(&path, Permissions::from_mode(mode)))
            }
            15..19 => {
                let size = rng.usize(..max_size);
                bytes.resize(size, 0);
                Box::new(move || open()?.set_len(size as u64))
            }
            _ => {
                let (offset, data) = unsplit_write(rng, max_size, self.mounting);
                bytes.resize(bytes.len().max(offset + data.len()), 0);
                bytes[offset..][..data.len()].copy_from_slice(data);
                Box::new(move || {
                    let file = open()?;
                    file.write_all_at(data, offset as u64)?;
                    Ok(nix::unistd::close(file)?)
                })
            }
        };
        state.insert(name, (mode, bytes.into()));
        self.edit(state, edit)
    }

    fn edit(&self, next: State, edit: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.journal.lock().states.push_back(next);
        edit()?;
        self.journal.lock().returned += 1;
        Ok(())
    }

    /// Syncing one file makes all the earlier edits durable too.
    fn sync(&self, file: &File) -> io::Result<()> {
        file.sync_data()?;
        let mut journal = self.journal.lock();
        journal.synced = journal.returned;
        Ok(())
    }
}

/// The kernel splits a write that starts inside a page and goes beyond it. From its cache it may write
/// any page by itself.
fn unsplit_write(rng: &mut Rng, max_size: usize, mounting: Mounting) -> (usize, &'static [u8]) {
    let at = rng.usize(..max_size);
    let (offset, max_len) = if mounting == Mounting::Fast || rng.bool() {
        (at, PAGE - at % PAGE)
    } else {
        (at - at % PAGE, MAX_WRITE.min(max_size))
    };
    (offset, &DATA[rng.usize(..DATA.len() - MAX_WRITE)..][..rng.usize(1..=max_len)])
}
