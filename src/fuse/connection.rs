//! One live connection to the kernel, and keeping what the kernel has cached up to date.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fuser::InitFlags;
use rustc_hash::FxHashSet;

use super::inotify::rouse_watchers;
use super::notifier::{Notice, Notifier};
use super::ownership::Ownership;
use super::pacer::Pacer;
use super::write_cache::WriteCache;
use super::{flushing, processes};
use crate::apart::without_descriptors;
use crate::error::Result;
use crate::history::{Observer, RevNo};
use crate::lock::Mutex;
use crate::mount_table::MountDevice;
use crate::object::{Kind, Name, Time};
use crate::view::{self, Found, Ino, View, WatchedFolders};
use crate::work::{NodeId, Stale, Watcher, takeover};

const PRUNE_BATCH: usize = 4096;
/// The folders beside `revs/` that have files from revisions in them.
const SHOWING_REVISIONS: [&str; 3] = ["history", "changes", "info"];
/// A request waits no longer for a notice, which may itself be waiting for a request.
const MAX_REQUEST_WAIT: Duration = Duration::from_secs(1);
/// No more of the threads wait at once, so that others can answer that request.
const MAX_WAITING_REQUESTS: usize = 2;
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

/// Where the kernel has attached a mount.
pub(crate) struct MountPlace {
    pub device: MountDevice,
    pub point: PathBuf,
}

pub(crate) struct Connection {
    pub view: View,
    pub place: MountPlace,
    pub(super) ownership: Ownership,
    pub(super) pacer: Pacer,
    pub(super) notifier: Notifier,
    /// Only a fast mount has one.
    pub(super) write_cache: Option<WriteCache>,
    /// What the kernel offered.
    pub(super) capabilities: InitFlags,
    /// Tells its requests from those of any other mount.
    pub(super) id: u32,
    /// The files whose next `fsync` fails, since stores to them died with the last daemon.
    pub(super) lost_stores: Mutex<FxHashSet<NodeId>>,
    pub(super) waiting_requests: AtomicUsize,
    pub(super) watched_folders: WatchedFolders,
}

impl Connection {
    /// From now on, the kernel is told of changes to history and to the layer.
    pub(super) fn start_watching(self: &Arc<Self>) {
        let weak = Arc::downgrade(self);
        self.view.repo().history.observe(weak.clone());
        self.view.work().watch(weak.clone());
        if !self.view.is_writable() {
            self.view.work().follow(weak);
        }
    }

    /// Whether the kernel has let go of the mount.
    pub fn is_closed(&self) -> bool {
        self.pacer.is_closed()
    }

    /// Frees what the kernel and the daemon hold of the mount for nothing. Call it every second or so.
    pub fn tidy(&self) {
        let left_behind = self.view.holds().left_behind();
        for inodes in left_behind.chunks(PRUNE_BATCH) {
            self.notifier.post(Notice::Unused(inodes.to_vec()));
        }
        view::release_miscounted(&self.view, &|ino| self.notifier.forget_attributes(ino));
        view::shorten_ledger(&self.view);
    }

    /// Returns once the kernel has heard of every change so far.
    pub fn settle(&self) {
        self.notifier.wait(FOR_EVER);
    }

    /// For a mount that ends with the process. The kernel would go on caching writes that nobody takes,
    /// so this has them fail from now on, and collects the earlier ones.
    pub fn stop_writers(&self) -> Result<()> {
        if self.write_cache.is_none() {
            return Ok(());
        }
        self.view.begin_ending();
        let held = self.view.holds().work_nodes();
        for node in held {
            self.notifier.forget_attributes(self.view.ino_of_work(node));
        }
        flushing::flush(self)
    }

    /// Must precede the end of the process, while requests are still being answered.
    pub fn stop_notifying(&self) {
        self.notifier.stop();
    }

    /// Returns once the requests that were waiting when it began to serve have been answered.
    pub fn await_first_requests(&self) {
        self.pacer.await_current();
    }

    /// Notes what died with the last daemon. It must precede any request.
    pub(super) fn take_up_losses(&self) -> Result<()> {
        if let Some(cache) = &self.write_cache {
            let held = self.view.holds().work_nodes();
            for node in held {
                cache.note_stamp(node);
            }
        }
        let lost = self.view.holds().with_held_stores();
        for node in lost {
            takeover::report_lost_stores(self.view.work(), node)?;
            self.lost_stores.lock().insert(node);
            self.notifier.post(Notice::Contents(Ino::of_work(node)));
            self.view.holds().note_held_stores(node, false);
        }
        Ok(())
    }

    /// Tells the kernel all that the last daemon may not have got to, and loads what that held.
    pub fn catch_up_after_takeover(&self) -> Result<()> {
        let work = self.view.work();
        if !self.view.is_writable() {
            for node in takeover::pending_nodes(work) {
                self.changing(node);
            }
        }
        self.invalidate(&[]);
        let mut forgotten = Vec::new();
        let revisions = self.view.holds().revisions();
        for number in revisions {
            forgotten.extend(self.view.repo().history.find(number)?.is_none().then_some(number));
        }
        self.history_changed(&forgotten);
        while takeover::load_inherited(work)? {
            // Requests that wait for the layer go first.
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }

    /// On a read-only mount, precedes any answer about a node of `work/`. The kernel asks before it
    /// uses what it has cached, and has by then forgotten what another mount has changed.
    pub(super) fn await_changes_of(&self, ino: Ino) {
        if self.view.is_writable() || self.view.work_node(ino).is_none() {
            return;
        }
        if ino == Ino::ROOT {
            self.post(&self.follow_top());
        }
        if self.notifier.is_behind_with(ino) {
            self.wait_in_request();
        }
    }

    /// Must precede the answer to any request that makes a file or sets its times.
    pub(super) fn note_stamp(&self, found: &Found) {
        if let Some(cache) = self.write_cache.as_ref().filter(|_| found.stat.kind == Kind::File)
            && let Some(node) = self.view.work_node(found.ino)
        {
            cache.note_stamp(node);
        }
    }

    /// Gives back `count` references that the kernel took.
    pub(super) fn forget(&self, ino: Ino, count: u64) {
        self.view.forget(ino, count);
        if let Some((cache, node)) = self.write_cache.as_ref().zip(self.view.work_node(ino)) {
            cache.forget_unless(node, || self.view.holds().has_node(node));
        }
    }

    /// Has the kernel write what has been stored to a file through mappings, from within a request.
    pub(super) fn collect_stores(&self, ino: Ino) {
        self.notifier.post(Notice::Contents(ino));
        self.wait_in_request();
    }

    fn wait_in_request(&self) {
        if self.waiting_requests.fetch_add(1, Relaxed) < MAX_WAITING_REQUESTS {
            self.notifier.wait(MAX_REQUEST_WAIT);
        }
        self.waiting_requests.fetch_sub(1, Relaxed);
    }

    fn follow_top(&self) -> Vec<Stale> {
        view::follow_top(&self.view).unwrap_or_else(|error| {
            tracing::warn!("cannot find the top of {}: {error}", self.place.point.display());
            Vec::new()
        })
    }

    fn post(&self, stale: &[Stale]) {
        for item in stale {
            match item {
                Stale::Directory(node) | Stale::File(node) => {
                    self.notifier.post(Notice::Contents(self.view.ino_of_work(*node)));
                }
                Stale::Attributes(node) => _ = self.notifier.forget_attributes(Ino::of_work(*node)),
                // A read-only mount asks for each name each time.
                Stale::Name(..) if !self.view.is_writable() => {}
                Stale::Name(dir, name) => {
                    self.notifier.post(Notice::Name(self.view.ino_of_work(*dir), name.clone()));
                }
            }
        }
    }
}

impl Observer for Connection {
    /// With nothing removed it must not wait, since a layer may be locked.
    fn history_changed(&self, removed: &[RevNo]) {
        let WatchedFolders { root, revs } = self.watched_folders;
        self.notifier.forget_attributes(root);
        self.notifier.forget_attributes(revs);
        let listed = self.view.holds().take_listed_folders();
        for folder in listed {
            self.notifier.post(Notice::Contents(folder));
        }
        if removed.is_empty() {
            return;
        }
        // What the kernel has cached below the folders would keep the removed data from being collected.
        let numbers = removed.iter().map(|number| (revs, Name::new(number.to_string())));
        for (dir, name) in numbers.chain(SHOWING_REVISIONS.map(|name| (root, Name::new(name)))) {
            if let Ok(name) = name {
                self.notifier.post(Notice::Name(dir, name));
            }
        }
        self.settle();
    }
}

impl Watcher for Connection {
    fn flush_writes(&self) -> Result<()> {
        flushing::flush(self)
    }

    fn look_for_writers(&self) {
        if let Some(cache) = &self.write_cache {
            let inodes = processes::open_for_writing(self.place.device);
            let nodes = Vec::from_iter(inodes.iter().filter_map(|ino| self.view.work_node(*ino)));
            *cache.writers.lock() = nodes;
        }
    }

    fn invalidate_soon(&self, stale: &[Stale]) {
        self.post(stale);
    }

    fn invalidate(&self, stale: &[Stale]) {
        // That is most of `stale`, and after a takeover what the last daemon left.
        let expected = self.view.holds().expected();
        self.post(&expected);
        if !expected.ends_with(stale) {
            self.post(stale);
        }
        self.settle();
        let of_top = self.follow_top();
        self.post(&of_top);
        self.settle();
        self.view.holds().note_told(expected.len() + of_top.len());
    }

    /// The kernel tells inotify only of what is done through the mount, so the mtime is set once more
    /// that way. It is done from a thread that is `apart`.
    fn announce(&self, nodes: &[NodeId], mtime: Time) {
        if !self.view.is_writable() || self.is_closed() {
            return;
        }
        let with_path = |node: &NodeId| {
            let path = self.view.path_in_mount(&self.view.work().path(*node)?);
            Some((self.view.ino_of_work(*node), self.place.point.join(path)))
        };
        let files = Vec::from_iter(nodes.iter().filter_map(with_path));
        without_descriptors(|| {
            for (ino, path) in &files {
                // It has its time all the same, and only watchers miss it.
                _ = rouse_watchers(path, (self.place.device, *ino), mtime);
            }
        });
    }

    fn open_for_writing(&self) -> Vec<NodeId> {
        match &self.write_cache {
            Some(cache) => cache.writers.lock().clone(),
            None => self.view.holds().writable(),
        }
    }

    fn expect(&self, stale: &[Stale]) {
        self.view.holds().expect(stale);
    }

    fn note_held_stores(&self, node: NodeId, are_held: bool) {
        if self.view.is_writable() {
            self.view.holds().note_held_stores(node, are_held);
        }
    }

    fn changing(&self, node: NodeId) {
        let is_held = self.view.holds().has_node(node);
        if is_held {
            self.notifier.post(Notice::Contents(self.view.ino_of_work(node)));
        }
    }
}
