//! From patterns as people type them to rules for each source.
//!
//! The rules are those of `.gitignore`, for paths from the top of a source. But people also type a
//! path as their shell completes it: from the current directory, in full, or through a symlink. Each
//! such pattern is spelled anew for each source that it lies in.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};

use globset::GlobBuilder;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use rustix::fs::{AtFlags, FileType, Mode, OFlags, openat, statat};

use super::sources::{SourceDir, Sources};
use super::stat::FileStat;
use super::user_files::{UserFiles, real_path};
use crate::error::{Context, Result};
use crate::mount_table::mounts_with_servers;
use crate::object::{TreePath, quote};
use crate::paths::normalize;
use crate::progress::Progress;
use crate::text::{MAX_TYPED_FILE, decode_typed};
use crate::work::{IgnoreRules, Pattern};

const WILDCARDS: [char; 4] = ['*', '?', '[', '\\'];

#[derive(Clone)]
pub(crate) struct Exclude {
    pub text: String,
    pub ignores_case: bool,
    pub given_in: GivenIn,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum GivenIn {
    /// These serve every job, from any directory.
    Settings,
    File,
    Flag,
}

/// A pattern's names, in order.
type Names = Vec<String>;

/// The rules for each source directory: its `.revfsignore`, and then `excludes`. Each comes with
/// all its patterns.
pub(super) fn rules_of_sources(
    sources: &Sources,
    excludes: &[Exclude],
    user: &dyn UserFiles,
    progress: &dyn Progress,
) -> Result<Vec<(IgnoreRules, Vec<Pattern>)>> {
    // A path into one of these is not followed, since that may never return.
    let mut unsafe_mounts = mounts_with_servers()?;
    let places = sources
        .dirs
        .iter()
        .flat_map(|dir| real_path(&dir.file).into_iter().chain([dir.path.clone()]));
    let places = Vec::from_iter(places);
    unsafe_mounts.retain(|point| !places.iter().any(|place| place.starts_with(point)));
    let mut patterns = Vec::from_iter(sources.dirs.iter().map(|_| Vec::new()));
    for exclude in excludes {
        let typed = TypedPattern::read(exclude, user, &unsafe_mounts);
        let spellings = typed.spellings(&sources.dirs);
        if let Some(flaw) = typed.flaw(&sources.dirs) {
            progress.warn(&format!(
                "the pattern {} matches nothing: {flaw}",
                quote(exclude.text.as_bytes())
            ));
        }
        for (patterns, spellings) in patterns.iter_mut().zip(spellings) {
            let ignores_case = exclude.ignores_case;
            patterns.extend(spellings.into_iter().map(|text| Pattern { text, ignores_case }));
        }
    }
    let rules_of = |(source, patterns): (&SourceDir, Vec<Pattern>)| {
        let path = source.path.join(IgnoreRules::FILE);
        let file = read_ignore_file(source.file.as_fd())
            .context(|| format!("cannot read {}", path.display()))?;
        let rules = IgnoreRules::with_excludes(&file, &patterns)?;
        let text = decode_typed(&file)?;
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            if line.trim_start_matches('!').split('/').any(|name| matches!(name, "." | "..")) {
                progress.warn(&format!(
                    "the pattern {} in {} matches nothing: its top is written as /",
                    quote(line.as_bytes()),
                    path.display()
                ));
            }
        }
        for line in text.lines().chain(patterns.iter().map(|pattern| &*pattern.text)) {
            warn_if_out_of_reach(line, source, &rules, progress);
        }
        let own = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
        let own = own.map(|line| Pattern { text: line.to_owned(), ignores_case: false });
        Ok((rules, own.chain(patterns).collect()))
    };
    sources.dirs.iter().zip(patterns).map(rules_of).collect()
}

/// An excluded directory is not entered, so nothing in it can be taken back.
fn warn_if_out_of_reach(
    line: &str,
    source: &SourceDir,
    rules: &IgnoreRules,
    progress: &dyn Progress,
) {
    let Some(path) = line.strip_prefix('!').and_then(|rest| TreePath::parse(rest).ok()) else {
        return;
    };
    let Some((parent, _)) = path.split_last() else { return };
    let mut dir = TreePath::root();
    for name in parent.names() {
        if dir.is_root() && !may_hold(source, &name.as_os_str().to_string_lossy()) {
            return;
        }
        dir.push(&name);
        if rules.ignores(&dir, true) {
            let line = quote(line.as_bytes());
            return progress.warn(&format!(
                "the pattern {line} takes nothing back, since {dir} is left out; leave out {dir}/* instead"
            ));
        }
    }
}

struct TypedPattern<'a> {
    exclude: &'a Exclude,
    user: &'a dyn UserFiles,
    unsafe_mounts: &'a [PathBuf],
    /// Without a `!` before it or slashes after it, and with the home directory filled in.
    body: String,
}

impl<'a> TypedPattern<'a> {
    fn read(exclude: &'a Exclude, user: &'a dyn UserFiles, unsafe_mounts: &'a [PathBuf]) -> Self {
        let text = exclude.text.strip_prefix('!').unwrap_or(&exclude.text).trim_end_matches('/');
        let below_home = ["~/", "$HOME/", "${HOME}/"].iter().find_map(|it| text.strip_prefix(it));
        let body = match below_home.zip(user.home()) {
            Some((rest, home)) => format!("/{}/{rest}", names_of(&home).join("/")),
            None => text.to_owned(),
        };
        Self { exclude, user, unsafe_mounts, body }
    }

    /// Whether it names a place, and does not match at any depth.
    fn is_path(&self) -> bool {
        self.body.contains('/')
            && !self.body.starts_with("**/")
            && !self.exclude.text.starts_with('#')
    }

    /// As restic reads a file of patterns.
    fn is_at_any_depth(&self) -> bool {
        self.exclude.given_in == GivenIn::File
            && !["/", "./", "../"].iter().any(|it| self.body.starts_with(it))
    }

    /// A leading slash is the top of the revision. But a file of patterns that has `/media` was written
    /// for the whole machine.
    fn may_mean_top(&self, source: &SourceDir) -> bool {
        let is_machines = |names: Names| self.exists(&Path::new("/").join(&names[0]));
        source.place.is_root()
            && !(self.exclude.given_in == GivenIn::File && self.names().is_some_and(is_machines))
    }

    /// Its names from the top of a source, unless it climbs out of that.
    fn names(&self) -> Option<Names> {
        followed(Vec::new(), &self.body).filter(|names| !names.is_empty())
    }

    /// For each source, the lines that it stands for.
    fn spellings(&self, sources: &[SourceDir]) -> Vec<Vec<String>> {
        if !self.is_path() {
            return sources.iter().map(|_| vec![self.exclude.text.clone()]).collect();
        }
        let as_path = self.as_path_in(sources);
        let is_absolute = self.body.starts_with('/');
        let is_in_any = as_path.iter().any(|found| !found.is_empty());
        let names = self.names();
        let exists_here = names.as_ref().is_some_and(|names| self.exists(Path::new(&names[0])));
        let bang = if self.exclude.text.starts_with('!') { "!" } else { "" };
        let slash = if self.exclude.text.ends_with('/') { "/" } else { "" };

        let spell = |(source, as_path): (&SourceDir, Vec<Names>)| {
            let is_at_top = names.as_ref().is_some_and(|names| may_hold(source, &names[0]));
            // A wrong guess would leave out files that are wanted, so the likelier reading wins.
            let (from_top, from_outside) = if is_absolute {
                (self.may_mean_top(source), true)
            } else if self.body.starts_with("./") {
                let means_here = is_in_any && (exists_here || !is_at_top);
                (!means_here, means_here)
            } else {
                (true, !is_at_top)
            };
            let mut all = if from_outside { as_path } else { Vec::new() };
            if let Some(names) = names.clone().filter(|_| from_top) {
                let resolved = self.resolved(&source.path, &names.join("/"));
                all.extend(
                    resolved.iter().flat_map(|path| below(source, path, self.exclude.ignores_case)),
                );
                all.push(names);
            }
            if self.is_at_any_depth() {
                all.extend(names.iter().map(|names| [&["**".to_owned()], &names[..]].concat()));
            }
            all.sort();
            all.dedup();
            all.iter().map(|names| format!("{bang}/{}{slash}", names.join("/"))).collect()
        };
        sources.iter().zip(as_path).map(spell).collect()
    }

    /// For each source, what it names there if it is taken as the shell would take it.
    fn as_path_in(&self, sources: &[SourceDir]) -> Vec<Vec<Names>> {
        let mut paths = Vec::new();
        let is_absolute = self.body.starts_with('/');
        if is_absolute || self.exclude.given_in != GivenIn::Settings {
            let start =
                if is_absolute { PathBuf::from("/") } else { self.user.absolute(Path::new("")) };
            paths.extend(followed(names_of(&start), &self.body));
            paths.extend(self.resolved(&start, &self.body));
        }
        let in_source = |source| {
            paths.iter().flat_map(|path| below(source, path, self.exclude.ignores_case)).collect()
        };
        sources.iter().map(in_source).collect()
    }

    /// The absolute names of `pattern` from `start`, with the symlinks before its last name or its
    /// first wildcard followed.
    fn resolved(&self, start: &Path, pattern: &str) -> Option<Names> {
        // A shell completes a symlink to a directory with a slash.
        let pattern =
            &format!("{pattern}{}", if self.exclude.text.ends_with('/') { "/" } else { "" });
        let literal = &pattern[..pattern.find(WILDCARDS).unwrap_or(pattern.len())];
        let (dir, rest) = pattern.split_at(literal.rfind('/')?);
        let as_text = normalize(&start.join(dir));
        if self.unsafe_mounts.iter().any(|point| as_text.starts_with(point)) {
            return None;
        }
        // What is not there has no other spelling.
        let dir = self.user.open(&start.join(dir), OFlag::O_PATH | OFlag::O_DIRECTORY).ok()?;
        followed(names_of(&real_path(&dir)?), rest)
    }

    fn exists(&self, path: &Path) -> bool {
        self.user.open(path, OFlag::O_PATH | OFlag::O_NOFOLLOW).is_ok()
    }

    /// Why it cannot do what it was typed for.
    fn flaw(&self, sources: &[SourceDir]) -> Option<&'static str> {
        if self.exclude.text.starts_with('#') {
            return Some("a name that starts with # is written as \\#");
        }
        if matches!(self.body.trim(), "" | "." | "..") {
            return Some("it names nothing inside a source");
        }
        if self.is_path()
            && self.body.starts_with('$')
            && !sources
                .iter()
                .any(|source| self.names().is_some_and(|names| may_hold(source, &names[0])))
        {
            return Some("of variables, only $HOME is filled in");
        }
        let given_in = self.exclude.given_in;
        if !self.is_path() || self.as_path_in(sources).iter().any(|found| !found.is_empty()) {
            return None;
        }
        let outside = "it is not inside any source directory";
        let Some(names) = self.names() else { return Some(outside) };
        let is_absolute = self.body.starts_with('/');
        let mut tops = sources.iter().filter(|source| !is_absolute || self.may_mean_top(source));
        let is_unsure = given_in == GivenIn::Settings || self.exclude.ignores_case;
        if is_unsure || tops.clone().any(|source| may_hold(source, &names[0])) {
            return None;
        }
        if is_absolute {
            // `/cache` may be meant for a directory that is still to come.
            let is_for_later =
                names.len() == 1 && tops.next().is_some() && !self.exists(Path::new(&self.body));
            return (!is_for_later).then_some(outside);
        }
        let from_top = "with a slash it counts from the top of a source; put **/ before it to match at any depth";
        (names.len() > 1 && given_in == GivenIn::Flag).then_some(from_top)
    }
}

/// What is left of an absolute pattern inside `source`.
fn below(source: &SourceDir, pattern: &[String], ignores_case: bool) -> Vec<Names> {
    let rest_after = |path: &Path| {
        let mut rest = pattern;
        for name in path.iter().skip(1) {
            let (first, later) = rest.split_first()?;
            if first == "**" {
                break;
            }
            let glob = GlobBuilder::new(first)
                .backslash_escape(true)
                .case_insensitive(ignores_case)
                .build();
            if name != &**first && !glob.is_ok_and(|glob| glob.compile_matcher().is_match(name)) {
                return None;
            }
            rest = later;
        }
        (!rest.is_empty()).then(|| rest.to_vec())
    };
    let real = real_path(&source.file).filter(|real| *real != source.path);
    [&source.path].into_iter().chain(&real).filter_map(|path| rest_after(path)).collect()
}

/// `names` and then those of `pattern`, with `.` and `..` worked out. `None` if that climbs too far.
fn followed(mut names: Names, pattern: &str) -> Option<Names> {
    for name in pattern.split('/') {
        match name {
            "" | "." => {}
            ".." => _ = names.pop()?,
            name => names.push(name.to_owned()),
        }
    }
    Some(names)
}

/// The names of an absolute path, as patterns that match just those.
fn names_of(path: &Path) -> Names {
    let escaped = |name: &OsStr| {
        let mut text = String::new();
        for c in name.to_string_lossy().chars() {
            if WILDCARDS.contains(&c) || matches!(c, '{' | '}') {
                text.push('\\');
            }
            text.push(c);
        }
        text
    };
    path.iter().skip(1).map(escaped).collect()
}

/// Whether a source has something at its top that `name` may match. No mount is asked.
fn may_hold(source: &SourceDir, name: &str) -> bool {
    name.contains(WILDCARDS) || FileStat::device_at(&source.file, name.as_ref()).is_ok()
}

/// It may be a symlink. Anything but a regular file holds no rules.
pub(super) fn read_ignore_file(dir: BorrowedFd) -> Result<Vec<u8>> {
    let name = IgnoreRules::FILE;
    match FileStat::at(dir, name.as_ref()) {
        Err(error) if error.is(Errno::ENOENT) => return Ok(Vec::new()),
        stat => _ = stat?,
    }
    // A symlink that leads nowhere is an error, since what it was to keep out would go in.
    let kind = FileType::from_raw_mode(statat(dir, name, AtFlags::empty())?.st_mode);
    let mut bytes = Vec::new();
    if kind == FileType::RegularFile {
        let file =
            openat(dir, name, OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty())?;
        // One byte over the limit, so that a file that is too long is refused and not cut.
        File::from(file).take(MAX_TYPED_FILE as u64 + 1).read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}
