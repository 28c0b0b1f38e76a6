//! `config.toml`: the optional settings in a repository directory.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;
use std::time::Duration;

use toml::de::{DeTable, DeValue};

use crate::error::{Context, Error, Result};
use crate::text::{MAX_TYPED_FILE, decode_typed, suggest};
use crate::work::IgnoreRules;

/// Each setting, with a line that sets it correctly.
const SETTINGS: [(&str, &str); 5] = [
    ("author", r#"author = "Name <address>""#),
    ("snapshot-every", r#"snapshot-every = "5m""#),
    ("exclude", r#"exclude = ["*.tmp", "/cache/"]"#),
    ("one-file-system", "one-file-system = true"),
    ("cache-size", r#"cache-size = "10G""#),
];

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Config {
    pub author: Option<String>,
    pub snapshot_every: Interval,
    /// Patterns that `snapshot --from` leaves out.
    pub exclude: Vec<String>,
    pub one_file_system: bool,
    /// Bounds the cache of a lazy clone.
    pub cache_size: Option<Size>,
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(pub u64);

impl std::str::FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
        let unit = unit.trim().to_ascii_lowercase();
        let unit = unit.strip_suffix("ib").or(unit.strip_suffix('b')).unwrap_or(&unit);
        let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == unit);
        let bytes =
            power.and_then(|power| digits.parse::<u64>().ok()?.checked_mul(1 << (10 * power)));
        bytes
            .map(Self)
            .ok_or_else(|| Error::failed(format!("{text:?} is not a size like 500M or 20G")))
    }
}

/// How often something is done, if at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Interval(pub Option<Duration>);

impl std::str::FromStr for Interval {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text == "never" {
            return Ok(Self(None));
        }
        let days_are_24_hours = jiff::SpanRelativeTo::days_are_24_hours();
        let span = text.trim().parse::<jiff::Span>();
        match span.and_then(|span| span.to_duration(days_are_24_hours)) {
            Ok(interval) if interval.is_positive() => Ok(Self(Some(interval.unsigned_abs()))),
            _ => Err(Error::failed(format!(
                "{text:?} is not an interval like 30s, 5m, 1h30m, 1d or never"
            ))),
        }
    }
}

impl Config {
    /// The settings of the repository in the directory `repository`.
    pub fn load(repository: &Path) -> Result<Self> {
        let (path, mut bytes) = (repository.join("config.toml"), Vec::new());
        let limit = MAX_TYPED_FILE as u64 + 1;
        match File::open(&path).and_then(|file| file.take(limit).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(error.into()),
            Ok(_) => decode_typed(&bytes).and_then(|text| Self::parse(&text)),
        }
        .context(|| path.display())
    }

    fn parse(text: &str) -> Result<Self> {
        let line_at = |offset: usize| text.bytes().take(offset).filter(|b| *b == b'\n').count();
        let table = DeTable::parse(text).map_err(|error| {
            let index = line_at(error.span().map_or(0, |span| span.start));
            let line = text.lines().nth(index).unwrap_or_default();
            let name = line.split(['=', ':']).next().unwrap_or_default().trim();
            Error::failed(format!("line {}: {}", index + 1, error.message())).with_hint(fix(name))
        })?;
        let mut config = Self::default();
        for (name, value) in table.get_ref() {
            let line = line_at(name.span().start) + 1;
            config.set(name.get_ref(), value.get_ref()).map_err(|error| {
                error.during(format!("line {line}")).with_hint(fix(name.get_ref()))
            })?;
        }
        Ok(config)
    }

    fn set(&mut self, name: &str, value: &DeValue) -> Result<()> {
        let must_be = |kind| Error::failed(format!("{name} must be {kind}"));
        let text = || value.as_str().ok_or_else(|| must_be("text in quotes"));
        match name {
            "author" => self.author = Some(text()?.to_owned()),
            "snapshot-every" => self.snapshot_every = text()?.parse()?,
            "exclude" => {
                let patterns = value.as_array().and_then(|list| {
                    list.iter().map(|item| item.get_ref().as_str().map(str::to_owned)).collect()
                });
                self.exclude = patterns.ok_or_else(|| must_be("a list of patterns"))?;
                IgnoreRules::with_excludes(&[], &self.exclude).map_err(Error::failed)?;
            }
            "one-file-system" => {
                self.one_file_system = value.as_bool().ok_or_else(|| must_be("true or false"))?;
            }
            "cache-size" => {
                let size = value.as_integer().map_or_else(text, |bytes| Ok(bytes.as_str()))?;
                self.cache_size = Some(size.parse()?);
            }
            _ => return Err(Error::failed(format!("there is no setting {name:?}"))),
        }
        Ok(())
    }
}

/// The author when nothing else names one: the user's login name at this host.
pub(crate) fn login_author(uid: u32) -> String {
    let user = nix::unistd::User::from_uid(uid.into()).ok().flatten();
    let login = user.map_or_else(|| uid.to_string(), |user| user.name);
    format!("{login} <{login}@{}>", nix::unistd::gethostname().unwrap_or_default().display())
}

/// What the user probably meant to write on a line that starts with `name`.
fn fix(name: &str) -> String {
    let names = SETTINGS.map(|(name, _)| name);
    let meant = suggest(name, &names);
    match SETTINGS.iter().find(|(name, _)| Some(*name) == meant) {
        Some((_, example)) => format!("write it like this: {example}"),
        None => format!("the settings are {}, with no [section] above them", names.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_sets_something() {
        for (_, example) in SETTINGS {
            assert_ne!(Config::parse(example).unwrap(), Config::default(), "{example}");
        }
    }

    #[test]
    fn intervals_have_units_and_are_positive() {
        let seconds = |text: &str| Some(text.parse::<Interval>().ok()?.0?.as_secs());
        let good = ["30s", "5m", "5 minutes", "1h30m", "1d", "1w"].map(seconds);
        assert_eq!(good, [30, 300, 300, 5400, 86_400, 604_800].map(Some));
        for bad in ["5", "", "0s", "-1m", "1 month", "soon"] {
            assert!(bad.parse::<Interval>().is_err(), "{bad}");
        }
    }
}
