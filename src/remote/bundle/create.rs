//! Choosing what goes into a bundle, and writing it.

use std::collections::BTreeSet;
use std::io::Write;

use super::{Header, MAGIC, MAX_HEADER, Manifest};
use crate::error::{Error, Result};
use crate::history::{Follow, History, RefKind, RefName, RevNo, Revision};
use crate::object::{Encode, Id, Object, Part, Source};
use crate::progress::Progress;
use crate::remote::cipher::Key;
use crate::remote::identity::{Device, Identity};
use crate::remote::pack::{Listing, PackName, PackWriter, PackedCommit};
use crate::remote::password::{KeyFile, Password};
use crate::remote::refs::{Refs, SharedRef};
use crate::remote::send::{Outgoing, Outlet, send};
use crate::remote::sync::Exchanged;
use crate::remote::walk::{Reachable, walk};

/// Which revisions go into a bundle.
pub(crate) enum Selection {
    All,
    /// `last` and its ancestors, less `since` and its ancestors.
    Range {
        since: Option<Revision>,
        last: Revision,
        branch: RefName,
    },
}

/// Writes a bundle to `out`, which need not be able to seek.
pub(crate) fn create_bundle(
    history: &History,
    selection: &Selection,
    device: &Device,
    password: Option<&Password>,
    out: &mut dyn Write,
    progress: &dyn Progress,
) -> Result<Exchanged> {
    let (refs, commits) = select(history, selection)?;
    let revisions_sent = commits.iter().filter(|commit| !commit.is_bare).count();
    if revisions_sent == 0 {
        return Err(Error::failed("there is no revision to bundle")
            .with_hint("A..B means the revisions that B has and A lacks"));
    }
    let (boundary, mut held) = (boundary(history, &commits)?, Reachable::default());
    for revision in &boundary {
        walk(&*history.store, Part::dir(history.commit(revision)?.tree), &[], &mut held)?;
    }
    let repository = Identity::of(history)?.id;
    let (key_file, key) = password.map(|p| KeyFile::create(p, repository)).transpose()?.unzip();
    let (key, name) = (key.unwrap_or(Key::Plain), PackName::random()?);
    let manifest = Manifest {
        repository: repository.to_string(),
        device: device.to_string(),
        pack: name.to_string(),
        needs: boundary.iter().map(|revision| revision.id.to_string()).collect(),
        refs: refs.to_entries(),
    };
    let manifest = key.seal_message(&serde_json::to_vec(&manifest).map_err(Error::failed)?)?;
    let header: Header = (repository.0.to_vec().into(), (key_file, manifest.into()));
    let header = framed(header)?;
    let mut out = Counted { out, bytes: 0 };
    out.write_all(&header)?;
    let pack = PackWriter::new(&mut out, name, &key)?;
    let mut outlet = BundleOutlet { pack, held, commits: Vec::new() };
    send(history, &commits, &mut outlet, progress)?;
    outlet.pack.finish(Listing { commits: outlet.commits, ..Listing::default() })?.flush()?;
    Ok(Exchanged { revisions_sent, bytes_sent: out.bytes, ..Exchanged::default() })
}

fn framed(header: Header) -> Result<Vec<u8>> {
    let header = header.to_bytes();
    let length = u32::try_from(header.len()).ok().filter(|length| *length <= MAX_HEADER);
    let length = length.ok_or_else(|| Error::failed("there are too many tags for one bundle"))?;
    Ok([&MAGIC[..], &length.to_le_bytes(), &header].concat())
}

fn select(history: &History, selection: &Selection) -> Result<(Refs, Vec<Outgoing>)> {
    let (mut refs, mut commits) = (Refs::local(history)?, Outgoing::all(history)?);
    let Selection::Range { since, last, branch } = selection else { return Ok((refs, commits)) };
    let ancestry = |revision: &Revision| history.ancestry(revision.number, Follow::AllParents);
    let (within, known) = (ancestry(last)?, since.as_ref().map(ancestry).transpose()?);
    let is_wanted = |n| within.contains(n) && known.as_ref().is_none_or(|known| !known.contains(n));
    // Forgotten commits come along where they link a wanted one to its ancestors.
    let (mut parents, mut chosen) = (BTreeSet::new(), BTreeSet::new());
    for Outgoing { revision, is_bare } in commits.iter().rev() {
        if if *is_bare { parents.contains(&revision.id) } else { is_wanted(revision.number) } {
            parents.extend(history.store.commit(revision.id)?.parents);
            chosen.insert(revision.id);
        }
    }
    commits.retain(|commit| chosen.contains(&commit.revision.id));
    refs.all.retain(|shared| chosen.contains(&shared.target));
    let is_branch = |shared: &SharedRef| shared.kind == RefKind::Branch;
    if !refs.all.iter().any(|it| is_branch(it) && (it.target == last.id || it.name == *branch)) {
        let (kind, name, annotations) = (RefKind::Branch, branch.clone(), Vec::new());
        if history
            .head(branch)?
            .map_or(Ok(false), |h| history.is_ancestor(last.number, h.number))?
        {
            refs.all.push(SharedRef { kind, name, target: last.id, annotations });
        }
    }
    Ok((refs, commits))
}

/// The revisions that are not among `commits`, but are parents of some.
fn boundary(history: &History, commits: &[Outgoing]) -> Result<Vec<Revision>> {
    let inside: BTreeSet<RevNo> = commits.iter().map(|commit| commit.revision.number).collect();
    let whole = commits.iter().filter(|commit| !commit.is_bare);
    let parents: BTreeSet<RevNo> =
        whole.flat_map(|it| it.revision.parents.iter().copied()).collect();
    parents.difference(&inside).map(|number| history.revision(*number)).collect()
}

struct BundleOutlet<W> {
    pack: PackWriter<W>,
    held: Reachable,
    commits: Vec<PackedCommit>,
}

impl<W: Write> Outlet for BundleOutlet<W> {
    fn has(&mut self, id: Id) -> Result<bool> {
        Ok(self.held.0.contains(&id))
    }

    fn builds_on(&mut self, _: PackedCommit) {}

    fn add(&mut self, id: Id, object: Object) -> Result<()> {
        self.pack.add(id, object)
    }

    fn list(&mut self, commit: PackedCommit) {
        self.commits.push(commit);
    }
}

struct Counted<'a> {
    out: &'a mut dyn Write,
    bytes: u64,
}

impl Write for Counted<'_> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.out.write(bytes).inspect(|count| self.bytes += *count as u64)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.out.flush()
    }
}
