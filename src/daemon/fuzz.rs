//! Fuzzing both directions of the control protocol.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::protocol::{Call, CallReply, DaemonMessage, Exit, Greeting, Invocation, NamedMount};
use super::socket::{MAX_FRAME_BYTES, receive, send_frame};
use crate::error::Error;
use crate::fuse::AttachOptions;
use crate::fuzz::fuzz;
use crate::mount_table::MountDevice;
use crate::progress::Unit;

/// The bytes that sending `message` puts on the socket.
fn frame_of(message: &impl Serialize) -> Vec<u8> {
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    send_frame(&ours, message, b"raw", None).unwrap();
    drop(ours);
    let mut frame = Vec::new();
    theirs.read_to_end(&mut frame).unwrap();
    frame
}

fn is_received<T: DeserializeOwned>(frame: &[u8]) -> bool {
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    ours.write_all(frame).unwrap();
    drop(ours);
    matches!(receive::<T>(&theirs), Ok(Some(_)))
}

fn fuzz_frames<T: Serialize + DeserializeOwned>(messages: &[T]) {
    let frames: Vec<Vec<u8>> = messages.iter().map(frame_of).collect();
    fuzz(&frames, 1000, MAX_FRAME_BYTES + 4096, is_received::<T>);
    // With the length put right, a mutant gets as far as the parser.
    let bodies: Vec<_> = frames.iter().map(|frame| frame[4..].to_vec()).collect();
    fuzz(&bodies, 3000, 4096, |body| {
        is_received::<T>(&[&(body.len() as u32).to_le_bytes(), body].concat())
    });
}

#[test]
fn no_frame_makes_either_end_panic_or_take_much_memory() {
    let error = || Error::damage("what went wrong");
    fuzz_frames(&[
        Ok(Greeting { protocol: 1, version: "1.2.3".into(), pid: 4, can_restart: true }),
        Err(error()),
    ]);
    fuzz_frames(&[Invocation {
        args: vec!["revfs".into(), "status".into()],
        env: vec![("TZ".into(), "UTC".into())],
        mount: Some(NamedMount { device: MountDevice(7), point: "/mnt".into() }),
        ..Invocation::default()
    }]);
    let options = AttachOptions::default();
    fuzz_frames(&[
        DaemonMessage::Call(Call::Output(Vec::new())),
        DaemonMessage::Call(Call::Stage {
            label: "Hashing".into(),
            unit: Unit::Bytes,
            total: Some(9),
        }),
        DaemonMessage::Call(Call::Open { path: "file".into(), flags: 2, mode: 0o666 }),
        DaemonMessage::Call(Call::Attach {
            repository: "repo".into(),
            point: "mnt".into(),
            options,
        }),
        DaemonMessage::Finished(Ok(Exit::Done)),
        DaemonMessage::Finished(Err(error())),
    ]);
    fuzz_frames::<CallReply>(&[Ok(Some(MountDevice(7))), Err(error())]);
}
