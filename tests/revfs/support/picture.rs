//! All that can be seen of a directory tree, in a form that compares.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{CString, OsString};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

#[derive(Clone, PartialEq)]
pub struct Picture(pub BTreeMap<PathBuf, Facts>);

#[derive(Clone, PartialEq)]
pub struct Facts {
    pub mode: u32,
    pub owner: (u32, u32),
    pub mtime: (i64, i64),
    /// A directory's is checked against its subdirectories instead, since filesystems differ.
    pub nlink: Option<u64>,
    /// The first path that names the same file.
    pub first_name: PathBuf,
    pub xattrs: BTreeMap<CString, Vec<u8>>,
    /// A file's bytes or a symlink's target.
    pub content: Vec<u8>,
}

impl Picture {
    /// Reads the tree at `root`, less the names that `skip` picks. Data comes from the filesystem
    /// and not from the kernel's cache.
    pub fn take(root: &Path, skip: impl Fn(&OsString) -> bool) -> io::Result<Self> {
        let mut picture = BTreeMap::new();
        let mut first_names = HashMap::new();
        let mut wanted = vec![PathBuf::new()];
        while let Some(relative) = wanted.pop() {
            let path = root.join(&relative);
            let stat = fs::symlink_metadata(&path)?;
            let mut content = Vec::new();
            if stat.is_dir() {
                let names = fs::read_dir(&path)?.map(|entry| Ok(entry?.file_name()));
                let mut names = names.collect::<io::Result<Vec<_>>>()?;
                names.sort();
                assert!(names.is_sorted_by(|a, b| a < b), "{path:?} lists a name twice");
                let is_dir =
                    |name: &&OsString| path.join(name).symlink_metadata().is_ok_and(|s| s.is_dir());
                let subdirs = names.iter().filter(is_dir).count() as u64;
                assert!([1, subdirs + 2].contains(&stat.nlink()), "the link count of {path:?}");
                wanted.extend(names.iter().rev().filter(|n| !skip(n)).map(|n| relative.join(n)));
            } else if stat.is_file() {
                content = read_uncached(&mut File::open(&path)?)?;
                assert_eq!(content.len() as u64, stat.len(), "the size of {path:?}");
            } else if stat.is_symlink() {
                content = fs::read_link(&path)?.into_os_string().into_vec();
            }
            let facts = Facts {
                mode: stat.mode(),
                owner: (stat.uid(), stat.gid()),
                mtime: (stat.mtime(), stat.mtime_nsec()),
                nlink: (!stat.is_dir()).then(|| stat.nlink()),
                first_name: first_names.entry(stat.ino()).or_insert(relative.clone()).clone(),
                xattrs: xattrs(&path)?,
                content,
            };
            picture.insert(relative, facts);
        }
        Ok(Self(picture))
    }

    pub fn without_times(mut self) -> Self {
        for facts in self.0.values_mut() {
            facts.mtime = (0, 0);
        }
        self
    }

    /// Describes the first difference from `expected`, if there is one.
    pub fn difference(&self, expected: &Self) -> Option<String> {
        let mut paths = self.0.keys().chain(expected.0.keys());
        let path = paths.find(|path| self.0.get(*path) != expected.0.get(*path))?;
        let (Some(found), Some(expected)) = (self.0.get(path), expected.0.get(path)) else {
            let state = if self.0.contains_key(path) { "should not exist" } else { "is missing" };
            return Some(format!("{path:?} {state}"));
        };
        let same = found.content.iter().zip(&expected.content).take_while(|(a, b)| a == b).count();
        Some(format!("{path:?}, equal for {same} bytes, is\n  {found}\nand not\n  {expected}"))
    }
}

impl std::fmt::Display for Facts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { mode, owner, mtime, nlink, first_name, xattrs, content } = self;
        let size = content.len();
        write!(f, "{mode:o} {owner:?} {mtime:?} {nlink:?} {first_name:?} {xattrs:?} {size} bytes")
    }
}

pub fn read_uncached(file: &mut File) -> io::Result<Vec<u8>> {
    posix_fadvise(&*file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub fn c_path(path: &Path) -> CString {
    CString::new(path.as_os_str().as_bytes()).unwrap()
}

fn xattrs(path: &Path) -> io::Result<BTreeMap<CString, Vec<u8>>> {
    let path = c_path(path);
    let mut names = [0u8; 1024];
    let mut found = BTreeMap::new();
    // SAFETY: the path ends in NUL, and the buffer is as long as it is said to be.
    let len = unsafe { libc::llistxattr(path.as_ptr(), names.as_mut_ptr().cast(), names.len()) };
    let names = names[..Errno::result(len)? as usize].split(|byte| *byte == 0);
    for name in names.filter(|name| name.starts_with(b"user.")) {
        let name = CString::new(name).unwrap();
        let mut value = [0u8; 1024];
        // SAFETY: as above.
        let len = unsafe {
            libc::lgetxattr(path.as_ptr(), name.as_ptr(), value.as_mut_ptr().cast(), value.len())
        };
        found.insert(name, value[..Errno::result(len)? as usize].to_vec());
    }
    Ok(found)
}
