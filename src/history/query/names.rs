//! Revision names: everything that a user may type where a revision is wanted.
//!
//! A name is a base, and then any number of `~N`, each of which goes back N first parents. The
//! base is tried as a number, `latest`, a tag, a branch, the start of an id and `@WHEN`, in that
//! order. [`check_new_name`] keeps a new branch or tag from being taken for one of the others.
//!
//! Only if none of those fits are `r42`, `HEAD` and Git's `^` tried, since a tag may have such a name.

use std::ops::RangeInclusive;

use jiff::ZonedDateTime;

use super::moment::revision_at;
use super::when::parse_when;
use crate::error::{Error, ErrorKind, Result};
use crate::history::refs::RefName;
use crate::history::revision::{RevNo, Revision};
use crate::history::tables::History;
use crate::object::{Encode, quote};
use crate::store::Table;

/// How many hex digits of an id may name a revision.
const ID_DIGITS: RangeInclusive<usize> = 7..=40;

/// The indexes of ids, in the order in which they are searched.
const ID_TABLES: [Table; 2] = [Table::Numbers, Table::GitIds];

/// The revision that `name` means on `branch`. `now` anchors relative and local times.
pub(crate) fn resolve_name(
    history: &History,
    name: &str,
    branch: &RefName,
    now: &ZonedDateTime,
) -> Result<Revision> {
    let (base, steps) = name.split_at(name.find('~').unwrap_or(name.len()));
    let (mut revision, mut steps) = match resolve_base(history, base, branch, now) {
        Err(error)
            if error.kind() == ErrorKind::NotFound && base.find('^').is_some_and(|at| at > 0) =>
        {
            let (base, steps) = name.split_at(name.find('^').unwrap_or(name.len()));
            (resolve_base(history, base, branch, now)?, steps)
        }
        resolved => (resolved?, steps),
    };
    while let Some((sign, rest)) = steps.split_at_checked(1) {
        let (digits, later) = rest.split_at(rest.find(['~', '^']).unwrap_or(rest.len()));
        let count: usize =
            if digits.is_empty() { 1 } else { digits.parse().map_err(|_| unknown(name))? };
        if sign == "~" {
            for _ in 0..count {
                revision = history.first_parent(&revision)?.ok_or_else(|| too_far_back(name))?;
            }
        } else if count > 0 {
            revision = history
                .revision(*revision.parents.get(count - 1).ok_or_else(|| too_far_back(name))?)?;
        }
        steps = later;
    }
    Ok(revision)
}

fn resolve_base(
    history: &History,
    name: &str,
    branch: &RefName,
    now: &ZonedDateTime,
) -> Result<Revision> {
    // A number that no revision ever had may still be an imported name, or the start of an id.
    if let Some(number) = RevNo::parse(name) {
        if let Some(revision) = history.find(number)? {
            return Ok(revision);
        }
        if history.find_forgotten(number)?.is_some() {
            return surviving_revision(history, number);
        }
    }
    if name == "latest" {
        return require_head(history, branch);
    }
    if let Ok(name) = RefName::new(name) {
        if let Some(tag) = history.tag(&name)? {
            return history.revision(tag.target);
        }
        if let Some(head) = history.head(&name)? {
            return Ok(head);
        }
    }
    for table in ID_TABLES {
        if let Some(number) = find_by_id_prefix(history, table, name)? {
            return surviving_revision(history, number);
        }
    }
    if name == "HEAD" {
        return require_head(history, branch);
    }
    if let Some(number) = name.strip_prefix('r').and_then(RevNo::parse)
        && (history.find(number)?.is_some() || history.find_forgotten(number)?.is_some())
    {
        return surviving_revision(history, number);
    }
    let when = name.strip_prefix('@').ok_or_else(|| unknown(name))?;
    let head = require_head(history, branch)?;
    revision_at(history, head.number, parse_when(when, now)?, now.timestamp().into())?.ok_or_else(
        || {
            Error::not_found(format!("{branch} had no revision yet at {}", quote(when.as_bytes())))
                .with_hint("`revfs log` lists the revisions with their times")
        },
    )
}

fn require_head(history: &History, branch: &RefName) -> Result<Revision> {
    history.head(branch)?.ok_or_else(|| {
        Error::not_found(format!("the branch {branch} has no revision yet"))
            .with_hint("make one with `revfs snapshot`")
    })
}

/// The revision with a number that was once given out. The error says what became of it.
fn surviving_revision(history: &History, number: RevNo) -> Result<Revision> {
    if let Some(new) = history.replacement(number)? {
        let message = format!("revision {number} has been purged");
        return Err(Error::not_found(message).with_hint(format!("it became revision {new}")));
    }
    history.find(number)?.ok_or_else(|| {
        Error::not_found(format!("revision {number} has been forgotten"))
            .with_hint("`revfs log --all` lists the revisions that are left")
    })
}

/// The number of the id in `table` that starts with `digits`. If there are several, it fails with
/// [`ErrorKind::NotFound`].
fn find_by_id_prefix(history: &History, table: Table, digits: &str) -> Result<Option<RevNo>> {
    if !ID_DIGITS.contains(&digits.len()) || !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Ok(None);
    }
    let digits = digits.to_ascii_lowercase();
    // A scan takes whole bytes, so an odd last digit is compared afterwards.
    let even_length = digits.len() - digits.len() % 2;
    let whole_bytes = hex::decode(&digits[..even_length]).map_err(Error::failed)?;
    let mut matches = Vec::new();
    for row in history.store.scan(table, &whole_bytes) {
        let (id, number) = row?;
        if hex::encode(id).starts_with(&digits) {
            matches.push(RevNo::from_bytes(number)?);
        }
    }
    if let [first, second, ..] = matches[..] {
        let message = format!("{digits} is ambiguous: revisions {first} and {second} both match");
        return Err(Error::not_found(message).with_hint("give more digits, or the number"));
    }
    Ok(matches.pop())
}

/// Refuses a name for a new branch or tag if it would hide, or be hidden by, another name.
pub(crate) fn check_new_name(history: &History, name: &RefName) -> Result<()> {
    let text = name.as_str();
    let clash = if text.bytes().all(|byte| byte.is_ascii_digit()) {
        "it would be taken for a revision number"
    } else if text == "latest" || text.starts_with(['@', '-']) || name.is_temporary() {
        "that spelling has a meaning of its own"
    } else if text.contains(['<', '>', '|']) {
        "a Samba share could not show `<`, `>` or `|`"
    } else if history.tag(name)?.is_some() {
        "a tag has that name"
    } else if history.head(name)?.is_some() || *name == history.current_branch()? {
        "a branch has that name"
    } else if starts_any_id(history, text)? {
        "it is the start of a revision's id"
    } else {
        return Ok(());
    };
    Err(Error::failed(format!("cannot use the name {name}: {clash}")).with_hint("choose another"))
}

fn starts_any_id(history: &History, text: &str) -> Result<bool> {
    for table in ID_TABLES {
        match find_by_id_prefix(history, table, text) {
            Ok(None) => {}
            Ok(Some(_)) => return Ok(true),
            // It starts several.
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(true),
            Err(error) => return Err(error),
        }
    }
    Ok(false)
}

fn unknown(name: &str) -> Error {
    Error::not_found(format!("unknown revision {}", quote(name.as_bytes()))).with_hint(
        "use a number, `latest`, a tag, a branch, 7 or more digits of an id, or @DATE; \
         `revfs log --all` lists the revisions",
    )
}

fn too_far_back(name: &str) -> Error {
    Error::not_found(format!("{} reaches back past the first revision", quote(name.as_bytes())))
        .with_hint("`revfs log` lists the revisions")
}
