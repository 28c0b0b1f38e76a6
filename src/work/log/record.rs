//! The header of a record in the log. The record's data follows it, and then its operations.

use twox_hash::XxHash3_64;

pub(super) const MAGIC: [u8; 4] = *b"rvl1";

#[derive(Debug, PartialEq, Eq)]
pub(super) struct RecordHeader {
    pub data_len: u32,
    pub ops_len: u32,
    pub sequence: u64,
    /// Records with a lower sequence number than this were on the disk when this one was written.
    pub synced: u64,
    /// The data needs none here: the operations hold the checksum of each block.
    pub ops_checksum: u64,
}

impl RecordHeader {
    /// In bytes.
    pub const LEN: usize = 44;

    /// The header's own checksum is seeded with the log's id, so that a header of another log, in
    /// a file that somebody copied into `work/`, is not taken for one of this log.
    pub fn to_bytes(&self, log_id: u64) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(Self::LEN);
        bytes.extend(MAGIC);
        bytes.extend(self.data_len.to_le_bytes());
        bytes.extend(self.ops_len.to_le_bytes());
        bytes.extend(self.sequence.to_le_bytes());
        bytes.extend(self.synced.to_le_bytes());
        bytes.extend(self.ops_checksum.to_le_bytes());
        let checksum = XxHash3_64::oneshot_with_seed(log_id, &bytes);
        bytes.extend(checksum.to_le_bytes());
        bytes
    }

    /// The header at the start of `bytes`, if a whole and undamaged one of this log is there.
    pub fn parse(bytes: &[u8], log_id: u64) -> Option<Self> {
        let (checked, checksum) = bytes.get(..Self::LEN)?.split_last_chunk()?;
        let rest = checked.strip_prefix(&MAGIC)?;
        if XxHash3_64::oneshot_with_seed(log_id, checked) != u64::from_le_bytes(*checksum) {
            return None;
        }
        let (data_len, rest) = rest.split_first_chunk()?;
        let (ops_len, rest) = rest.split_first_chunk()?;
        let (sequence, rest) = rest.split_first_chunk()?;
        let (synced, rest) = rest.split_first_chunk()?;
        let ops_checksum = rest.first_chunk()?;
        Some(Self {
            data_len: u32::from_le_bytes(*data_len),
            ops_len: u32::from_le_bytes(*ops_len),
            sequence: u64::from_le_bytes(*sequence),
            synced: u64::from_le_bytes(*synced),
            ops_checksum: u64::from_le_bytes(*ops_checksum),
        })
    }

    /// How many bytes into the record its operations start.
    pub fn ops_offset(&self) -> u64 {
        Self::LEN as u64 + u64::from(self.data_len)
    }

    /// The bytes of the whole record.
    pub fn record_len(&self) -> u64 {
        self.ops_offset() + u64::from(self.ops_len)
    }
}
