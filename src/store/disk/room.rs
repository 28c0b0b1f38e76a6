//! Room on the disk: refusing new data in time, and a reserve that lets a full disk be emptied.
//!
//! A quota shows only when a write fails, and another program can take every free byte and inode.
//! So the reserve is real: a few files that are allocated and hold nothing. A write that makes room
//! deletes one of them each time that it fails for the lack of it. New data is refused until they
//! are whole again.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use indicatif::HumanBytes;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use twox_hash::XxHash3_64;

use super::dir::RepoDir;
use crate::error::{Context, Error, Result};
use crate::lock::{Mutex, Rank};

/// New data leaves this much of the disk free, beside the reserve.
pub(crate) const MARGIN_BYTES: u64 = 4 << 20;
/// With less free than this, the disk is short of room.
const LOW_SPACE_BYTES: u64 = 256 << 20;

const PIECES: usize = 10;
/// The size of a piece is a multiple of this.
const BLOCK_BYTES: u64 = 4 << 10;

/// What a write is for, which decides how much of the reserve it may use. Each leaves enough for
/// those after it, which are what turns its work into free room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// New file data.
    Growth,
    /// Names and other metadata, as when a file is deleted.
    Upkeep,
    /// Copying what is in use out of a file that is to go.
    Moving,
    /// Recording a change of the tables, or a checkpoint.
    Recording,
}

impl Purpose {
    fn pieces_to_leave(self) -> usize {
        match self {
            Self::Growth => PIECES,
            Self::Upkeep => 6,
            Self::Moving => 3,
            Self::Recording => 0,
        }
    }
}

pub(crate) struct Room {
    dir: Arc<RepoDir>,
    /// The bytes in each piece. `None` until they are first needed.
    pieces: Mutex<Option<[u64; PIECES]>>,
    /// The sum of the claims.
    claimed: AtomicU64,
    /// A size that every piece is known to have. It spares most writes the lock.
    assured: AtomicU64,
    /// How many writes are about to use room that they have taken from the reserve.
    borrowers: AtomicU64,
    /// After a write has failed for room, this much must be written before that is forgotten.
    wary_bytes: AtomicU64,
}

/// One user's part of the reserve. Dropping it leaves the reserve as it is, for the next process.
pub(crate) struct Claim {
    room: Arc<Room>,
    bytes: u64,
}

impl Room {
    pub(in crate::store) fn new(dir: Arc<RepoDir>) -> Arc<Self> {
        Arc::new(Self {
            dir,
            pieces: Mutex::new(Rank::Reserve, None),
            claimed: AtomicU64::new(0),
            assured: AtomicU64::new(0),
            borrowers: AtomicU64::new(0),
            wary_bytes: AtomicU64::new(0),
        })
    }

    /// Fails unless the reserve is whole, and the disk has `bytes` free beside the margin.
    pub fn require(&self, bytes: u64) -> Result<()> {
        self.fill().map_err(|error| self.explain(error, bytes))?;
        if self.dir.free_bytes()? < bytes.saturating_add(MARGIN_BYTES) {
            return Err(self.explain(Errno::ENOSPC.into(), bytes));
        }
        if self.wary_bytes.load(Relaxed) > 0 {
            // The closure never refuses.
            _ = self
                .wary_bytes
                .fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(bytes)));
        }
        Ok(())
    }

    /// Runs `write`, which needs about `bytes`, and again with more of the reserve for as long as it
    /// lacks room. A `write` that fails must leave nothing that keeps it from running again.
    pub fn spend<T>(
        &self,
        purpose: Purpose,
        bytes: u64,
        mut write: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let mut outcome = write();
        if !outcome.as_ref().is_err_and(Error::is_out_of_room) {
            return outcome;
        }
        // Or a writer of new data would fill the reserve again at once.
        self.borrowers.fetch_add(1, Relaxed);
        while outcome.as_ref().is_err_and(Error::is_out_of_room) && self.release_piece(purpose) {
            outcome = write();
        }
        self.borrowers.fetch_sub(1, Relaxed);
        self.wary_bytes.store(LOW_SPACE_BYTES, Relaxed);
        outcome.map_err(|error| self.explain(error, bytes))
    }

    /// Gives up all of the reserve if the disk is full, for a job that cannot be run by `spend`.
    pub fn release_if_full(&self) -> Result<()> {
        if self.dir.free_bytes()? < MARGIN_BYTES || !self.can_allocate(MARGIN_BYTES) {
            while self.release_piece(Purpose::Recording) {}
        }
        Ok(())
    }

    /// Whether room is so scarce that even a little is worth the work of freeing it.
    pub fn is_short(&self) -> Result<bool> {
        Ok(self.wary_bytes.load(Relaxed) > 0 || self.dir.free_bytes()? < LOW_SPACE_BYTES)
    }

    /// How much of `wanted` can be written for `purpose` now.
    pub fn available(&self, wanted: u64, purpose: Purpose) -> Result<u64> {
        let mut free = wanted.min(self.dir.free_bytes()?);
        while free > 0 && !self.can_allocate(free) {
            free = if free > BLOCK_BYTES { free / 2 } else { 0 };
        }
        let pieces = self.with_pieces(|pieces| *pieces);
        let usable = pieces.iter().filter(|bytes| **bytes > 0).skip(purpose.pieces_to_leave());
        Ok(wanted.min(free + usable.sum::<u64>()))
    }

    /// Adds to an error for the lack of room how much has to be freed for `bytes` to be written.
    pub fn explain(&self, error: Error, bytes: u64) -> Error {
        if !error.is_out_of_room() {
            return error;
        }
        self.wary_bytes.store(LOW_SPACE_BYTES, Relaxed);
        let held: u64 = self.with_pieces(|pieces| pieces.iter().sum());
        let needed = bytes + MARGIN_BYTES + self.claimed.load(Relaxed).saturating_sub(held);
        let needed = HumanBytes(needed);
        let path = self.dir.path();
        let lacks_inodes =
            self.dir.disk().is_ok_and(|disk| disk.files() > 0 && disk.files_available() == 0);
        let room = if lacks_inodes { "a few inodes".to_owned() } else { needed.to_string() };
        error.with_hint(format!(
            "this needs {room} free on the disk of {}, and in any quota",
            path.display()
        ))
    }

    /// Makes the reserve as large as its claims are.
    pub fn fill(&self) -> Result<()> {
        let wanted = self.piece_bytes();
        if self.assured.load(Relaxed) >= wanted {
            return Ok(());
        }
        if self.borrowers.load(Relaxed) > 0 {
            return Err(Errno::ENOSPC.into());
        }
        self.with_pieces(|pieces| {
            for (number, bytes) in pieces.iter_mut().enumerate() {
                if *bytes < wanted {
                    self.grow_piece(number, *bytes, wanted)?;
                    *bytes = wanted;
                }
            }
            self.assured.store(wanted, Relaxed);
            Ok(())
        })
    }

    fn piece_bytes(&self) -> u64 {
        self.claimed.load(Relaxed).div_ceil(PIECES as u64).next_multiple_of(BLOCK_BYTES)
    }

    fn with_pieces<T>(&self, then: impl FnOnce(&mut [u64; PIECES]) -> T) -> T {
        // A piece that cannot be looked at is made again.
        let size =
            |number| fs::metadata(self.dir.file(piece_name(number))).map_or(0, |it| it.len());
        then(self.pieces.lock().get_or_insert_with(|| std::array::from_fn(size)))
    }

    fn grow_piece(&self, number: usize, from: u64, to: u64) -> Result<()> {
        let name = piece_name(number);
        let file = match File::options().write(true).open(self.dir.file(&name)) {
            Ok(file) => file,
            Err(_) => self.dir.create_file(&name)?,
        };
        let grown = allocate(&file, from, to);
        if grown.is_err() {
            // Half a piece would hold room that nothing knows of. It is counted at the next start.
            _ = if from == 0 { self.dir.remove(&name) } else { self.dir.shorten(&name, from) };
        }
        grown.context(|| "cannot keep room in reserve")
    }

    /// Says whether there was a piece to delete.
    fn release_piece(&self, purpose: Purpose) -> bool {
        self.with_pieces(|pieces| {
            let mut held = pieces.iter_mut().enumerate().filter(|(_, bytes)| **bytes > 0);
            let Some((number, bytes)) = held.nth(purpose.pieces_to_leave()) else { return false };
            self.assured.store(0, Relaxed);
            let name = piece_name(number);
            // The write that is tried next reports whatever is wrong with the disk.
            let is_released = self.dir.remove(&name).is_ok();
            if is_released {
                *bytes = 0;
                // Some filesystems count the room as free only once that is durable.
                _ = self.dir.sync_name(&name);
            }
            is_released
        })
    }

    fn shrink(&self) {
        let wanted = self.piece_bytes();
        self.with_pieces(|pieces| {
            self.assured.fetch_min(wanted, Relaxed);
            for (number, bytes) in pieces.iter_mut().enumerate() {
                // One that stays too large does no harm.
                if *bytes > wanted && self.dir.shorten(&piece_name(number), wanted).is_ok() {
                    *bytes = wanted;
                }
            }
        });
    }

    /// Asks the filesystem, which alone knows of a quota. If it cannot say, the answer is yes.
    fn can_allocate(&self, bytes: u64) -> bool {
        let tried = tempfile::tempfile_in(self.dir.file(""))
            .map_err(Error::from)
            .and_then(|file| Ok(fallocate(&file, FallocateFlags::empty(), 0, bytes as i64)?));
        !tried.is_err_and(|error| error.is_out_of_room())
    }
}

impl Claim {
    pub fn new(room: &Arc<Room>) -> Self {
        Self { room: room.clone(), bytes: 0 }
    }

    /// Has the reserve grow by the next `Room::require`. It grows in steps, to do so seldom.
    pub fn raise_to(&mut self, bytes: u64) {
        if bytes > self.bytes {
            self.set(bytes.max(self.bytes + self.bytes / 4));
        }
    }

    /// Gives back at once what the claim has beyond `bytes`.
    pub fn set(&mut self, bytes: u64) {
        let old = std::mem::replace(&mut self.bytes, bytes);
        self.room.claimed.fetch_add(bytes, Relaxed);
        self.room.claimed.fetch_sub(old, Relaxed);
        if bytes < old {
            self.room.shrink();
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.room.claimed.fetch_sub(self.bytes, Relaxed);
    }
}

fn piece_name(number: usize) -> String {
    format!("reserve/{number}")
}

/// Gives a file of `from` bytes room for `to`.
fn allocate(mut file: &File, from: u64, to: u64) -> Result<()> {
    match fallocate(file, FallocateFlags::empty(), 0, to as i64) {
        Err(Errno::EOPNOTSUPP | Errno::ENOSYS) => {}
        allocated => return Ok(allocated?),
    }
    // A filesystem that compresses would store zeros in no room at all.
    let noise = |word: u64| XxHash3_64::oneshot(&word.to_le_bytes()).to_le_bytes();
    file.seek(SeekFrom::Start(from))?;
    let mut out = std::io::BufWriter::with_capacity(1 << 20, file);
    for word in from / 8..to / 8 {
        out.write_all(&noise(word))?;
    }
    out.flush()?;
    // A share may report a full disk only now.
    Ok(file.sync_data()?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::RepoId;

    fn new_room() -> (Arc<Room>, tempfile::TempDir) {
        let scratch = tempfile::tempdir().unwrap();
        let dir = RepoDir::create(scratch.path(), RepoId([0; 16])).unwrap();
        (Room::new(Arc::new(dir)), scratch)
    }

    fn pieces(room: &Room) -> usize {
        room.dir.list("reserve").unwrap().len()
    }

    #[test]
    fn each_purpose_leaves_some_of_the_reserve_to_the_next_and_new_data_fills_it_first() {
        let (room, _scratch) = new_room();
        let mut claim = Claim::new(&room);
        claim.set(1 << 20);
        room.require(0).unwrap();
        let purposes = [Purpose::Growth, Purpose::Upkeep, Purpose::Moving, Purpose::Recording];
        let left = purposes.map(|purpose| {
            let error = room.spend(purpose, 1 << 20, || Err::<(), _>(Errno::EDQUOT.into()));
            assert!(error.unwrap_err().hint().unwrap().contains("MiB free on the disk of"));
            pieces(&room)
        });
        assert_eq!(left, [10, 6, 3, 0]);
        assert!(room.is_short().unwrap());
        room.require(0).unwrap();
        assert_eq!(pieces(&room), PIECES);
    }

    #[test]
    fn a_write_takes_only_what_it_needs_and_no_other_error_takes_any() {
        let (room, _scratch) = new_room();
        let write = || if pieces(&room) > 8 { Err(Errno::ENOSPC.into()) } else { Ok(()) };
        room.spend(Purpose::Recording, 0, write).unwrap();
        room.spend(Purpose::Recording, 0, || Err::<(), _>(Errno::EIO.into())).unwrap_err();
        assert_eq!(pieces(&room), 8);
    }

    #[test]
    fn a_claim_that_is_lowered_gives_its_room_back() {
        let (room, _scratch) = new_room();
        let mut claim = Claim::new(&room);
        claim.set(10 << 20);
        room.fill().unwrap();
        let full = room.dir.stored_bytes().unwrap();
        claim.set(5 << 20);
        assert_eq!(full - room.dir.stored_bytes().unwrap(), 5 << 20);
    }
}
