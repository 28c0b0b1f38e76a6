//! The bytes of a journal: its header, and the records after it. `docs/format.md` has the layout.

use bytes::Bytes;
use twox_hash::XxHash3_64;

use crate::error::{Error, Result};
use crate::object::{Decoder, Encode, Encoder, Time};

const HEADER_MAGIC: &[u8; 8] = b"revfsj2\n";
pub(super) const RECORD_MAGIC: &[u8; 4] = b"rvj2";
/// A shorter batch is not compressed.
const MIN_COMPRESSED_BYTES: usize = 256;
/// A writer waits for a change, and nobody for the records with which a journal is made.
const CHANGE_ZSTD_LEVEL: i32 = 1;
const FIRST_ZSTD_LEVEL: i32 = 9;

/// A place in the history of all changes. A later one is greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct Position {
    /// Tells a journal from the one that it replaced.
    pub generation: u64,
    /// In bytes from the start of that journal.
    pub offset: u64,
}

impl Position {
    /// The start of a generation after this one. It follows the clock, so that two copies of a
    /// repository that go their own ways do not use the same.
    pub fn in_next_generation(self) -> Self {
        let now = Time::now().as_nanos() as u64;
        Self { generation: now.max(self.generation.saturating_add(1)), offset: 0 }
    }
}

impl Encode for Position {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.generation).uint(self.offset);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { generation: input.uint()?, offset: input.uint()? })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct JournalHeader {
    pub generation: u64,
    /// The changes lead on from an index that has got at least this far.
    pub builds_on: Position,
    /// Where the primary tables end, and the changes begin.
    pub changes_at: u64,
    /// The length with which the journal was made, all of it durable.
    pub first_len: u64,
}

impl JournalHeader {
    /// In bytes.
    pub const LEN: usize = 56;

    pub(super) fn to_bytes(self) -> Vec<u8> {
        let Self { generation, builds_on, changes_at, first_len } = self;
        let mut bytes = HEADER_MAGIC.to_vec();
        for number in [generation, builds_on.generation, builds_on.offset, changes_at, first_len] {
            bytes.extend(number.to_le_bytes());
        }
        bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
        bytes
    }

    pub(super) fn parse(bytes: &[u8; Self::LEN]) -> Option<Self> {
        let (words, _) = bytes.as_chunks::<8>();
        let word = |index: usize| u64::from_le_bytes(words[index]);
        let builds_on = Position { generation: word(2), offset: word(3) };
        let header =
            Self { generation: word(1), builds_on, changes_at: word(4), first_len: word(5) };
        (header.to_bytes() == bytes).then_some(header)
    }
}

/// A record that is whole.
pub(super) struct JournalRecord<'a> {
    /// All of it, as it is stored.
    pub bytes: &'a [u8],
    /// The journal was durable up to this offset when the record was written.
    pub synced: u64,
    /// The length of the batch if it is compressed, and otherwise 0.
    plain_len: u32,
}

impl<'a> JournalRecord<'a> {
    const HEADER_BYTES: usize = 28;

    /// The record of a batch that is to lie at `position`, and is whole nowhere else. `synced`
    /// is 0 only while the journal is being made.
    pub fn encode(batch: &[u8], position: Position, synced: u64) -> Result<Vec<u8>> {
        let too_large = |_| Error::failed("one change of the tables is over the limit of 4 GiB");
        let batch_len = u32::try_from(batch.len()).map_err(too_large)?;
        let mut compressed = None;
        if batch.len() >= MIN_COMPRESSED_BYTES {
            let level = if synced == 0 { FIRST_ZSTD_LEVEL } else { CHANGE_ZSTD_LEVEL };
            compressed = Some(zstd::bulk::compress(batch, level)?);
        }
        let compressed = compressed.filter(|compressed| compressed.len() < batch.len());
        let plain_len = if compressed.is_some() { batch_len } else { 0 };
        let payload = compressed.as_deref().unwrap_or(batch);

        let mut bytes = Vec::with_capacity(Self::HEADER_BYTES + payload.len());
        bytes.extend(RECORD_MAGIC);
        bytes.extend([0; 8]);
        bytes.extend((payload.len() as u32).to_le_bytes());
        bytes.extend(plain_len.to_le_bytes());
        bytes.extend(synced.to_le_bytes());
        bytes.extend(payload);
        let checksum = checksum(&bytes[12..], position);
        bytes[4..12].copy_from_slice(&checksum.to_le_bytes());
        Ok(bytes)
    }

    /// The record at the start of `bytes`, which lie at `position`.
    pub fn parse(bytes: &'a [u8], position: Position) -> Option<Self> {
        let (stored_checksum, checked) = bytes.strip_prefix(RECORD_MAGIC)?.split_first_chunk()?;
        let (payload_len, rest) = checked.split_first_chunk()?;
        let (plain_len, rest) = rest.split_first_chunk()?;
        let synced = u64::from_le_bytes(*rest.first_chunk()?);
        let bytes = bytes.get(..Self::HEADER_BYTES + u32::from_le_bytes(*payload_len) as usize)?;
        let is_whole = checksum(&bytes[12..], position) == u64::from_le_bytes(*stored_checksum);
        is_whole.then(|| Self { bytes, synced, plain_len: u32::from_le_bytes(*plain_len) })
    }

    pub fn batch(&self) -> Result<Bytes> {
        let payload = &self.bytes[Self::HEADER_BYTES..];
        if self.plain_len == 0 {
            return Ok(Bytes::copy_from_slice(payload));
        }
        let plain = zstd::bulk::decompress(payload, self.plain_len as usize);
        Ok(plain
            .map_err(|_| Error::beyond_opening("a record of the journal does not decompress"))?
            .into())
    }
}

fn checksum(bytes: &[u8], position: Position) -> u64 {
    XxHash3_64::oneshot_with_seed(position.generation ^ position.offset, bytes)
}
