//! The `Name <address> SECONDS ZONE` with which Git says who did something, and when.

use bytes::Bytes;
use gix::bstr::ByteSlice;

use crate::object::{Author, Time};

/// The farthest from UTC that `git fast-import` allows, in seconds.
const MAX_OFFSET: i32 = 14 * 3600;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::git) struct Ident {
    pub who: Author,
    /// As written, which need not be a date at all.
    pub date: Bytes,
}

impl Ident {
    /// Reads what it can. Old histories hold every kind of malformed line.
    pub fn parse(line: &[u8]) -> Self {
        let (name, rest) = line.split_once_str("<").unwrap_or((line, b""));
        let (email, date) = rest.split_once_str(">").unwrap_or((rest, b""));
        let name = Bytes::copy_from_slice(name.strip_suffix(b" ").unwrap_or(name));
        let who = Author { name, email: Bytes::copy_from_slice(email) };
        Self { who, date: Bytes::copy_from_slice(date.trim_ascii()) }
    }

    /// Git's spelling of a moment. It has none for those before 1970.
    pub fn date_of(time: Time, utc_offset: i32) -> Bytes {
        let (sign, minutes) = (if utc_offset < 0 { '-' } else { '+' }, utc_offset.abs() / 60);
        format!("{} {sign}{:02}{:02}", time.secs.max(0), minutes / 60, minutes % 60).into()
    }

    /// The time and the seconds east of UTC. Either is 0 if it makes no sense.
    pub fn moment(&self) -> (Time, i32) {
        let mut words = self.date.to_str().unwrap_or_default().split_ascii_whitespace();
        let secs = words.next().and_then(|secs| secs.parse().ok()).unwrap_or(0);
        let zone = words.next().and_then(|zone| zone.parse::<i16>().ok()).map_or(0, i32::from);
        let offset = zone / 100 * 3600 + zone % 100 * 60;
        (Time::from_secs(secs), if offset.abs() <= MAX_OFFSET { offset } else { 0 })
    }

    /// The nearest ident that every Git command accepts.
    pub fn tidied(&self) -> Self {
        let clean =
            |text: &Bytes| text.iter().copied().filter(|b| !b"<>\n\0".contains(b)).collect();
        let (time, utc_offset) = self.moment();
        let is_unknown_zone = self.date == format!("{} -0000", time.secs.max(0));
        let date =
            if is_unknown_zone { self.date.clone() } else { Self::date_of(time, utc_offset) };
        Self { who: Author { name: clean(&self.who.name), email: clean(&self.who.email) }, date }
    }

    /// `Name <address>`.
    pub fn person(&self) -> Vec<u8> {
        [&self.who.name[..], b" <", &self.who.email, b">"].concat()
    }

    /// The whole line, with its newline, as the field `key`.
    pub fn line(&self, key: &str) -> Vec<u8> {
        [key.as_bytes(), b" ", &self.person(), b" ", &self.date, b"\n"].concat()
    }
}
