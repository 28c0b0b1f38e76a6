//! The keeper: a small process that holds the mounts open, and starts a daemon whenever there is none.
//!
//! It holds the repository's lock from the first daemon to the last, so no command gets in between
//! two of them. It never opens the repository or touches a mount, so nothing that stops a daemon can
//! stop it. A daemon counts as dead once its end of their link is closed, which is when the last
//! thread that could write to the repository has gone.

use std::fs::File;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::Duration;

use nix::errno::Errno;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::keeper_protocol::{
    Briefing, KeptMount, NO_FILES, Replacement, ToDaemon, ToKeeper, receive_with_files,
    send_with_files,
};
use super::retries::{Retries, Stage};
use crate::error::{Context, Error, Result};
use crate::fuse::refuse_requests;
use crate::lock::Mutex;
use crate::paths::descriptor_path;

/// A new program that has not settled after this long is given up.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(30);
/// Enough for each `revfs restart` to hear how it went, even if others follow at once.
const REPLACEMENTS_KEPT: usize = 16;

/// The repository, as far as a keeper has it.
pub(super) struct Custody {
    pub dir: File,
    pub lock: OwnedFd,
}

struct Keeper {
    custody: Custody,
    program: File,
    /// The program that `revfs restart` has asked for, until a daemon of it has settled.
    on_trial: Option<File>,
    briefing: Briefing,
    /// Oldest first, each with its device and then its other files.
    mounts: Vec<(KeptMount, Vec<File>)>,
    relay: Arc<Mutex<Relay>>,
    leftovers: Leftovers,
}

/// What passing on a signal needs.
#[derive(Default)]
struct Relay {
    /// To the daemon, once that has been briefed.
    link: Option<UnixStream>,
    /// Every later daemon is told of it too.
    signal: Option<i32>,
}

/// How a daemon's time ended.
enum End {
    /// It said so, with this outcome.
    Finished(Result<()>),
    Replaced {
        by: File,
        pid: u32,
    },
    Died(Error),
}

/// Runs daemons until one ends in good order, or there is nothing left to keep. The first gets the
/// command on `first`. `let_go` runs before the last command returns, unless something has failed.
pub(super) fn keep(
    custody: Custody,
    first: UnixStream,
    is_foreground: bool,
    let_go: impl FnOnce(),
) -> Result<()> {
    // It stays this very program, even once an upgrade has replaced its file.
    let program = File::options().read(true).custom_flags(libc::O_PATH).open("/proc/self/exe")?;
    let mut keeper = Keeper {
        custody,
        program,
        on_trial: None,
        briefing: Briefing { keeper_pid: std::process::id(), is_foreground, ..Briefing::default() },
        mounts: Vec::new(),
        relay: Arc::default(),
        leftovers: Leftovers::default(),
    };
    relay_signals(keeper.relay.clone())?;
    let outcome = keeper.run_daemons(first);

    keeper.drop_mounts(|_| true);
    let Keeper { custody, relay, leftovers, .. } = keeper;
    drop(custody);
    if outcome.is_ok() {
        let_go();
    }
    hang_up(&relay);
    leftovers.wait();
    outcome
}

impl Keeper {
    fn run_daemons(&mut self, first: UnixStream) -> Result<()> {
        let mut first = Some(first);
        let mut retries = Retries::default();
        loop {
            let mut stage = Stage::Starting;
            let end = self.run_daemon(first.take(), &mut stage);
            let error = match end.unwrap_or_else(End::Died) {
                End::Finished(outcome) if stage != Stage::Starting || self.mounts.is_empty() => {
                    return outcome;
                }
                End::Finished(outcome) => {
                    outcome.err().unwrap_or_else(|| Error::failed("the daemon ended as it started"))
                }
                End::Replaced { by, pid } => {
                    self.begin_trial(by, pid);
                    continue;
                }
                End::Died(error) => error,
            };
            tracing::error!("{error}");
            self.drop_mounts(|mount| !mount.is_lasting);
            if self.mounts.is_empty() {
                return Err(error.with_hint(
                    "pending edits are kept; `revfs unmount` clears a dead mount and commits them",
                ));
            }
            if self.on_trial.take().is_some() {
                self.note_failed_trial(&error);
                continue;
            }
            self.briefing.crashes += 1;
            let Some(delay) = retries.after(stage) else {
                let hint = "pending edits are kept; mend the cause, and mount again";
                return Err(error.during("one daemon after another has failed").with_hint(hint));
            };
            std::thread::sleep(delay);
        }
    }

    /// Starts a daemon, and does what it asks until it ends.
    fn run_daemon(&mut self, first: Option<UnixStream>, stage: &mut Stage) -> Result<End> {
        self.await_last_daemon();
        let (link, theirs) = UnixStream::pair()?;
        let limit = self.on_trial.as_ref().map(|_| TRIAL_TIMEOUT);
        link.set_read_timeout(limit)?;
        link.set_write_timeout(limit)?;
        let for_relay = link.try_clone()?;
        let mut daemon = self.spawn(theirs).context(|| "cannot start the daemon")?;
        // If it fails, the daemon has ended or hangs, and listening finds out which.
        _ = self.brief(&link, first);
        self.relay.lock().connect(for_relay);

        let pid = daemon.id();
        let end = self.listen(&link, pid, stage);
        if end.is_err() {
            // It may have died already.
            _ = daemon.kill();
        }
        self.leftovers.reap(daemon);
        end.map_err(|error| match error.is(Errno::EAGAIN) {
            true => Error::failed(format!(
                "the daemon (pid {pid}) was not ready after {} s",
                TRIAL_TIMEOUT.as_secs()
            )),
            false => error.during(format!("lost touch with the daemon (pid {pid})")),
        })
    }

    /// Returns once the last daemon can no longer write, whatever it has said.
    fn await_last_daemon(&mut self) {
        if let Some(mut link) = hang_up(&self.relay) {
            // Any failure of a read with no time limit means that the other end is closed.
            _ = link.set_read_timeout(None);
            _ = std::io::copy(&mut link, &mut std::io::sink());
        }
    }

    /// The daemon gets the link as its standard input, the lock as its standard output, and the
    /// repository as its directory. A daemon of any later release must take them so.
    fn spawn(&self, link: UnixStream) -> Result<Child> {
        let dir = descriptor_path(&self.custody.dir);
        let mut daemon =
            Command::new(descriptor_path(self.on_trial.as_ref().unwrap_or(&self.program)));
        daemon.arg0("revfs").arg("daemon").arg(std::fs::read_link(&dir)?).current_dir(dir);
        Ok(daemon.stdin(OwnedFd::from(link)).stdout(self.custody.lock.try_clone()?).spawn()?)
    }

    fn brief(&self, link: &UnixStream, first: Option<UnixStream>) -> Result<()> {
        for (mount, files) in &self.mounts {
            send_with_files(link, &ToDaemon::Mount(mount.clone()), files)?;
        }
        let briefing = Briefing { is_on_trial: self.on_trial.is_some(), ..self.briefing.clone() };
        send_with_files(link, &ToDaemon::Start(briefing), first.as_slice())
    }

    fn listen(&mut self, link: &UnixStream, pid: u32, stage: &mut Stage) -> Result<End> {
        while let Some((message, mut files)) = receive_with_files(link)? {
            match message {
                ToKeeper::Mount(mount) => {
                    match self.mounts.iter_mut().find(|(kept, _)| kept.id == mount.id) {
                        Some((kept, _)) => *kept = mount,
                        None if files.is_empty() => {}
                        None => self.mounts.push((mount, files)),
                    }
                }
                ToKeeper::Drop(id) => self.drop_mounts(|mount| mount.id == id),
                ToKeeper::Ready => *stage = Stage::Ready,
                ToKeeper::Settled => {
                    *stage = Stage::Settled;
                    link.set_read_timeout(None)?;
                    if let Some(program) = self.on_trial.take() {
                        self.program = program;
                    }
                }
                ToKeeper::Replace => {
                    let by = files.pop().ok_or_else(|| Error::failed("no program was passed"))?;
                    return Ok(End::Replaced { by, pid });
                }
                ToKeeper::Ending(outcome) => return Ok(End::Finished(outcome)),
            }
        }
        Ok(End::Died(Error::failed(format!("the daemon (pid {pid}) has died"))))
    }

    fn begin_trial(&mut self, program: File, former_pid: u32) {
        self.drop_mounts(|mount| !mount.is_lasting);
        self.on_trial = Some(program);
        self.briefing.restarts += 1;
        let replacements = &mut self.briefing.replacements;
        replacements.push(Replacement { former_pid, failure: None });
        if replacements.len() > REPLACEMENTS_KEPT {
            replacements.remove(0);
        }
    }

    fn note_failed_trial(&mut self, error: &Error) {
        tracing::warn!("going back to the program from before the restart");
        self.briefing.restarts -= 1;
        if let Some(last) = self.briefing.replacements.last_mut() {
            last.failure = Some(error.to_string());
        }
    }

    fn drop_mounts(&mut self, is_dropped: impl Fn(&KeptMount) -> bool) {
        for (_, files) in self.mounts.extract_if(.., |(mount, _)| is_dropped(mount)) {
            if let Some(device) = files.into_iter().next() {
                self.leftovers.close(device);
            }
        }
    }
}

impl Relay {
    fn connect(&mut self, link: UnixStream) {
        self.link = Some(link);
        self.pass_on();
    }

    fn pass_on(&self) {
        if let (Some(link), Some(signal)) = (&self.link, self.signal) {
            // If the daemon has died, the next is told.
            _ = send_with_files(link, &ToDaemon::Stop(signal), NO_FILES);
        }
    }
}

fn relay_signals(relay: Arc<Mutex<Relay>>) -> Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        for signal in signals.forever() {
            let mut relay = relay.lock();
            relay.signal = Some(signal);
            relay.pass_on();
        }
    })?;
    Ok(())
}

/// Tells the last daemon that the keeper is done with it, and returns the link.
fn hang_up(relay: &Mutex<Relay>) -> Option<UnixStream> {
    let link = relay.lock().link.take()?;
    // It fails if the daemon has gone already.
    _ = link.shutdown(Shutdown::Write);
    Some(link)
}

/// The daemons that have ended, and may each have a thread left that waits in the kernel.
#[derive(Default)]
struct Leftovers {
    unreaped: Arc<AtomicUsize>,
    threads: Vec<JoinHandle<()>>,
}

impl Leftovers {
    fn reap(&mut self, mut daemon: Child) {
        let unreaped = self.unreaped.clone();
        unreaped.fetch_add(1, SeqCst);
        self.start(move || {
            if let Ok(status) = daemon.wait()
                && status.code().is_none()
            {
                tracing::warn!("process {} ended with {status}", daemon.id());
            }
            unreaped.fetch_sub(1, SeqCst);
        });
    }

    /// Ends a mount. Such a thread would keep it alive with nobody to answer.
    fn close(&mut self, device: File) {
        let unreaped = self.unreaped.clone();
        if unreaped.load(SeqCst) > 0 {
            self.start(move || refuse_requests(device, &|| unreaped.load(SeqCst) > 0));
        }
    }

    fn start(&mut self, task: impl FnOnce() + Send + 'static) {
        self.threads.retain(|thread| !thread.is_finished());
        match std::thread::Builder::new().spawn(task) {
            Ok(thread) => self.threads.push(thread),
            Err(error) => tracing::error!("cannot clear up after a daemon: {error}"),
        }
    }

    fn wait(self) {
        for thread in self.threads {
            // A panic has been logged by the thread itself.
            _ = thread.join();
        }
    }
}
