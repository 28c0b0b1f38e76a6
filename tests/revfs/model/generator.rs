//! Seeded steps on a tiny alphabet of names, so that they keep running into each other.

use std::ffi::CStr;
use std::ops::Range;
use std::path::PathBuf;

use fastrand::Rng;

/// The rule `*.tmp` ignores the last.
const NAMES: [&str; 4] = ["a", "b", "c", "d.tmp"];
const MAX_DEPTH: usize = 3;

#[derive(Debug)]
pub enum Step {
    Edit(Edit),
    Snapshot,
    /// The kernel forgets all the nodes that it is not using.
    Forget,
    Restart(Ending),
}

#[derive(Clone, Copy, Debug)]
pub enum Ending {
    Unmount,
    UnmountWithNoSnapshot,
    Umount,
    Kill,
}

#[derive(Debug)]
pub enum Edit {
    Create(PathBuf),
    MakeDir(PathBuf),
    Symlink(PathBuf),
    Link(PathBuf, PathBuf),
    Rename(PathBuf, PathBuf, u32),
    Unlink(PathBuf),
    RemoveDir(PathBuf),
    Chmod(PathBuf, u32),
    Chown(PathBuf, u32),
    SetXattr(PathBuf, &'static CStr, Option<u8>),
    /// Keeps a file open in one of the two places for that.
    Hold(usize, PathBuf),
    HoldTemporary(usize),
    LinkHeld(usize, PathBuf),
    /// The number seeds the data.
    Write(Target, Range<u64>, u64),
    Truncate(Target, u64),
    Punch(Target, Range<u64>),
    Copy {
        from: Target,
        range: Range<u64>,
        to: Target,
        offset: u64,
    },
    Ignore(bool),
}

#[derive(Debug)]
pub enum Target {
    Path(PathBuf),
    Held(usize),
}

/// What exists, so that most steps succeed.
#[derive(Default)]
pub struct Known {
    pub files: Vec<PathBuf>,
    pub dirs: Vec<PathBuf>,
}

pub struct Generator(pub Rng);

impl Generator {
    pub fn step(&mut self, known: &Known) -> Step {
        use Ending::{Kill, Umount, Unmount, UnmountWithNoSnapshot};
        match self.0.u8(..100) {
            0..5 => Step::Snapshot,
            5..9 => Step::Forget,
            9..13 => {
                let endings = [Unmount, UnmountWithNoSnapshot, Umount, Kill, Kill];
                Step::Restart(self.0.choice(endings).unwrap())
            }
            13..55 => Step::Edit(self.of_names(known)),
            _ => Step::Edit(self.of_files(known)),
        }
    }

    fn of_names(&mut self, known: &Known) -> Edit {
        let flags = [0, 0, 0, libc::RENAME_NOREPLACE, libc::RENAME_EXCHANGE];
        let flags = self.0.choice(flags).unwrap();
        let new = self.any_name(known);
        let file = self.among(&known.files);
        let dir = self.among(&known.dirs);
        match self.0.u8(..21) {
            0..4 => Edit::Create(new),
            4..7 => Edit::MakeDir(new),
            7 => Edit::Symlink(new),
            8..11 => Edit::Link(file, new),
            11..13 => Edit::Rename(file, new, flags),
            13..16 => Edit::Rename(dir, new, flags),
            16 => Edit::Unlink(file),
            17 => Edit::Unlink(new),
            18 => Edit::RemoveDir(dir),
            19 => Edit::LinkHeld(self.0.usize(..2), new),
            _ => Edit::Ignore(self.0.u8(..4) > 0),
        }
    }

    fn of_files(&mut self, known: &Known) -> Edit {
        let target = self.target(known);
        let file = self.among(&known.files);
        let node = if self.0.bool() { file.clone() } else { self.among(&known.dirs) };
        let xattr = self.0.choice([c"user.a", c"user.b"]).unwrap();
        match self.0.u8(..20) {
            0..6 => Edit::Write(target, self.range(), self.0.u64(..)),
            6..8 => Edit::Truncate(target, self.size()),
            8..10 => Edit::Punch(target, self.range()),
            10..13 => {
                let to = self.target(known);
                let offset = self.size();
                Edit::Copy { from: target, range: self.range(), to, offset }
            }
            13 => Edit::Chmod(node, self.0.u32(..=0o7777)),
            14 => Edit::Chown(node, self.0.u32(..3)),
            15..17 => Edit::SetXattr(node, xattr, self.0.u8(..4).checked_sub(1)),
            17..19 => Edit::Hold(self.0.usize(..2), file),
            _ => Edit::HoldTemporary(self.0.usize(..2)),
        }
    }

    fn name(&mut self) -> &'static str {
        self.0.choice(NAMES).unwrap()
    }

    fn among(&mut self, paths: &[PathBuf]) -> PathBuf {
        self.0.choice(paths).cloned().unwrap_or_else(|| self.name().into())
    }

    fn any_name(&mut self, known: &Known) -> PathBuf {
        let shallow = known.dirs.iter().filter(|dir| dir.iter().count() < MAX_DEPTH);
        let dirs: Vec<PathBuf> = shallow.cloned().chain([PathBuf::new()]).collect();
        self.among(&dirs).join(self.name())
    }

    fn target(&mut self, known: &Known) -> Target {
        match self.0.usize(..8) {
            place @ 0..2 => Target::Held(place),
            _ => Target::Path(self.among(&known.files)),
        }
    }

    /// Sizes lie around those of a page, a chunk and a block of the log.
    fn size(&mut self) -> u64 {
        let base = self.0.choice([0, 0, 0, 100, 4095, 20_000, (128 << 10) - 1, 200_000]).unwrap();
        base + self.0.u64(..3)
    }

    fn range(&mut self) -> Range<u64> {
        let start = self.size();
        start..start + 1 + self.size()
    }
}
