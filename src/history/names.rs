//! Revision names: everything that a user may type where a revision is wanted.

use jiff::ZonedDateTime;

use super::{History, RefName, RevNo, Revision, parse_when};
use crate::error::{Error, ErrorKind, Result};
use crate::history::timeline::revision_at;
use crate::object::{Encode, quote};
use crate::store::Table;

const MIN_PREFIX: usize = 7;

/// The revision that `name` means on `branch`. `now` anchors relative and local times.
pub(crate) fn resolve_name(
    history: &History,
    name: &str,
    branch: &RefName,
    now: &ZonedDateTime,
) -> Result<Revision> {
    let mut parts = name.split('~');
    let mut revision = resolve_base(history, parts.next().unwrap_or(name), branch, now)?;
    for steps in parts {
        let steps = if steps.is_empty() { Some(1) } else { steps.parse::<u32>().ok() };
        for _ in 0..steps.ok_or_else(|| unknown(name))? {
            revision = history.first_parent(&revision)?.ok_or_else(|| {
                let name = quote(name.as_bytes());
                Error::not_found(format!("{name} reaches back past the first revision"))
                    .with_hint("`revfs log` lists the revisions")
            })?;
        }
    }
    Ok(revision)
}

fn resolve_base(
    history: &History,
    name: &str,
    branch: &RefName,
    now: &ZonedDateTime,
) -> Result<Revision> {
    let head = || {
        let error = || Error::not_found(format!("the branch {branch} has no revision yet"));
        history.head(branch)?.ok_or_else(|| error().with_hint("make one with `revfs snapshot`"))
    };
    if let Some(number) = RevNo::parse(name) {
        if let Some(revision) = history.find(number)? {
            return Ok(revision);
        }
        if history.record(Table::Forgotten, number)?.is_some() {
            return unless_forgotten(history, number);
        }
    }
    if name == "latest" {
        return head();
    }
    if let Ok(name) = RefName::new(name) {
        if let Some(tag) = history.tag(&name)? {
            return history.revision(tag.target);
        }
        if let Some(head) = history.head(&name)? {
            return Ok(head);
        }
    }
    for table in [Table::Numbers, Table::GitIds] {
        if let Some(number) = by_prefix(history, table, name)? {
            return unless_forgotten(history, number);
        }
    }
    let when = name.strip_prefix('@').ok_or_else(|| unknown(name))?;
    revision_at(history, head()?.number, parse_when(when, now)?)?.ok_or_else(|| {
        Error::not_found(format!("{branch} had no revision yet at {}", quote(when.as_bytes())))
            .with_hint("`revfs log` lists the revisions with their times")
    })
}

fn unless_forgotten(history: &History, number: RevNo) -> Result<Revision> {
    if let Some(new) = history.replacement(number)? {
        let message = format!("revision {number} has been purged");
        return Err(Error::not_found(message).with_hint(format!("it became revision {new}")));
    }
    history.find(number)?.ok_or_else(|| {
        Error::not_found(format!("revision {number} has been forgotten"))
            .with_hint("`revfs log --all` lists the revisions that are left")
    })
}

fn by_prefix(history: &History, table: Table, digits: &str) -> Result<Option<RevNo>> {
    if !(MIN_PREFIX..=40).contains(&digits.len()) || !digits.bytes().all(|b| b.is_ascii_hexdigit())
    {
        return Ok(None);
    }
    let digits = digits.to_ascii_lowercase();
    let whole_bytes = hex::decode(&digits[..digits.len() & !1]).map_err(Error::failed)?;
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
    let is_id = |table| match by_prefix(history, table, text) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(true),
        found => found.map(|number| number.is_some()),
    };
    let clash = if text.bytes().all(|byte| byte.is_ascii_digit()) {
        "it would be taken for a revision number"
    } else if text == "latest" || text.starts_with(['@', '-']) {
        "that spelling has a meaning of its own"
    } else if text.contains(['<', '>', '|']) {
        "a Samba share could not show `<`, `>` or `|`"
    } else if history.tag(name)?.is_some() {
        "a tag has that name"
    } else if history.head(name)?.is_some() || *name == history.current_branch()? {
        "a branch has that name"
    } else if is_id(Table::Numbers)? || is_id(Table::GitIds)? {
        "it is the start of a revision's id"
    } else {
        return Ok(());
    };
    Err(Error::failed(format!("cannot use the name {name}: {clash}")).with_hint("choose another"))
}

fn unknown(name: &str) -> Error {
    Error::not_found(format!("unknown revision {}", quote(name.as_bytes()))).with_hint(
        "use a number, `latest`, a tag, a branch, 7 or more digits of an id, or @DATE; \
         `revfs log --all` lists the revisions",
    )
}
