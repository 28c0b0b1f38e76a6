//! The date index: a key for each revision, which sorts by time and then by number.

use crate::error::Result;
use crate::history::revision::RevNo;
use crate::object::{Time, malformed};

/// With this bit flipped, the seconds before 1970 sort before the others.
const SIGN_BIT: u64 = 1 << 63;

pub(crate) fn key(time: Time, number: RevNo) -> Vec<u8> {
    let secs = (time.secs as u64 ^ SIGN_BIT).to_be_bytes();
    [&secs[..], &time.nanos.to_be_bytes(), &number.key()].concat()
}

pub(crate) fn from_key(key: &[u8]) -> Result<(Time, RevNo)> {
    let too_short = || malformed("a key of the date index");
    let (secs, rest) = key.split_first_chunk().ok_or_else(too_short)?;
    let nanos = rest.first_chunk().ok_or_else(too_short)?;
    let secs = (u64::from_be_bytes(*secs) ^ SIGN_BIT) as i64;
    Ok((Time { secs, nanos: u32::from_be_bytes(*nanos) }, RevNo::from_key(key)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_by_time_and_then_by_number() {
        let in_order =
            [(i64::MIN, 0, 9), (-1, 5, 8), (0, 0, 255), (0, 0, 256), (0, 1, 1), (9, 0, 2)];
        let mut keys = Vec::new();
        for (secs, nanos, number) in in_order {
            let time = Time { secs, nanos };
            let key = key(time, RevNo(number));
            assert_eq!(from_key(&key).unwrap(), (time, RevNo(number)));
            keys.push(key);
        }
        assert!(keys.is_sorted());
        assert!(from_key(&[0; 11]).is_err());
    }
}
