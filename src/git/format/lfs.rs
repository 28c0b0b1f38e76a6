//! Git LFS pointers: the small blobs that stand in Git for files that are kept beside it.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::object::{FileRef, Source, TreePath};

/// The xattr that marks a file which Git has as a pointer. Its value is the extension of the file's name, a
/// slash, and the imported pointer if that was spelled in an unusual way.
pub(in crate::git) const LFS_XATTR: &[u8] = b"user.revfs.git-lfs";

/// How the value starts for a file at `path`. Git LFS mostly goes by extensions, so under another one a
/// pointer would stay text in a checkout.
pub(in crate::git) fn lfs_mark_start(path: &TreePath) -> Vec<u8> {
    [path.as_path().extension().unwrap_or_default().as_encoded_bytes(), b"/"].concat()
}

/// The second is from before the first release of Git LFS.
const VERSION_LINES: [&str; 2] =
    ["version https://git-lfs.github.com/spec/v1", "version https://hawser.github.com/spec/v1"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::git) struct LfsPointer {
    pub sha256: [u8; 32],
    pub size: u64,
    /// The stored object is not the file, but what an extension has made of it.
    pub is_transformed: bool,
}

impl LfsPointer {
    /// No blob of another size is one.
    const SIZES: Range<u64> = 100..1024;

    pub fn parse(blob: &[u8]) -> Option<Self> {
        if !Self::SIZES.contains(&(blob.len() as u64)) {
            return None;
        }
        let lines = Vec::from_iter(str::from_utf8(blob).ok()?.trim().lines());
        let [version, extensions @ .., oid, size] = &lines[..] else { return None };
        if !VERSION_LINES.contains(version) || !extensions.iter().all(|it| it.starts_with("ext-")) {
            return None;
        }
        Some(Self {
            sha256: hex::decode(oid.strip_prefix("oid sha256:")?).ok()?.try_into().ok()?,
            size: size.strip_prefix("size ")?.parse().ok()?,
            is_transformed: !extensions.is_empty(),
        })
    }

    pub fn is_stored_in(source: &dyn Source, file: FileRef) -> Result<bool> {
        Ok(Self::SIZES.contains(&file.size)
            && Self::parse(&file.read(source, 0, file.size as usize)?).is_some())
    }

    /// As Git LFS writes it.
    pub fn usual_blob(&self) -> Vec<u8> {
        let oid = hex::encode(self.sha256);
        format!("{}\noid sha256:{oid}\nsize {}\n", VERSION_LINES[0], self.size).into_bytes()
    }

    /// Where the content is kept, below a repository's directory for Git LFS.
    pub fn path_in(&self, lfs_dir: &Path) -> PathBuf {
        let oid = hex::encode(self.sha256);
        lfs_dir.join("objects").join(&oid[..2]).join(&oid[2..4]).join(&oid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pointer_is_read_in_any_spelling_and_nothing_else_is_one() {
        let pointer = LfsPointer { sha256: [7; 32], size: 12, is_transformed: false };
        let text = String::from_utf8(pointer.usual_blob()).unwrap();
        let parsed = |text: String| LfsPointer::parse(text.as_bytes());
        assert_eq!(parsed(text.clone()), Some(pointer));
        assert_eq!(parsed(text.replace('\n', "\r\n")), Some(pointer));
        assert!(parsed(text.replace("oid", "ext-0-x sha256:0\noid")).unwrap().is_transformed);
        for other in [text.replace("v1", "v2"), text.replace("07\n", "\n"), format!("{text}more\n")]
        {
            assert_eq!(parsed(other), None);
        }
    }
}
