//! Who may see what: the token, the keys of sites, and the names that the server answers to.

use std::net::{Ipv4Addr, Ipv6Addr};

use ring::digest::{self, SHA256};
use subtle::ConstantTimeEq;

use crate::error::{Error, Result};
use crate::history::RevNo;

const SECRET_BYTES: usize = 16;

/// The first part of a URL's path, which whoever asks must know.
pub(super) struct Secret(String);

impl Secret {
    pub fn random() -> Result<Self> {
        let mut bytes = [0; SECRET_BYTES];
        getrandom::fill(&mut bytes).map_err(Error::failed)?;
        Ok(Self(hex::encode(bytes)))
    }

    /// Opens one revision's site and nothing else, so a stored page that gives away its own URL
    /// does not give away the token. It has half of the hash, and so cannot be extended.
    pub fn for_site(&self, revision: RevNo) -> Self {
        let mut hash = digest::Context::new(&SHA256);
        hash.update(self.0.as_bytes());
        hash.update(&revision.key());
        Self(hex::encode(&hash.finish().as_ref()[..SECRET_BYTES]))
    }

    /// The time that it takes does not tell how much of a guess was right.
    pub fn matches(&self, offered: &str) -> bool {
        self.0.as_bytes().ct_eq(offered.as_bytes()).into()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// Whether a `Host` header is `localhost` or an address. Any other name could be a web site's own,
/// pointed at this machine so that its scripts may read the answers.
pub(super) fn is_direct_host(host: &str) -> bool {
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.parse::<u16>().is_ok() => name,
        _ => host,
    };
    match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => name.eq_ignore_ascii_case("localhost") || name.parse::<Ipv4Addr>().is_ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sites_key_is_half_of_the_sha256_of_the_token_and_the_revision() {
        let key = Secret("0123456789abcdef0123456789abcdef".into()).for_site(RevNo(7));
        assert_eq!(key.as_str(), "1b081e48474aed961f31baff135af2bd");
    }

    #[test]
    fn only_the_whole_secret_matches() {
        let secret = Secret("abcd".into());
        assert!(secret.matches("abcd"));
        for guess in ["", "abc", "abcde", "abce"] {
            assert!(!secret.matches(guess), "{guess}");
        }
    }

    #[test]
    fn only_localhost_and_addresses_are_direct() {
        for host in ["localhost", "LOCALHOST:80", "127.0.0.1:8080", "[::1]", "[::1]:8080"] {
            assert!(is_direct_host(host), "{host}");
        }
        for host in ["", "example.org", "localhost.example.org", "127.0.0.1.example.org:80"] {
            assert!(!is_direct_host(host), "{host}");
        }
    }
}
