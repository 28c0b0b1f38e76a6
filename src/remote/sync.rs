//! `sync` and `clone`.

use super::catalog::Catalog;
use super::identity::Device;
use super::lazy::{self, Origin};
use super::receive::Arrivals;
use super::reconcile::{Update, reconcile};
use super::refs::Refs;
use super::session::Session;
use crate::error::{Error, Result};
use crate::history::{History, RefKind, Transaction};
use crate::store::Durability;
use crate::work::has_checkpoint;

/// What a sync, a clone or a bundle did.
#[derive(Default)]
pub(crate) struct Exchanged {
    pub revisions_received: usize,
    pub revisions_sent: usize,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub updates: Vec<Update>,
    /// Describes what has not fully arrived, and was left for later.
    pub waiting: Vec<String>,
}

#[derive(Clone, Copy)]
pub(crate) struct CloneOptions {
    pub is_lazy: bool,
    /// Take what is there, although some has not arrived.
    pub allow_partial: bool,
}

/// What the remote holds at one moment.
pub(super) struct Holdings {
    pub catalog: Catalog,
    pub devices: Vec<(Device, Refs)>,
    /// The paths of packs that cannot be opened.
    pub unreadable: Vec<String>,
    pub waiting: Vec<String>,
}

impl Session<'_> {
    /// Receives and then sends. With `make_origin`, this becomes the remote that is read lazily.
    pub fn sync(&self, make_origin: bool) -> Result<Exchanged> {
        let is_lazy = make_origin || self.is_origin()?;
        if is_lazy {
            self.require_existing()?;
        }
        let holdings = self.holdings(false)?;
        let mut exchanged = self.receive(&holdings, is_lazy)?;
        let held = &holdings.catalog;
        exchanged.revisions_sent = self.publish(|| self.upload(held, held.next_sequence()))?;
        Ok(self.with_traffic(exchanged))
    }

    /// Fills a new repository. Nothing is written to the remote.
    pub fn clone_all(&self, options: CloneOptions) -> Result<Exchanged> {
        self.require_existing()?;
        let mut holdings = self.holdings(options.allow_partial)?;
        let mut shared = holdings.devices.iter().flat_map(|(_, refs)| &refs.all);
        if !holdings.catalog.packs.is_empty() && shared.all(|shared| shared.kind != RefKind::Branch)
        {
            holdings.waiting.push("no branch has arrived".to_owned());
        }
        if !options.allow_partial {
            self.require_complete(&holdings, "--partial takes what is there")?;
        }
        self.receive(&holdings, options.is_lazy).map(|exchanged| self.with_traffic(exchanged))
    }

    fn is_origin(&self) -> Result<bool> {
        let origin = Origin::load(self.branches.store.dir().path())?;
        Ok(origin.is_some_and(|it| it.address.fingerprint() == self.location.address.fingerprint()))
    }

    pub(super) fn require_complete(&self, holdings: &Holdings, way_out: &str) -> Result<()> {
        let Some(first) = holdings.waiting.first() else { return Ok(()) };
        Err(Error::failed(format!("the remote {} is incomplete: {first}", self.location.address))
            .with_hint(format!("if it is still being copied, try again later; {way_out}")))
    }

    pub(super) fn holdings(&self, despite_damage: bool) -> Result<Holdings> {
        let packs = self.packs()?;
        let mut waiting: Vec<_> = packs
            .partial
            .iter()
            .map(|path| format!("{path} is cut short or lacks its key"))
            .collect();
        let mut unreadable = packs.partial;
        for (path, error) in packs.damaged {
            if !despite_damage {
                return Err(error);
            }
            waiting.push(error.to_string());
            unreadable.push(path);
        }
        let catalog = Catalog::new(packs.open);
        let is_absent = |id| {
            let is_packed = catalog.pack_of_commit(id, true).is_some();
            Ok::<_, Error>(!is_packed && self.branches.history.number_of(id)?.is_none())
        };
        let mut devices = Vec::new();
        for device in self.collection.devices.keys() {
            let ledger = self.ledger(device)?;
            let (refs, senseless) = Refs::from_entries(&ledger.entries());
            if senseless > 0 || !ledger.flawed.is_empty() {
                waiting.push(format!("some branches or tags of {device} cannot be read"));
            }
            for shared in &refs.all {
                if is_absent(shared.target)? {
                    waiting.push(format!(
                        "{} of {device} needs packs that are not there",
                        shared.name
                    ));
                }
            }
            devices.push((device.clone(), refs));
        }
        for pack in &catalog.waiting {
            if pack.listing.commits.last().map_or(Ok(false), |commit| is_absent(commit.id))? {
                waiting.push(format!("{} needs packs that are not there", pack.path));
            }
        }
        Ok(Holdings { catalog, devices, unreadable, waiting })
    }

    fn receive(&self, holdings: &Holdings, is_lazy: bool) -> Result<Exchanged> {
        let (history, store) = (&*self.branches.history, &*self.branches.store);
        // While a writer lives, `forget` waits: the arrivals have no branches or tags until the end.
        let _writing = store.writer();
        let fetched_before = lazy::fetched(store.dir().path());
        let arrivals = Arrivals::fetch(history, &holdings.catalog, self.progress)?;
        if is_lazy {
            Origin { address: self.location.address.clone(), keys: self.keys.clone() }
                .save(store)?;
        } else {
            arrivals.fetch_trees()?;
        }
        self.identity.adopt(store.dir(), self.collection.repository)?;
        let revisions_received = arrivals.add_to_history()?;
        let updates = reconcile(self.branches, &holdings.devices, self.progress)?;
        if self.identity.is_blank {
            follow_current_branch(history, &holdings.devices)?;
        }
        if let Some(head) = history.head(&history.current_branch()?)?.filter(|_| is_lazy) {
            lazy::keep_essentials(history, &head)?;
        }
        Ok(Exchanged {
            revisions_received,
            updates,
            bytes_received: lazy::fetched(store.dir().path()).saturating_sub(fetched_before),
            waiting: holdings.waiting.clone(),
            ..Exchanged::default()
        })
    }

    fn with_traffic(&self, mut exchanged: Exchanged) -> Exchanged {
        let traffic = self.location.volume.traffic();
        exchanged.bytes_received += traffic.received();
        exchanged.bytes_sent += traffic.sent();
        exchanged
    }
}

/// If the current branch of a new replica has no revision, takes up that of another device.
pub(super) fn follow_current_branch(history: &History, devices: &[(Device, Refs)]) -> Result<()> {
    let mut transaction = Transaction::begin(history)?;
    let own = history.current_branch()?;
    let has_edits = has_checkpoint(&history.store, &own)?;
    if has_edits || history.head(&own)?.is_some() {
        return Ok(());
    }
    for branch in devices.iter().filter_map(|(_, refs)| refs.current.as_ref()) {
        if history.head(branch)?.is_some() {
            transaction.set_current_branch(branch);
            break;
        }
    }
    transaction.commit_if_any(Durability::PowerLoss)
}
