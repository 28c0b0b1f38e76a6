//! Revisions and paths as JSON, the same in the mount and on the command line.

use serde_json::{Value, json};

use crate::history::Revision;
use crate::object::{Commit, TreePath};

/// Sets `key` to the bytes as text. If they are not UTF-8, `KEY_hex` has them exactly.
pub(crate) fn set_bytes(object: &mut Value, key: &str, bytes: &[u8]) {
    object[key] = String::from_utf8_lossy(bytes).into();
    if str::from_utf8(bytes).is_err() {
        object[format!("{key}_hex")] = hex::encode(bytes).into();
    }
}

/// `object` with the field `path`.
pub(crate) fn with_path(mut object: Value, path: &TreePath) -> Value {
    set_bytes(&mut object, "path", path.as_bytes());
    object
}

pub(crate) fn revision_json(revision: &Revision, commit: &Commit) -> Value {
    let parents: Vec<String> = commit.parents.iter().map(ToString::to_string).collect();
    let mut value = json!({
        "number": revision.number,
        "id": revision.id.to_string(),
        "parents": parents,
        "parent_numbers": revision.parents,
        "time": commit.time.timestamp().to_string(),
    });
    let (name, email) = (&commit.author.name[..], &commit.author.email[..]);
    let author = if email.is_empty() { name.to_vec() } else { [name, b" <", email, b">"].concat() };
    set_bytes(&mut value, "author", &author);
    set_bytes(&mut value, "message", &commit.message);
    if let Some(id) = commit.git_id() {
        value["git_id"] = id.to_string().into();
    }
    value
}
