//! `history/`: each path that the branch ever had, as a folder of its versions.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::dates::{clock_name, day_name, number_in};
use super::listings::{ListedNode, Listings, SortedListing, Subject};
use super::node::{Folder, Lister, Scope, ViewNode};
use crate::error::Result;
use crate::history::{
    Follow, Impact, PathVersion, RevNo, Revision, ever_had, names_ever_in, path_versions,
};
use crate::object::{Entry, Name, TreePath};

/// Holds the versions that the path had as a file, and the names that it held as a directory.
pub(super) struct PathHistory(pub TreePath);

impl PathHistory {
    fn listing(&self, scope: &Scope, head: RevNo) -> Result<Arc<SortedListing>> {
        let subject = Subject::Versions(self.0.clone(), head, scope.history().changed());
        scope.listings.get(subject, || self.entries(scope, head))
    }

    /// A version's offset is its revision's number.
    fn entries(&self, scope: &Scope, head: RevNo) -> Result<Vec<ListedNode>> {
        let history = scope.history();
        let within = history.ancestry(head, Follow::AllParents)?;
        let versions = path_versions(history, &self.0, Some(&within))?;
        let was_dir = versions.iter().any(|v| v.entry.as_ref().and_then(Entry::as_dir).is_some());
        let names =
            if was_dir { names_ever_in(history, &self.0, Some(&within))? } else { BTreeSet::new() };

        let mut entries = Vec::new();
        for PathVersion { revision, entry, impact } in versions {
            if let Some(entry) = entry.filter(|entry| entry.as_dir().is_none())
                && impact >= Impact::Content
            {
                let name = self.version_name(&history.revision(revision)?)?;
                if !names.contains(&name) {
                    entries.push(ListedNode {
                        offset: revision.0.into(),
                        name,
                        node: ViewNode::Stored(entry),
                    });
                }
            }
        }
        for name in names {
            let node = ViewNode::folder(Self(self.0.join(&name)));
            entries.push(ListedNode { offset: Listings::offset_of(&name), name, node });
        }
        Ok(entries)
    }

    /// The extension is left off if it would make the name too long, or one that Samba mangles.
    fn version_name(&self, Revision { time, number, .. }: &Revision) -> Result<Name> {
        let mut name = format!("{}T{}", day_name(*time), clock_name(*time, *number)).into_bytes();
        let extension = self.0.as_path().extension().unwrap_or_default().as_bytes();
        if (1..Name::MAX - name.len()).contains(&extension.len())
            && !extension.iter().any(|byte| br#":*?<>|"\"#.contains(byte))
        {
            name.push(b'.');
            name.extend(extension);
        }
        Name::new(name)
    }
}

impl Folder for PathHistory {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        let Some(head) = scope.head()? else { return Ok(None) };
        if let Some(number) = number_in(name)
            && let Some(version) = self.listing(scope, head.number)?.get(number.0.into(), name)
        {
            return Ok(Some(version));
        }
        let history = scope.history();
        let child = self.0.join(name);
        // Asking the index costs a scan for each directory above, and most paths are still there.
        // If the head cannot be read, the index may still know the path.
        let now = history.root(&head).and_then(|root| root.find(&*scope.repo.store, &child));
        let is_known = matches!(now, Ok(Some(_)))
            || ever_had(
                history,
                &child,
                Some(&*history.ancestry(head.number, Follow::AllParents)?),
            )?;
        Ok(is_known.then(|| ViewNode::folder(Self(child))))
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        let Some(head) = scope.head()? else { return Ok(()) };
        self.listing(scope, head.number)?.list(offset, add)
    }

    /// No one mode could stand for all that the directories above a path have ever had.
    fn is_private(&self) -> bool {
        self.0.is_root()
    }
}
