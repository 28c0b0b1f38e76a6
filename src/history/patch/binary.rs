//! Binary patches: the whole new file, deflated, in lines of base 85.

use std::io::{self, Write};

use gix::zlib::Compression;
use gix::zlib::stream::deflate;

use super::blob::Body;
use super::{PatchLine, PatchSink, Patcher, header};
use crate::error::Result;

/// `git apply` takes no patch of this size, and a sparse file could take hours to hash.
const MAX_FILE_BYTES: u64 = 1 << 30;
const BYTES_PER_LINE: usize = 52;
/// A line begins with the letter for the number of bytes in it, from 1.
const LENGTHS: &[u8; BYTES_PER_LINE] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const DIGITS: &[u8; 85] =
    b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~";

pub(super) fn fits(body: &Body) -> bool {
    body.size() < MAX_FILE_BYTES
}

pub(super) fn write(patcher: &Patcher, new: &Body, out: &mut PatchSink) -> Result<()> {
    header(out, "GIT binary patch")?;
    header(out, format!("literal {}", new.size()))?;
    let lines = Base85Lines { pending: Vec::new(), out };
    let mut deflated = deflate::Write::new(lines, Compression::BEST_SPEED);
    for block in new.blocks(patcher.source) {
        deflated.write_all(&block?)?;
        patcher.progress.advance(1)?;
    }
    // This ends the compressed stream.
    deflated.flush()?;
    deflated.into_inner().end_line()?;
    header(out, "")
}

struct Base85Lines<'a, 'b> {
    pending: Vec<u8>,
    out: &'a mut PatchSink<'b>,
}

impl Base85Lines<'_, '_> {
    fn end_line(&mut self) -> Result<()> {
        let Some(last) = self.pending.len().checked_sub(1) else { return Ok(()) };
        self.pending.resize(self.pending.len().next_multiple_of(4), 0);
        let mut line = vec![LENGTHS[last]];
        for word in self.pending.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word)) {
            line.extend(
                [4, 3, 2, 1, 0].map(|place| DIGITS[(word / 85u32.pow(place) % 85) as usize]),
            );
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
