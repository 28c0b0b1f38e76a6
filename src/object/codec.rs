//! The primitives of every binary format in revfs. Each value has exactly one encoding.

use std::ops::Range;

use bytes::Bytes;

use super::id::Id;
use crate::error::{Error, Result};

/// A list gets room for at most this many values before they are read, whatever its count claims.
const MAX_PREALLOCATED: usize = 1024;

/// The error for bytes that are not the canonical encoding of anything.
pub(crate) fn malformed(what: &str) -> Error {
    Error::damage(format!("malformed data: {what}"))
}

/// A value with one binary form.
pub(crate) trait Encode: Sized {
    fn encode(&self, out: &mut Encoder);

    fn decode(input: &mut Decoder) -> Result<Self>;

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = Encoder::default();
        self.encode(&mut out);
        out.0
    }

    /// Decodes a value that fills `bytes` exactly.
    fn from_bytes(bytes: impl Into<Bytes>) -> Result<Self> {
        let mut input = Decoder::new(bytes.into());
        let value = Self::decode(&mut input)?;
        if input.is_empty() { Ok(value) } else { Err(malformed("bytes after the end")) }
    }
}

/// Appends primitives to a buffer.
#[derive(Default)]
pub(crate) struct Encoder(pub Vec<u8>);

impl Encoder {
    pub fn byte(&mut self, byte: u8) -> &mut Self {
        self.0.push(byte);
        self
    }

    /// LEB128 in as few bytes as hold the value.
    pub fn uint(&mut self, mut value: u64) -> &mut Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.byte(value as u8)
    }

    /// Zigzag, then as `uint`.
    pub fn int(&mut self, value: i64) -> &mut Self {
        self.uint(((value << 1) ^ (value >> 63)) as u64)
    }

    /// Bytes whose length the reader knows.
    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// A length and that many bytes.
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.uint(bytes.len() as u64).raw(bytes)
    }

    pub fn put(&mut self, value: &impl Encode) -> &mut Self {
        value.encode(self);
        self
    }
}

/// Reads primitives, refusing any form that [`Encoder`] would not write.
///
/// Byte strings share the input's buffer, so decoding them allocates nothing.
pub(crate) struct Decoder {
    input: Bytes,
    at: usize,
}

impl Decoder {
    pub fn new(input: Bytes) -> Self {
        Self { input, at: 0 }
    }

    pub fn remaining(&self) -> usize {
        self.input.len() - self.at
    }

    pub fn is_empty(&self) -> bool {
        self.remaining() == 0
    }

    pub fn byte(&mut self) -> Result<u8> {
        let byte = *self.input.get(self.at).ok_or_else(|| malformed("cut short"))?;
        self.at += 1;
        Ok(byte)
    }

    pub fn uint(&mut self) -> Result<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            let overflows = shift == 63 && byte > 1;
            let is_padding = shift > 0 && byte == 0;
            if overflows || is_padding {
                break;
            }
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(malformed("a padded or oversized number"))
    }

    /// A `uint` that is at most `max`, and fits in a `T`.
    pub fn bounded<T: TryFrom<u64>>(&mut self, max: u64) -> Result<T> {
        let value = self.uint()?;
        match T::try_from(value) {
            Ok(narrowed) if value <= max => Ok(narrowed),
            _ => Err(malformed("a number out of range")),
        }
    }

    pub fn int(&mut self) -> Result<i64> {
        let value = self.uint()?;
        Ok((value >> 1) as i64 ^ -((value & 1) as i64))
    }

    pub fn raw(&mut self, len: usize) -> Result<Bytes> {
        let range = self.advance(len)?;
        Ok(self.input.slice(range))
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut array = [0; N];
        let range = self.advance(N)?;
        array.copy_from_slice(&self.input[range]);
        Ok(array)
    }

    pub fn bytes(&mut self) -> Result<Bytes> {
        let len = self.bounded(u64::MAX)?;
        self.raw(len)
    }

    pub fn get<T: Encode>(&mut self) -> Result<T> {
        T::decode(self)
    }

    /// A count of at most `max`, then that many values.
    pub fn list<T: Encode>(&mut self, max: usize) -> Result<Vec<T>> {
        // Every value takes at least a byte.
        let count: usize = self.bounded(max.min(self.remaining()) as u64)?;
        let mut items = Vec::with_capacity(count.min(MAX_PREALLOCATED));
        for _ in 0..count {
            items.push(self.get()?);
        }
        Ok(items)
    }

    fn advance(&mut self, len: usize) -> Result<Range<usize>> {
        if len > self.remaining() {
            return Err(malformed("cut short"));
        }
        self.at += len;
        Ok(self.at - len..self.at)
    }
}

impl Encode for u64 {
    fn encode(&self, out: &mut Encoder) {
        out.uint(*self);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        input.uint()
    }
}

impl Encode for u32 {
    fn encode(&self, out: &mut Encoder) {
        out.uint((*self).into());
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        input.bounded(u64::MAX)
    }
}

impl Encode for Id {
    fn encode(&self, out: &mut Encoder) {
        out.raw(&self.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        input.array().map(Self)
    }
}

impl<T: Encode> Encode for std::sync::Arc<T> {
    fn encode(&self, out: &mut Encoder) {
        T::encode(self, out);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        input.get().map(Self::new)
    }
}

impl Encode for Bytes {
    fn encode(&self, out: &mut Encoder) {
        out.bytes(self);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        input.bytes()
    }
}

impl Encode for String {
    fn encode(&self, out: &mut Encoder) {
        out.bytes(self.as_bytes());
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Self::from_utf8(input.bytes()?.to_vec()).map_err(|_| malformed("text that is not UTF-8"))
    }
}

impl<T: Encode> Encode for Option<T> {
    fn encode(&self, out: &mut Encoder) {
        match self {
            None => out.byte(0),
            Some(value) => out.byte(1).put(value),
        };
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        match input.byte()? {
            0 => Ok(None),
            1 => input.get().map(Some),
            _ => Err(malformed("a flag that is neither 0 nor 1")),
        }
    }
}

impl<T: Encode> Encode for Vec<T> {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.len() as u64);
        for item in self {
            item.encode(out);
        }
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        input.list(usize::MAX)
    }
}

impl<A: Encode, B: Encode> Encode for (A, B) {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.0).put(&self.1);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok((input.get()?, input.get()?))
    }
}
