//! Revisions and paths as JSON, the same in the mount and on the command line.

use serde_json::{Value, json};

use crate::history::{Origin, Revision, SourceRecord};
use crate::object::{Author, Commit, TreePath};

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

/// `parents` are those that the commit names, and `parent_numbers` the nearest that are left.
pub(crate) fn revision_json(revision: &Revision, commit: &Commit) -> Value {
    let parents: Vec<String> = commit.parents.iter().map(ToString::to_string).collect();
    let mut value = json!({
        "number": revision.number,
        "id": revision.id.to_string(),
        "parents": parents,
        "parent_numbers": revision.parents,
        "time": commit.time.timestamp().to_string(),
    });
    set_bytes(&mut value, "author", &author_bytes(&commit.author));
    set_bytes(&mut value, "message", &commit.message);
    if let Some(id) = commit.git_id() {
        value["git_id"] = id.to_string().into();
    }
    let Origin { host, sources } = Origin::of(commit);
    if let Some(host) = host {
        set_bytes(&mut value, "host", &host);
    }
    let names = Vec::from_iter(sources.iter().map(SourceRecord::name));
    if !names.is_empty() {
        value["sources"] = names.iter().map(|name| String::from_utf8_lossy(name)).collect();
    }
    if names.iter().any(|name| str::from_utf8(name).is_err()) {
        value["sources_hex"] = names.iter().map(hex::encode).collect();
    }
    value
}

/// `Name <address>` or a bare name, with its bytes as they are.
fn author_bytes(author: &Author) -> Vec<u8> {
    if author.email.is_empty() {
        return author.name.to_vec();
    }
    [&author.name[..], b" <", &author.email, b">"].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_bytes_that_are_not_text_get_a_second_field() {
        let with = |path: &[u8]| with_path(json!({}), &TreePath::parse(path).unwrap());
        assert_eq!(with(b"a/b"), json!({ "path": "a/b" }));
        assert_eq!(with(b"a\xff"), json!({ "path": "a\u{fffd}", "path_hex": "61ff" }));
    }
}
