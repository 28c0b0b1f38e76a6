//! Greeting the kernel, and starting the threads that serve it.
//!
//! The kernel greets a mount once, and fuser expects a greeting in every process. So fuser is given
//! a socket, on which it gets a copy. `warm_up` then puts the device in that socket's place.

use std::fs::File;
use std::io::{Read, Write};
use std::num::NonZero;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use fuser::{Config, InitFlags, Session, SessionACL};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socketpair};
use serde::{Deserialize, Serialize};

use super::attach::open_device;
use super::connection::{Connection, MountPlace};
use super::notifier::{Notifier, resend};
use super::ownership::Ownership;
use super::pacer::Pacer;
use super::serving::Requests;
use super::warm_up::WarmUp;
use super::write_cache::WriteCache;
use crate::error::{Context, Error, Result};
use crate::lock::Mutex;
use crate::mount_table::MountDevice;
use crate::view::View;

const READ_AHEAD_KIB: &str = "1024";
/// More than the kernel asks of a first read, and than its greeting takes.
const GREETING_BYTES: usize = 64 << 10;
/// Where `flags` and then `flags2` are in that: after a `fuse_in_header`, the version and the read-ahead.
const FLAGS_OFFSET: usize = 52;
/// `_IOR(229, 0, uint32_t)`.
const FUSE_DEV_IOC_CLONE: libc::Ioctl = libc::_IOR::<u32>(229, 0);

/// What the kernel and the first daemon of a mount have agreed on. Each successor gets it as JSON.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Terms {
    /// The kernel's greeting.
    init: Vec<u8>,
    /// The capabilities that were asked for.
    wanted: u64,
    /// It is random.
    pub id: u32,
    /// Whether another daemon can take the mount over.
    pub is_lasting: bool,
}

impl Terms {
    /// Reads the greeting of a new mount.
    pub fn offered(mut device: &File, view: &View, should_last: bool) -> Result<Self> {
        let mut init = vec![0; GREETING_BYTES];
        let len = device.read(&mut init).context(|| "the kernel did not greet the mount")?;
        init.truncate(len);
        let offered = capabilities_in(&init);
        // Not `FUSE_ATOMIC_O_TRUNC`: with it a file is emptied before the kernel has checked that it
        // may be, as it may not while it is being executed.
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_EXPORT_SUPPORT;
        // With this a read-only mount asks before each read, and so hears of another mount's writes.
        wanted.set(InitFlags::FUSE_AUTO_INVAL_DATA, !view.is_writable());
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, view.is_fast());
        let is_lasting = should_last && offered.contains(InitFlags::FUSE_HAS_RESEND);
        if view.is_fast() && !is_lasting {
            // Its cached writes would die with the daemon.
            return Err(Error::failed("a fast mount must be able to outlive its daemon")
                .with_hint("that needs Linux 6.9, and no `norestart`"));
        }
        Ok(Self {
            init,
            wanted: (wanted & offered).bits(),
            id: getrandom::u32().map_err(Error::failed)?,
            is_lasting,
        })
    }
}

/// Whether the mount has had a daemon before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Beginning {
    New,
    Takeover,
}

/// The function that is returned serves until the mount ends.
pub(crate) fn connect(
    view: View,
    device: &File,
    (terms, beginning): (&Terms, Beginning),
    place: MountPlace,
    ownership: Ownership,
) -> Result<(Arc<Connection>, impl FnOnce() -> Result<()> + Send + use<>)> {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let threads = (2 * cores).clamp(4, 16);
    let connection = Arc::new(Connection {
        watched_folders: view.watched_folders()?,
        write_cache: view.is_fast().then(WriteCache::default),
        view,
        place,
        ownership,
        pacer: Pacer::new(device.try_clone()?.into(), threads, cores),
        notifier: Notifier::start(device.try_clone()?)?,
        capabilities: capabilities_in(&terms.init),
        id: terms.id,
        lost_stores: Mutex::default(),
        waiting_requests: 0.into(),
    });
    let (ours, theirs) =
        socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
    let mut ours = File::from(ours);
    let serving =
        if terms.is_lasting { device.try_clone()?.into() } else { end_with_process(device)? };
    let warm_up = WarmUp::new(theirs.as_raw_fd(), serving, threads);
    let requests =
        Requests::new(connection.clone(), InitFlags::from_bits_retain(terms.wanted), warm_up);
    let mut config = Config::default();
    config.n_threads = Some(threads);

    ours.write_all(&terms.init)?;
    // The kernel decides who may use the mount.
    let session = Session::from_fd(requests, theirs, SessionACL::All, config)
        .context(|| "the kernel refused the connection")?;
    let mut reply = vec![0; GREETING_BYTES];
    let len = ours.read(&mut reply)?;
    let mut device = device.try_clone()?;
    match beginning {
        Beginning::New => {
            device.write_all(&reply[..len]).context(|| "the kernel refused the connection")?
        }
        Beginning::Takeover => connection.take_up_losses()?,
    }
    connection.start_watching();
    widen_read_ahead(connection.place.device);
    let serve = move || {
        if beginning == Beginning::Takeover {
            // It fails if the mount has ended, which the threads then find too.
            _ = resend(&device);
        }
        drop(device);
        WarmUp::send_requests(&mut ours, threads)?;
        Ok(session.run()?)
    };
    Ok((connection, serve))
}

fn capabilities_in(init: &[u8]) -> InitFlags {
    let word = |offset| {
        init.get(offset..)
            .and_then(|rest| rest.first_chunk())
            .map_or(0, |word| u32::from_ne_bytes(*word))
    };
    let flags = InitFlags::from_bits_retain(word(FLAGS_OFFSET).into());
    let more = if flags.contains(InitFlags::FUSE_INIT_EXT) { word(FLAGS_OFFSET + 4) } else { 0 };
    flags | InitFlags::from_bits_retain(u64::from(more) << 32)
}

/// Another way to the same requests. Those that have been read from it fail when it is closed, and
/// so do not wait for a successor that the kernel could not send them to.
fn end_with_process(device: &File) -> Result<OwnedFd> {
    let clone = open_device()?;
    let mut original = device.as_raw_fd() as u32;
    // SAFETY: the request takes a pointer to the number of a descriptor, and `original` outlives it.
    let outcome = unsafe { libc::ioctl(clone.as_raw_fd(), FUSE_DEV_IOC_CLONE, &raw mut original) };
    nix::errno::Errno::result(outcome)?;
    Ok(clone.into())
}

fn widen_read_ahead(device: MountDevice) {
    let major = libc::major(device.0);
    let minor = libc::minor(device.0);
    // Only root may raise it. The default of 128 KiB makes large reads slower, and no more.
    _ = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READ_AHEAD_KIB);
}
