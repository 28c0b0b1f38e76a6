//! Binary patches: the whole new file, deflated, in lines of base 85.

use std::io::{self, Write};

use gix::zlib::Compression;
use gix::zlib::stream::deflate;

use super::blob::BlobBytes;
use super::output::{PatchLine, PatchSink, write_header};
use crate::error::Result;
use crate::object::Source;
use crate::progress::Progress;

/// `git apply` takes no patch of this size, and a sparse file could take hours to hash.
const MAX_FILE_BYTES: u64 = 1 << 30;
const BYTES_PER_LINE: usize = 52;
/// A line begins with the letter for the number of bytes in it, from 1.
const LENGTHS: &[u8; BYTES_PER_LINE] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const DIGITS: &[u8; 85] =
    b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~";

/// Whether a file is small enough to be a side of a binary patch.
pub(super) fn fits(bytes: &BlobBytes) -> bool {
    bytes.size() < MAX_FILE_BYTES
}

pub(super) fn write_literal(
    source: &dyn Source,
    new: &BlobBytes,
    progress: &dyn Progress,
    out: &mut PatchSink,
) -> Result<()> {
    write_header(out, "GIT binary patch")?;
    write_header(out, format!("literal {}", new.size()))?;
    let lines = Base85Lines { pending: Vec::new(), out };
    let mut deflated = deflate::Write::new(lines, Compression::BEST_SPEED);
    for block in new.blocks(source) {
        deflated.write_all(&block?)?;
        progress.advance(1)?;
    }
    // This ends the compressed stream.
    deflated.flush()?;
    deflated.into_inner().end_line()?;
    write_header(out, "")
}

/// Turns the bytes that are written to it into lines of a patch.
struct Base85Lines<'a, 'b> {
    /// The bytes of a line that is not full yet.
    pending: Vec<u8>,
    out: &'a mut PatchSink<'b>,
}

impl Base85Lines<'_, '_> {
    /// Writes out what is pending. Four bytes make five digits, and the last four are padded.
    fn end_line(&mut self) -> Result<()> {
        let Some(last) = self.pending.len().checked_sub(1) else { return Ok(()) };
        self.pending.resize(self.pending.len().next_multiple_of(4), 0);
        let mut line = vec![LENGTHS[last]];
        let (words, _) = self.pending.as_chunks();
        for word in words {
            let word = u32::from_be_bytes(*word);
            for place in (0..5).rev() {
                line.push(DIGITS[(word / 85u32.pow(place) % 85) as usize]);
            }
        }
        self.pending.clear();
        (self.out)(PatchLine::Context, &line)
    }
}

impl Write for Base85Lines<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(BYTES_PER_LINE - self.pending.len());
        self.pending.extend_from_slice(&bytes[..taken]);
        if self.pending.len() == BYTES_PER_LINE {
            self.end_line()?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
