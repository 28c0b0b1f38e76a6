//! Sending a backup's file data straight to the origin, once a lazy clone's own share is full.
//!
//! The packs stay unconfirmed until the next sync, so no other device's prune touches them.

use bytes::Bytes;

use super::budget::bytes_left;
use super::dir::is_lazy;
use super::origin::LazyOrigin;
use crate::error::{Context, Error, Result};
use crate::lock::{Mutex, Rank};
use crate::object::{Id, Object, ObjectKind, Part};
use crate::progress::Progress;
use crate::remote::backend::address::Location;
use crate::remote::backend::retry::Patience;
use crate::remote::decsync::collection::DecSyncCollection;
use crate::remote::decsync::keyring::Keyring;
use crate::remote::identity::RepoIdentity;
use crate::remote::open::OpenRemote;
use crate::remote::session::lock_sessions;
use crate::remote::survey::whole::{OnBrokenPack, Survey};
use crate::remote::sync::publish::{Depth, publish};
use crate::remote::sync::upload::{Uploaded, Uploader};
use crate::remote::this_device::ThisDevice;
use crate::store::Overflow;
use crate::work::Branches;

/// Runs a backup, which in a lazy clone gets an overflow. Syncs wait until it has ended, since they
/// would confirm its packs before any revision names them.
pub(crate) fn with_overflow<T>(
    branches: &Branches,
    progress: &dyn Progress,
    backup: impl FnOnce(Option<&dyn Overflow>) -> Result<T>,
) -> Result<T> {
    if !is_lazy(branches.store.dir()) {
        return backup(None);
    }
    let _lock = lock_sessions(branches);
    let flow = Flow::Local { bytes_left: bytes_left(&branches.store)? };
    let overflow = ToOrigin { branches, progress, flow: Mutex::new(Rank::Overflow, flow) };
    let outcome = backup(Some(&overflow))?;
    if matches!(overflow.flow.into_inner(), Flow::Remote(_)) {
        progress.warn("file data has gone straight to the remote; `revfs sync` adds the revision");
    }
    Ok(outcome)
}

struct ToOrigin<'a> {
    branches: &'a Branches,
    progress: &'a dyn Progress,
    flow: Mutex<Flow>,
}

enum Flow {
    Local {
        bytes_left: u64,
    },
    Remote(Box<(Survey, Uploader)>),
    /// Chunks that were taken are lost with the upload, so nothing may be committed.
    Failed(Error),
}

impl ToOrigin<'_> {
    fn connect(&self) -> Result<(Survey, Uploader)> {
        let dir = self.branches.store.dir();
        let LazyOrigin { address, keys, .. } = LazyOrigin::load_to_connect(dir)?;
        let backend = address.connect(Patience::Command)?;
        let collection = DecSyncCollection::of_origin(dir.id(), &keys).list_again(&*backend)?;
        let remote = OpenRemote {
            branches: self.branches,
            location: Location { address, backend },
            device: ThisDevice::load_as_last_time(dir)?,
            progress: self.progress,
            identity: RepoIdentity::of(&self.branches.history),
            keyring: Keyring::of(keys),
        };
        let (remote, overview) = remote.with_overview(collection)?;
        remote.require_existing(&overview)?;
        let name = &remote.device.name;
        let mut survey = remote.surveyor(OnBrokenPack::Skip).survey(overview.clone())?;
        // It may count on the packs that are there only if every prune knows to wait for it.
        if overview.state_of(name).holdings.is_none() || overview.is_retired(name) {
            publish(&remote, survey, Depth::Usual)?;
            survey = remote.survey_again(&overview, OnBrokenPack::Skip)?;
        }
        let uploader = Uploader::new(&remote, &survey, Uploaded::nothing(&remote, &survey));
        Ok((survey, uploader))
    }
}

impl Overflow for ToOrigin<'_> {
    fn take(&self, id: Id, payload: &[u8]) -> Result<bool> {
        let mut flow = self.flow.lock();
        if let Flow::Local { bytes_left } = &mut *flow {
            if let Some(left) = bytes_left.checked_sub(payload.len() as u64) {
                *bytes_left = left;
                return Ok(false);
            }
            *flow = match self.connect() {
                Ok(connected) => Flow::Remote(Box::new(connected)),
                Err(error) => {
                    self.progress.warn(&format!(
                        "all is stored here, as the remote cannot be used: {error}"
                    ));
                    Flow::Local { bytes_left: u64::MAX }
                }
            };
        }
        flow.on_remote(|survey, uploader| {
            let kind = ObjectKind::Chunk;
            if !uploader.has(id)? && !survey.index().holds_safely(Part { id, kind })? {
                uploader.add(id, Object { kind, payload: Bytes::copy_from_slice(payload) })?;
            }
            Ok(())
        })
    }

    fn flush(&self) -> Result<()> {
        if self.flow.lock().on_remote(|_, uploader| uploader.flush())? {
            LazyOrigin::outdate_readers();
        }
        Ok(())
    }
}

impl Flow {
    /// Says whether there is an upload to run `step` on.
    fn on_remote(
        &mut self,
        step: impl FnOnce(&Survey, &mut Uploader) -> Result<()>,
    ) -> Result<bool> {
        let outcome = match self {
            Self::Local { .. } => return Ok(false),
            Self::Remote(upload) => {
                step(&upload.0, &mut upload.1).context(|| "cannot send to the remote")
            }
            Self::Failed(error) => Err(error.clone()),
        };
        outcome.map(|()| true).inspect_err(|error| *self = Self::Failed(error.clone()))
    }
}
