//! Having one command see a fork at the project's own path, in a mount namespace of its own.

use std::ffi::{CStr, CString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::fcntl::{OFlag, open};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::Mode;
use nix::unistd::{chdir, getegid, geteuid, write};

/// Starting the command fails with this if it gets no namespace. `execve` never does.
const NO_NAMESPACE: i32 = libc::ENOTRECOVERABLE;

struct Cover {
    fork: CString,
    project: CString,
    cwd: CString,
    /// Each maps the user to itself.
    uid_map: String,
    gid_map: String,
}

/// Has `command` start in `cwd`, with `fork` mounted over `project`.
pub(super) fn cover(
    command: &mut Command,
    fork: &Path,
    project: &Path,
    cwd: &Path,
) -> io::Result<()> {
    let text = |path: &Path| CString::new(path.as_os_str().as_bytes());
    let cover = Cover {
        fork: text(fork)?,
        project: text(project)?,
        cwd: text(cwd)?,
        uid_map: format!("{0} {0} 1", geteuid()),
        gid_map: format!("{0} {0} 1", getegid()),
    };
    // SAFETY: `enter` makes only system calls, with strings that are ready. It takes no lock and allocates nothing.
    unsafe {
        command.pre_exec(move || {
            cover.enter().map_err(|_| io::Error::from_raw_os_error(NO_NAMESPACE))
        });
    }
    Ok(())
}

pub(super) fn is_refused(error: &io::Error) -> bool {
    error.raw_os_error() == Some(NO_NAMESPACE)
}

impl Cover {
    fn enter(&self) -> nix::Result<()> {
        // An ordinary user may mount in a user namespace. That right ends with `execve`.
        if unshare(CloneFlags::CLONE_NEWNS).is_err() {
            unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
            for (file, line) in [
                (c"/proc/self/setgroups", "deny"),
                (c"/proc/self/uid_map", &self.uid_map),
                (c"/proc/self/gid_map", &self.gid_map),
            ] {
                write(open(file, OFlag::O_WRONLY, Mode::empty())?, line.as_bytes())?;
            }
        }
        let none = None::<&CStr>;
        // Mounts from outside still arrive, and this one does not get out.
        mount(none, c"/", none, MsFlags::MS_REC | MsFlags::MS_SLAVE, none)?;
        mount(Some(&*self.fork), &*self.project, none, MsFlags::MS_BIND, none)?;
        chdir(&*self.cwd)
    }
}
