//! The ident, `Name <address> SECONDS ZONE`, with which Git says who did something and when.

use bytes::Bytes;
use gix::bstr::ByteSlice;

use crate::object::{Author, Time};

/// The farthest from UTC that `git fast-import` allows.
const MAX_OFFSET_SECS: i32 = 14 * 3600;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::git) struct Ident {
    pub who: Author,
    /// `SECONDS ZONE` as written, which need not be a date at all.
    pub date: Bytes,
}

impl Ident {
    /// Reads what it can. Old histories hold every kind of malformed line.
    pub fn parse(line: &[u8]) -> Self {
        let (name, rest) = line.split_once_str("<").unwrap_or((line, b""));
        let (email, date) = rest.split_once_str(">").unwrap_or((rest, b""));
        let name = name.strip_suffix(b" ").unwrap_or(name);
        Self {
            who: Author {
                name: Bytes::copy_from_slice(name),
                email: Bytes::copy_from_slice(email),
            },
            date: Bytes::copy_from_slice(date.trim_ascii()),
        }
    }

    /// The start of 1970 if the date does not begin with a number.
    pub fn time(&self) -> Time {
        let secs = self.date_word(0).and_then(|secs| secs.parse().ok());
        Time::from_secs(secs.unwrap_or(0))
    }

    /// Seconds east of UTC, or 0 if the zone makes no sense.
    pub fn utc_offset(&self) -> i32 {
        let hhmm = self.date_word(1).and_then(|zone| zone.parse::<i16>().ok());
        let hhmm = hhmm.map_or(0, i32::from);
        let offset = hhmm / 100 * 3600 + hhmm % 100 * 60;
        if offset.abs() <= MAX_OFFSET_SECS { offset } else { 0 }
    }

    /// A date that is not UTF-8 has no words.
    fn date_word(&self, index: usize) -> Option<&str> {
        self.date.to_str().ok()?.split_ascii_whitespace().nth(index)
    }

    /// The nearest ident that every Git command accepts.
    pub fn sanitized(&self) -> Self {
        let time = self.time();
        // `-0000` says that the zone is unknown. It is valid, but no offset spells it.
        let is_unknown_zone = self.date == format!("{} -0000", time.secs.max(0));
        let date =
            if is_unknown_zone { self.date.clone() } else { format_date(time, self.utc_offset()) };
        let name = without_delimiters(&self.who.name);
        let email = without_delimiters(&self.who.email);
        Self { who: Author { name, email }, date }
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

/// `SECONDS ZONE`, where `utc_offset` is in seconds east of UTC. Git has no date before 1970.
pub(in crate::git) fn format_date(time: Time, utc_offset: i32) -> Bytes {
    let sign = if utc_offset < 0 { '-' } else { '+' };
    let minutes = utc_offset.abs() / 60;
    format!("{} {sign}{:02}{:02}", time.secs.max(0), minutes / 60, minutes % 60).into()
}

fn without_delimiters(text: &[u8]) -> Bytes {
    text.iter().copied().filter(|byte| !b"<>\n\0".contains(byte)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sanitized(line: &str) -> String {
        String::from_utf8(Ident::parse(line.as_bytes()).sanitized().line("author")).unwrap()
    }

    #[test]
    fn a_valid_ident_is_read_and_written_back() {
        let ident = Ident::parse(b"A B <a@example.org> 100 -0130");
        assert_eq!(ident.who.to_string(), "A B <a@example.org>");
        assert_eq!(ident.time(), Time::from_secs(100));
        assert_eq!(ident.utc_offset(), -90 * 60);
        assert_eq!(ident.line("tagger"), b"tagger A B <a@example.org> 100 -0130\n");
    }

    #[test]
    fn a_malformed_ident_is_sanitized() {
        assert_eq!(sanitized("no address"), "author no address <> 0 +0000\n");
        assert_eq!(sanitized("A> <<a> 5 +0100"), "author A <a> 5 +0100\n");
        assert_eq!(sanitized("A <a> -5 +0100"), "author A <a> 0 +0100\n");
        assert_eq!(sanitized("A <a> 5 +1401"), "author A <a> 5 +0000\n");
        assert_eq!(sanitized("A <a> soon +0100"), "author A <a> 0 +0100\n");
    }

    #[test]
    fn an_unknown_zone_is_kept() {
        assert_eq!(sanitized("A <a> 5 -0000"), "author A <a> 5 -0000\n");
    }
}
