//! Turning a Git commit into one of ours, and back into the same bytes.
//!
//! What our commit has no field for goes in headers, whose layouts are in `docs/git.md`. They are
//! part of its id, so neither their order nor the rule for when each is present may change.

use std::collections::HashSet;

use bytes::Bytes;
use gix::bstr::ByteSlice;

use super::anomalies::TreeAnomalies;
use crate::error::Result;
use crate::git::format::commit::{ENCODING_FIELD, GitCommit};
use crate::git::format::ident::{Ident, format_date};
use crate::git::format::object::GitKind;
use crate::object::{Commit, CommitId, Encode, Entry, Header, Id, malformed};

// The keys of the headers. Each is there only if its value cannot be derived.
const COMMITTER: &str = "git-committer";
const COMMITTER_DATE: &str = "git-committer-date";
const AUTHOR_DATE: &str = "git-author-date";
const FIELDS: &str = "git-fields";
const PARENTS: &str = "git-parents";
const VERBATIM: &str = "git-verbatim";

/// Our commit for `git`, whose bytes in Git are `body` and whose tree has become `root`.
pub(in crate::git) fn from_git_commit(
    git: &GitCommit,
    body: &[u8],
    root: &Entry,
    mut parents: Vec<CommitId>,
    anomalies: &TreeAnomalies,
) -> Result<Commit> {
    let mut seen = HashSet::new();
    parents.retain(|parent| seen.insert(*parent));
    let GitCommit { author, committer, fields, message, .. } = git.clone().decoded();
    let time = committer.time();
    let utc_offset = committer.utc_offset();

    let mut headers = vec![header(Header::GIT_ID, GitKind::Commit.id_of(body).0.to_vec())];
    if committer.who != author.who {
        headers.push(header(COMMITTER, committer.person()));
    }
    if committer.date != format_date(time, utc_offset) {
        headers.push(header(COMMITTER_DATE, committer.date.clone()));
    }
    if author.date != committer.date {
        headers.push(header(AUTHOR_DATE, author.date));
    }
    if !fields.is_empty() {
        headers.push(header(FIELDS, fields));
    }
    if parents.len() != git.parents.len() {
        headers.push(header(PARENTS, git.parents.to_bytes()));
    }
    if !anomalies.is_empty() {
        headers.push(header(TreeAnomalies::HEADER, anomalies.to_bytes()));
    }
    let mut commit = Commit {
        tree: root.as_dir().ok_or_else(|| malformed("a root that is not a directory"))?,
        root_attrs: root.attrs.clone(),
        parents,
        author: author.who,
        time,
        utc_offset,
        message,
        headers,
    };
    // The way back is tried at once, so no commit is too malformed to be exported as it was.
    if to_git_commit(&commit, git.tree, git.parents.clone()).body() != body {
        commit.headers.push(header(VERBATIM, body.to_vec()));
    }
    Ok(commit)
}

/// What `commit` says, as a Git commit of `tree`. It need not have been imported.
pub(in crate::git) fn to_git_commit(commit: &Commit, tree: Id, parents: Vec<Id>) -> GitCommit {
    let committer = Ident {
        who: match commit.header(COMMITTER) {
            Some(person) => Ident::parse(person).who,
            None => commit.author.clone(),
        },
        date: match commit.header(COMMITTER_DATE) {
            Some(date) => date.clone(),
            None => format_date(commit.time, commit.utc_offset),
        },
    };
    let author = Ident {
        who: commit.author.clone(),
        date: commit.header(AUTHOR_DATE).unwrap_or(&committer.date).clone(),
    };
    let fields = commit.header(FIELDS).cloned().unwrap_or_default();
    let mut message = commit.message.clone();
    // `git commit` ends a message with a newline. An imported one must stay as it was.
    if commit.git_id().is_none() && message.last().is_some_and(|last| *last != b'\n') {
        message = [&message[..], b"\n"].concat().into();
    }
    GitCommit { tree, parents, author, committer, fields, message }.encoded()
}

/// The bytes of the Git commit that `commit` was imported from, if that had this tree and these
/// parents. It may have had more parents, beyond the boundary of a shallow clone.
pub(in crate::git) fn original_body(
    commit: &Commit,
    tree: Id,
    parents: &[Id],
) -> Result<Option<Vec<u8>>> {
    let recorded = recorded_parents(commit)?;
    let body = match commit.header(VERBATIM) {
        Some(body) => body.to_vec(),
        None => to_git_commit(commit, tree, recorded.unwrap_or_else(|| parents.to_vec())).body(),
    };
    if commit.git_id() != Some(GitKind::Commit.id_of(&body)) {
        return Ok(None);
    }
    // The id alone proves too little: headers may have supplied the old tree and parents, which
    // are not exported if history has changed since.
    let original = GitCommit::parse(&body)?;
    let still_fits = original.tree == tree
        && parents.len() == commit.parents.len()
        && parents.iter().all(|parent| original.parents.contains(parent));
    Ok(still_fits.then_some(body))
}

/// `parents` with any repeats that they had in Git.
pub(in crate::git) fn parents_with_repeats(commit: &Commit, parents: Vec<Id>) -> Result<Vec<Id>> {
    let Some(recorded) = recorded_parents(commit)? else { return Ok(parents) };
    let are_same = HashSet::<&Id>::from_iter(&recorded) == HashSet::from_iter(&parents);
    Ok(if are_same { recorded } else { parents })
}

/// Strips from a rewritten commit all that was true only of the Git commit that it came from: the
/// id, the parents, the trees and any signature. Its idents and its encoding still hold.
pub(crate) fn strip_git_identity(commit: &mut Commit) {
    commit.headers.retain_mut(|Header { key, value }| match key.as_str() {
        Header::GIT_ID | PARENTS | VERBATIM | TreeAnomalies::HEADER => false,
        FIELDS => {
            let encoding =
                value.lines_with_terminator().find(|line| line.starts_with(ENCODING_FIELD));
            *value = Bytes::copy_from_slice(encoding.unwrap_or_default());
            !value.is_empty()
        }
        _ => true,
    });
}

/// The parents that the commit had in Git, if some are missing here or one was repeated.
fn recorded_parents(commit: &Commit) -> Result<Option<Vec<Id>>> {
    commit.header(PARENTS).cloned().map(Vec::from_bytes).transpose()
}

fn header(key: &str, value: impl Into<Bytes>) -> Header {
    Header { key: key.to_owned(), value: value.into() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::git::format::mode::GitMode;
    use crate::object::{Content, DirRef, Time};

    const TREE: Id = Id([0x11; 20]);
    const PARENT: Id = Id([0x22; 20]);
    const IDENTS: &str = "author A <a> 1 +0000\ncommitter A <a> 1 +0000\n";

    /// Imports a commit of `TREE` and `PARENT` that goes on with `rest`. It must come back whole.
    fn imported(rest: &str) -> Commit {
        let body = format!("tree {TREE}\nparent {PARENT}\n{rest}").into_bytes();
        let git = GitCommit::parse(&body).unwrap();
        let root = GitMode::Tree.entry(Content::Dir(DirRef::empty()), Time::default());
        let parents = git.parents.iter().copied().map(CommitId).collect();
        let commit = from_git_commit(&git, &body, &root, parents, &Default::default()).unwrap();
        assert_eq!(original_body(&commit, TREE, &[PARENT]).unwrap(), Some(body));
        commit
    }

    fn keys(commit: &Commit) -> Vec<&str> {
        commit.headers.iter().map(|header| header.key.as_str()).collect()
    }

    #[test]
    fn a_commit_has_only_the_headers_that_it_needs_in_their_order() {
        assert_eq!(keys(&imported(&format!("{IDENTS}\nno newline"))), ["git-id"]);
        assert_eq!(keys(&imported("author nobody\n\nmessage\n")).last(), Some(&"git-verbatim"));
        let unusual = imported(&format!(
            "parent {PARENT}\nauthor A <a> 1 +0000\ncommitter C <c> 2 -0000\ngpgsig x\n\nmessage\n"
        ));
        assert_eq!(
            keys(&unusual).join(" "),
            "git-id git-committer git-committer-date git-author-date git-fields git-parents"
        );
        assert_eq!(parents_with_repeats(&unusual, vec![PARENT]).unwrap(), [PARENT, PARENT]);
        assert_eq!(parents_with_repeats(&unusual, vec![TREE]).unwrap(), [TREE]);
    }

    #[test]
    fn the_original_is_not_used_for_another_tree_or_other_parents() {
        for commit in [imported(&format!("{IDENTS}\n")), imported("author nobody\n\n")] {
            assert_eq!(original_body(&commit, PARENT, &[PARENT]).unwrap(), None);
            assert_eq!(original_body(&commit, TREE, &[TREE]).unwrap(), None);
            assert_eq!(original_body(&commit, TREE, &[]).unwrap(), None);
        }
    }

    #[test]
    fn a_rewritten_commit_keeps_its_encoding_but_not_its_id_or_signature() {
        let mut commit = imported(&format!("{IDENTS}encoding KOI8-R\ngpgsig x\n\nmessage\n"));
        strip_git_identity(&mut commit);
        assert_eq!(commit.headers, [header(FIELDS, "encoding KOI8-R\n")]);
    }
}
