//! Who may see what: the token, the keys of sites, and the names that the server answers to.

use std::net::{Ipv4Addr, Ipv6Addr};

use sha2::{Digest, Sha256};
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
        let hash = Sha256::new_with_prefix(&self.0).chain_update(revision.key()).finalize();
        Self(hex::encode(&hash[..SECRET_BYTES]))
    }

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
    fn only_localhost_and_addresses_are_direct() {
        for host in ["localhost", "LOCALHOST:80", "127.0.0.1:8080", "[::1]", "[::1]:8080"] {
            assert!(is_direct_host(host), "{host}");
        }
        for host in ["", "example.org", "localhost.example.org", "127.0.0.1.example.org:80"] {
            assert!(!is_direct_host(host), "{host}");
        }
    }
}
