//! The live mounts of a repository, and which may stand beside which.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use crate::error::{Error, Result};
use crate::history::{History, MountedBranches, RefName};
use crate::lock::{Mutex, MutexGuard, Rank};
use crate::mount_table::{MountDevice, MountRecord, Whereabouts};
use crate::object::Entry;
use crate::work::Work;

/// What the rules need to know of a mount.
pub(crate) trait Mounted: Send + Sync {
    fn point(&self) -> &Path;

    fn device(&self) -> MountDevice;

    /// Where it is to be seen now.
    fn whereabouts(&self) -> Result<Whereabouts>;

    /// The layer that it shows. All the mounts of a branch share one.
    fn work(&self) -> &Arc<Work>;

    fn is_writable(&self) -> bool;

    /// Whether it was given a branch, and does not follow the current one.
    fn is_pinned(&self) -> bool;

    /// The stored entries that the kernel may still read, even if their revisions are forgotten.
    fn held_entries(&self) -> Vec<Entry>;
}

pub(crate) struct Mounts {
    history: Arc<History>,
    changing: Mutex<()>,
    /// Oldest first. They are weak because each mount keeps the repository alive.
    live: Mutex<Vec<Weak<dyn Mounted>>>,
}

/// The right to mount a branch. Until it is dropped, no other mount is made and none is switched.
pub(crate) struct Reservation<'a> {
    pub branch: RefName,
    _lock: MutexGuard<'a, ()>,
}

impl Mounts {
    pub(super) fn new(history: Arc<History>) -> Self {
        Self { history, changing: Mutex::new(Rank::Mounts, ()), live: Mutex::default() }
    }

    /// While this is held, no mount is made and none changes its branch. Mounts may still end.
    pub(super) fn lock(&self) -> MutexGuard<'_, ()> {
        self.changing.lock()
    }

    pub(super) fn all(&self) -> Vec<Arc<dyn Mounted>> {
        self.live.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// The newest mount on `device`. An older one may still be committing its edits.
    pub(super) fn on(&self, device: MountDevice) -> Option<Arc<dyn Mounted>> {
        self.all().into_iter().rfind(|mount| mount.device() == device)
    }

    /// The devices of the live mounts in any namespace, and of the dead ones in this one.
    pub(super) fn devices(&self) -> Result<Vec<MountDevice>> {
        let mut devices: Vec<_> = self.all().iter().map(|mount| mount.device()).collect();
        for record in MountRecord::all()? {
            if record.repository == self.history.store.dir().path() {
                devices.push(record.device);
            }
        }
        Ok(devices)
    }

    /// The points, in this namespace, of the mounts that have lost their daemon for good.
    pub fn dead(&self) -> Result<Vec<PathBuf>> {
        let repository = self.history.store.dir().path();
        let mut records = MountRecord::all()?;
        records.retain(|record| {
            record.repository == repository && self.on(record.device).is_none() && record.is_stale()
        });
        Ok(records.into_iter().map(|record| record.point).collect())
    }

    /// Checks that a branch, or else the current one, may be mounted. Each has at most one writer.
    pub fn reserve(&self, pinned: Option<&RefName>, is_writable: bool) -> Result<Reservation<'_>> {
        let lock = self.lock();
        let branch = match pinned {
            Some(branch) => branch.clone(),
            None => self.history.current_branch()?,
        };
        // The current branch exists even before its first revision.
        if pinned.is_some()
            && self.history.head(&branch)?.is_none()
            && branch != self.history.current_branch()?
        {
            return Err(Error::not_found(format!("there is no branch {branch}"))
                .with_hint("create it with `revfs branch`"));
        }
        for other in self.all() {
            if is_writable && other.is_writable() && other.work().branch() == branch {
                return Err(taken_by(&branch, &other.whereabouts()?));
            }
        }
        Ok(Reservation { branch, _lock: lock })
    }

    /// For a mount of `work` that an earlier daemon has made.
    pub fn reserve_again(&self, work: &Work) -> Reservation<'_> {
        Reservation { _lock: self.lock(), branch: work.branch() }
    }

    /// Adds the mount for which the reservation was made.
    pub fn add(&self, _: &Reservation, mount: &Arc<impl Mounted + 'static>) {
        self.record_branch(&**mount);
        let weak = Arc::downgrade(mount);
        self.live.lock().push(weak);
    }

    /// Takes out a mount that has ended.
    pub fn remove(&self, mount: &dyn Mounted) {
        self.live.lock().retain(|other| !std::ptr::addr_eq(other.as_ptr(), mount));
    }

    /// The branch that a writable mount at `point` had when its daemon died.
    pub fn branch_left_at(&self, point: &Path) -> Result<Option<RefName>> {
        MountedBranches(&self.history.store).get(point)
    }

    /// Notes which branch is mounted there, so that `revfs unmount` can commit it after a crash.
    pub(super) fn record_branch(&self, mount: &dyn Mounted) {
        if mount.is_writable() {
            // A full disk must not stop history from being mounted.
            _ = MountedBranches(&self.history.store).set(mount.point(), &mount.work().branch());
        }
    }

    /// Notes that a mount has ended in good order.
    pub fn clear_record(&self, mount: &dyn Mounted) {
        if mount.is_writable() {
            // A record that stays is read only if a dead mount is there, which would have replaced it.
            _ = MountedBranches(&self.history.store).remove(mount.point());
        }
    }
}

fn taken_by(branch: &RefName, writer: &Whereabouts) -> Error {
    let point = writer.point.display();
    if writer.is_attached {
        return Error::failed(format!("{branch} is already mounted for writing at {point}"))
            .with_hint("pass --read-only, or --branch with another branch");
    }
    Error::failed(format!("{branch} is still in use for writing by {}", writer.describe_holders()))
        .with_hint("end that first, or pass --read-only, or --branch with another branch")
}
