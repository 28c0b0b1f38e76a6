//! The Git ids that revisions get in an export, and the count of those that have changed.

use std::collections::HashMap;

use super::plan::ExportRef;
use crate::error::{Error, Result};
use crate::git::format::object::GitKind;
use crate::history::{RevNo, Revision};
use crate::object::{Commit, Id};
use crate::progress::Progress;

#[derive(Default, serde::Serialize)]
pub(crate) struct ExportReport {
    pub commits: u64,
    pub branches: u64,
    pub tags: u64,
    /// Imported commits and annotated tags that do not come out with the ids that they had.
    pub changed_commits: u64,
    pub changed_tags: u64,
    /// Refs that Git has with other contents, and that were left so.
    pub refused: Vec<String>,
}

/// The Git ids of the revisions that have been exported so far.
#[derive(Default)]
pub(in crate::git) struct ExportedIds {
    ids: HashMap<RevNo, Id>,
    report: ExportReport,
    first_changed: Option<RevNo>,
}

impl ExportedIds {
    pub fn of(&self, number: RevNo) -> Result<Id> {
        let id = self.ids.get(&number).copied();
        id.ok_or_else(|| Error::damage(format!("revision {number} comes after its child")))
    }

    pub fn of_parents(&self, revision: &Revision) -> Result<Vec<Id>> {
        revision.parents.iter().map(|parent| self.of(*parent)).collect()
    }

    pub fn numbers_by_id(&self) -> HashMap<Id, RevNo> {
        self.ids.iter().map(|(number, id)| (*id, *number)).collect()
    }

    /// Notes that a revision, whose commit is `commit`, has the bytes `body` in Git.
    pub fn add_commit(&mut self, number: RevNo, commit: &Commit, body: &[u8]) {
        let id = GitKind::Commit.id_of(body);
        self.ids.insert(number, id);
        self.report.commits += 1;
        if commit.git_id().is_some_and(|original| original != id) {
            self.report.changed_commits += 1;
            self.first_changed.get_or_insert(number);
        }
    }

    /// Counts a ref. `tag_body` is that of the object which it names, unless that is a commit.
    pub fn add_ref(&mut self, tip: &ExportRef, tag_body: Option<&[u8]>) {
        if tip.is_branch() {
            self.report.branches += 1;
        } else {
            self.report.tags += 1;
        }
        let imported_body = tip.annotations.first().map(|body| &body[..]);
        if tag_body != imported_body {
            self.report.changed_tags += 1;
        }
    }

    /// Warns of any ids that changed, for which `cause` is the explanation.
    pub fn into_report(self, cause: &str, progress: &dyn Progress) -> ExportReport {
        let ExportReport { changed_commits, changed_tags, .. } = self.report;
        if changed_commits + changed_tags > 0 {
            let since = self.first_changed.map(|number| format!(" (from revision {number} on)"));
            let since = since.unwrap_or_default();
            progress.warn(&format!(
                "imported commits with new ids: {changed_commits}{since}; \
                 annotated tags: {changed_tags}; {cause}"
            ));
        }
        self.report
    }
}
