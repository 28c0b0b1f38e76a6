//! What a keeper and its daemon say to each other.
//!
//! After `revfs restart` the two are of different releases. So the names here never change, new
//! fields have defaults, and either side passes over a message that it does not know.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::socket::{receive, send, send_frame};
use crate::error::Result;

/// Stands for a file in the frame that carries it. The next message takes the files before it.
const FILE: &str = "File";

#[derive(Serialize, Deserialize)]
pub(super) enum ToKeeper {
    /// With the device and the ledger's files, a new mount. With none, news of one.
    Mount(KeptMount),
    /// The mount with this id has ended, or cannot be served.
    Drop(u32),
    /// The daemon answers requests and commands.
    Ready,
    /// It has done so for a moment, and has answered what killed the last one, if anything did.
    Settled,
    /// It is about to exit, and the file is the program for its successor.
    Replace,
    /// It has closed the repository, or could not open it. The keeper hangs up once it has let go too.
    Ending(Result<()>),
}

#[derive(Serialize, Deserialize)]
pub(super) enum ToDaemon {
    /// A mount to take over, with its files.
    Mount(KeptMount),
    /// Follows the mounts. The first daemon gets the socket of its first command with it.
    Start(Briefing),
    /// The keeper has had this signal.
    Stop(i32),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct KeptMount {
    pub id: u32,
    /// If not, it ends with its daemon.
    pub is_lasting: bool,
    /// What a successor needs to know. The keeper does not read it.
    pub note: Value,
}

/// What a daemon is told of its keeper, and of the daemons before it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Briefing {
    pub keeper_pid: u32,
    /// Whether the keeper is the process of `mount --foreground`.
    pub is_foreground: bool,
    /// Whether this daemon's program is new, and the old one is still there to go back to.
    pub is_on_trial: bool,
    /// How often `revfs restart` has replaced the daemon.
    pub restarts: u64,
    /// How many daemons have died.
    pub crashes: u64,
    /// The last few, oldest first.
    pub(super) replacements: Vec<Replacement>,
}

/// How a `revfs restart` went.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Replacement {
    pub former_pid: u32,
    /// Why the old program is back.
    pub failure: Option<String>,
}

pub(super) fn send_with_files(
    link: &UnixStream,
    message: &impl Serialize,
    files: &[impl AsFd],
) -> Result<()> {
    for file in files {
        send_frame(link, &FILE, &[], Some(file.as_fd()))?;
    }
    send(link, message)
}

pub(super) const NO_FILES: &[BorrowedFd] = &[];

/// `None` if the other side has hung up.
pub(super) fn receive_with_files<T: DeserializeOwned>(
    link: &UnixStream,
) -> Result<Option<(T, Vec<File>)>> {
    let mut files = Vec::new();
    while let Some(frame) = receive::<Value>(link)? {
        if frame.message == FILE {
            files.extend(frame.fd.map(File::from));
        } else if let Ok(message) = T::deserialize(&frame.message) {
            return Ok(Some((message, files)));
        } else {
            files.clear();
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use serde_json::{json, to_value};

    use super::*;

    #[test]
    fn a_message_of_a_later_release_is_passed_over_with_its_files() {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let file = || tempfile::tempfile().unwrap();
        send_with_files(&ours, &json!({ "Unheard": 1 }), &[file(), file()]).unwrap();
        send_with_files(&ours, &ToKeeper::Replace, &[file()]).unwrap();

        let (message, files) = receive_with_files(&theirs).unwrap().unwrap();
        assert!(matches!(message, ToKeeper::Replace));
        assert_eq!(files.len(), 1);
    }

    #[test]
    fn the_messages_keep_their_form() {
        let mount = KeptMount { id: 7, is_lasting: true, note: json!([]) };
        let replacements = vec![Replacement { former_pid: 5, failure: None }];
        let to_daemon = [
            ToDaemon::Mount(mount),
            ToDaemon::Start(Briefing { replacements, ..Briefing::default() }),
            ToDaemon::Stop(15),
        ];
        let start = json!({
            "keeper_pid": 0, "is_foreground": false, "is_on_trial": false, "restarts": 0, "crashes": 0,
            "replacements": [{ "former_pid": 5, "failure": null }],
        });
        let mount = json!({ "id": 7, "is_lasting": true, "note": [] });
        assert_eq!(
            to_value(to_daemon).unwrap(),
            json!([{ "Mount": mount }, { "Start": start }, { "Stop": 15 }])
        );

        let to_keeper = [
            ToKeeper::Drop(7),
            ToKeeper::Ready,
            ToKeeper::Settled,
            ToKeeper::Replace,
            ToKeeper::Ending(Ok(())),
        ];
        let expected =
            json!([{ "Drop": 7 }, "Ready", "Settled", "Replace", { "Ending": { "Ok": null } }]);
        assert_eq!(to_value(to_keeper).unwrap(), expected);
    }
}
