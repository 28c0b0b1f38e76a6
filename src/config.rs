//! `config.toml`: the optional settings in a repository directory.
//!
//! A setting that is unknown or wrong is an error, with its line and an example. None is ignored.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use jiff::{Span, SpanRelativeTo};
use nix::unistd::{User, gethostname};
use toml::de::{DeTable, DeValue};

use crate::error::{Context, Error, Result};
use crate::history::Rule;
use crate::store::RepoDir;
use crate::text::{decode_typed, read_typed, suggest};
use crate::work::{IgnoreRules, Pattern};

/// Each setting, with a line that sets it correctly. A new one also needs an arm in `Config::set`.
const SETTINGS: [(&str, &str); 21] = [
    ("author", r#"author = "Name <address>""#),
    ("snapshot-every", r#"snapshot-every = "5m""#),
    ("exclude", r#"exclude = ["*.tmp", "/cache/"]"#),
    ("one-file-system", "one-file-system = true"),
    ("cache-size", r#"cache-size = "10G""#),
    ("remote", r#"remote = "/media/usb/notes""#),
    ("gitignore", "gitignore = true"),
    ("touch", "touch = true"),
    ("auto-forget", "auto-forget = true"),
    ("keep-last", "keep-last = 10"),
    ("keep-hourly", "keep-hourly = 24"),
    ("keep-daily", "keep-daily = 30"),
    ("keep-weekly", "keep-weekly = 8"),
    ("keep-monthly", "keep-monthly = 24"),
    ("keep-yearly", r#"keep-yearly = "unlimited""#),
    ("keep-within", r#"keep-within = "2d""#),
    ("keep-within-hourly", r#"keep-within-hourly = "1w""#),
    ("keep-within-daily", r#"keep-within-daily = "1m""#),
    ("keep-within-weekly", r#"keep-within-weekly = "6m""#),
    ("keep-within-monthly", r#"keep-within-monthly = "2y""#),
    ("keep-within-yearly", r#"keep-within-yearly = "20y""#),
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
    /// What `sync` uses if it is given none.
    pub remote: Option<String>,
    /// Whether `.gitignore` files keep paths of `work/` out of commits.
    pub gitignore: bool,
    /// As if `--touch` were given.
    pub touch: bool,
    /// The policy of a `forget` that is given none.
    pub keep: Vec<Rule>,
    /// Whether a mount applies that policy to its timed snapshots.
    pub auto_forget: bool,
}

impl Config {
    pub const FILE: &str = "config.toml";

    /// The settings of the repository in the directory `repository`. It need not have the file.
    pub fn load(dir: &RepoDir) -> Result<Self> {
        Self::read(&dir.file(Self::FILE))
            .context(|| dir.path().join(Self::FILE).display().to_string())
    }

    /// The setting `gitignore`. A mistake in another line must neither stop the commit at an unmount, nor
    /// let ignored files into it.
    pub fn honours_gitignore(dir: &RepoDir) -> Result<bool> {
        let error = match Self::load(dir) {
            Ok(config) => return Ok(config.gitignore),
            Err(error) => error,
        };
        let bytes = fs::read(dir.file(Self::FILE)).map_err(|_| error)?;
        let text =
            decode_typed(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
        Ok(text.lines().any(|line| Self::parse(line).is_ok_and(|config| config.gitignore)))
    }

    fn read(path: &Path) -> Result<Self> {
        match File::open(path) {
            Ok(file) => Self::parse(&read_typed(file)?),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(error.into()),
        }
    }

    fn parse(text: &str) -> Result<Self> {
        let table = DeTable::parse(text).map_err(|error| syntax_error(text, &error))?;
        let mut config = Self::default();
        for (name, value) in table.get_ref() {
            let line = line_number(text, name.span().start);
            config.set(name.get_ref(), value.get_ref()).map_err(|error| {
                error.during(format!("line {line}")).with_hint(hint_for(name.get_ref()))
            })?;
        }
        if config.auto_forget && config.keep.iter().all(Rule::keeps_nothing) {
            return Err(Error::failed("auto-forget needs a policy that keeps something")
                .with_hint("add lines such as `keep-hourly = 24` and `keep-daily = 30`"));
        }
        Ok(config)
    }

    fn set(&mut self, name: &str, value: &DeValue) -> Result<()> {
        let must_be = |kind| Error::failed(format!("{name} must be {kind}"));
        let text = || value.as_str().ok_or_else(|| must_be("text in quotes"));
        let flag = || value.as_bool().ok_or_else(|| must_be("true or false"));
        let number_or_text = || value.as_integer().map_or_else(text, |number| Ok(number.as_str()));
        let unknown = || Error::failed(format!("there is no setting {name:?}"));
        match name {
            "author" => self.author = Some(text()?.to_owned()),
            "snapshot-every" => self.snapshot_every = text()?.parse()?,
            "exclude" => {
                self.exclude = list_of_text(value).ok_or_else(|| must_be("a list of patterns"))?;
                // A bad pattern is refused here, where its line is known.
                let pattern = |text: &String| Pattern { text: text.clone(), ignores_case: false };
                let patterns = Vec::from_iter(self.exclude.iter().map(pattern));
                IgnoreRules::with_excludes(&[], &patterns).map_err(Error::failed)?;
            }
            "one-file-system" => self.one_file_system = flag()?,
            "gitignore" => self.gitignore = flag()?,
            "touch" => self.touch = flag()?,
            "auto-forget" => self.auto_forget = flag()?,
            "cache-size" => self.cache_size = Some(number_or_text()?.parse()?),
            "remote" => {
                // A command may be given from any directory.
                let remote = Some(text()?).filter(|it| it.starts_with('/') || it.contains("://"));
                self.remote =
                    Some(remote.ok_or_else(|| must_be("an absolute path or an address"))?.into());
            }
            _ => {
                let rule = name.strip_prefix("keep-").ok_or_else(unknown)?;
                let rule = Rule::parse(rule, number_or_text()?).ok_or_else(unknown)?;
                self.keep.push(rule.map_err(Error::failed)?);
            }
        }
        Ok(())
    }
}

fn list_of_text(value: &DeValue) -> Option<Vec<String>> {
    value.as_array()?.iter().map(|item| item.get_ref().as_str().map(str::to_owned)).collect()
}

fn syntax_error(text: &str, error: &toml::de::Error) -> Error {
    let number = line_number(text, error.span().map_or(0, |span| span.start));
    let line = text.lines().nth(number - 1).unwrap_or_default();
    // A colon is what someone who is used to YAML writes.
    let name = line.split(['=', ':']).next().unwrap_or_default().trim();
    Error::failed(format!("line {number}: {}", error.message())).with_hint(hint_for(name))
}

/// The line, from 1, that has the byte at `offset`.
fn line_number(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

/// What the user probably meant to write on a line that starts with `typed`.
fn hint_for(typed: &str) -> String {
    let names = SETTINGS.map(|(name, _)| name);
    let meant = suggest(typed, &names);
    match SETTINGS.iter().find(|(name, _)| Some(*name) == meant) {
        Some((_, example)) => format!("write it like this: {example}"),
        None => format!("the settings are {}, with no [section] above them", names.join(", ")),
    }
}

/// The author when nothing else names one: the user's login name at this host.
pub(crate) fn login_author(uid: u32) -> String {
    // A commit must not fail for want of a name, so what cannot be looked up is done without.
    let login = match User::from_uid(uid.into()) {
        Ok(Some(user)) => user.name,
        Ok(None) | Err(_) => uid.to_string(),
    };
    let host = gethostname().unwrap_or_default();
    format!("{login} <{login}@{}>", host.display())
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(pub u64);

/// `1k`, `1kB` and `1 KiB` are all 1,024 bytes.
impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid = || Error::failed(format!("{text:?} is not a size like 500M or 20G"));
        let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
        let unit = unit.trim().to_ascii_lowercase();
        let unit_bytes = match unit.strip_suffix("ib").or(unit.strip_suffix('b')).unwrap_or(&unit) {
            "" => 1,
            "k" => 1 << 10,
            "m" => 1 << 20,
            "g" => 1 << 30,
            "t" => 1 << 40,
            _ => return Err(invalid()),
        };
        let count: u64 = digits.parse().map_err(|_| invalid())?;
        count.checked_mul(unit_bytes).map(Self).ok_or_else(invalid)
    }
}

/// How often something is done, if at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Interval(pub Option<Duration>);

impl FromStr for Interval {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text == "never" {
            return Ok(Self(None));
        }
        let span = text.trim().parse::<Span>();
        match span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours())) {
            Ok(interval) if interval.is_positive() => Ok(Self(Some(interval.unsigned_abs()))),
            _ => Err(Error::failed(format!(
                "{text:?} is not an interval like 30s, 5m, 1h30m, 1d or never"
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_sets_something() {
        for (name, example) in SETTINGS {
            let policy = if name == "keep-last" { "keep-daily = 1" } else { "keep-last = 1" };
            let with_it = Config::parse(&format!("{policy}\n{example}")).unwrap();
            assert_ne!(with_it, Config::parse(policy).unwrap(), "{example}");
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

    #[test]
    fn sizes_count_in_powers_of_1024() {
        let good = [("7", 7), ("7B", 7), ("2k", 2048), ("500 MiB", 500 << 20), ("3TB", 3 << 40)];
        for (text, bytes) in good {
            assert_eq!(text.parse::<Size>().unwrap(), Size(bytes), "{text}");
        }
        for bad in ["", "G", "-1", "1.5G", "1P", "99999999T"] {
            assert!(bad.parse::<Size>().is_err(), "{bad}");
        }
        assert_eq!(Config::parse("cache-size = 4096").unwrap().cache_size, Some(Size(4096)));
    }

    #[test]
    fn a_mistake_is_given_its_line_and_the_setting_that_was_meant() {
        let cases = [
            ("\n\nauthor = 5", "line 3: author must be text in quotes", "author = "),
            ("exclud = []", "line 1: there is no setting \"exclud\"", "exclude = "),
            ("exclude = [1]", "line 1: exclude must be a list of patterns", "exclude = "),
            ("# a remark\nsnapshot-every: 5m", "line 2: ", "snapshot-every = "),
            ("[revfs]\nauthor = \"me\"", "line 1: there is no setting", "no [section]"),
        ];
        for (text, message, hint) in cases {
            let error = Config::parse(text).unwrap_err();
            assert!(error.to_string().starts_with(message), "{text:?}: {error}");
            assert!(error.hint().unwrap().contains(hint), "{text:?}: {:?}", error.hint());
        }
    }

    #[test]
    fn a_missing_file_means_the_defaults_but_an_unreadable_one_is_an_error() {
        let repository = tempfile::tempdir().unwrap();
        let dir = RepoDir::create(repository.path(), crate::store::RepoId([0; 16])).unwrap();
        assert_eq!(Config::load(&dir).unwrap(), Config::default());
        std::fs::create_dir(repository.path().join("config.toml")).unwrap();
        assert!(Config::load(&dir).unwrap_err().to_string().contains("config.toml"));
    }
}
