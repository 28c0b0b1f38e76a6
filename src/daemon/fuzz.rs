//! Fuzzing both directions of the control protocol.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::protocol::{Greeting, MAX_FRAME, Step, receive, send};
use super::{Call, Exit, Invocation};
use crate::error::{Error, Result};
use crate::fuse::AttachOptions;
use crate::mount_table::MountDevice;
use crate::progress::Unit;

fn fuzz_frames<T: Serialize + DeserializeOwned>(messages: &[T]) {
    let frame = |message| {
        let ((ours, mut theirs), mut frame) = (UnixStream::pair().unwrap(), Vec::new());
        send(&ours, message, b"raw", None).unwrap();
        drop(ours);
        theirs.read_to_end(&mut frame).unwrap();
        frame
    };
    let is_received = |bytes: &[u8]| {
        let (mut ours, theirs) = UnixStream::pair().unwrap();
        ours.write_all(bytes).unwrap();
        drop(ours);
        matches!(receive::<T>(&theirs), Ok(Some(_)))
    };
    let frames: Vec<Vec<u8>> = messages.iter().map(frame).collect();
    crate::fuzz::fuzz(&frames, 1000, MAX_FRAME + 4096, is_received);
    // With the length put right, a mutant gets as far as the parser.
    let bodies: Vec<_> = frames.iter().map(|frame| frame[4..].to_vec()).collect();
    crate::fuzz::fuzz(&bodies, 3000, 4096, |body| {
        is_received(&[&(body.len() as u32).to_le_bytes(), body].concat())
    });
}

#[test]
fn no_frame_makes_either_end_panic_or_take_much_memory() {
    let error = || Error::damage("what went wrong");
    fuzz_frames(&[Ok(Greeting { protocol: 1, version: "1.2.3".into(), pid: 4 }), Err(error())]);
    fuzz_frames(&[Invocation {
        args: vec!["revfs".into(), "status".into()],
        env: vec![("TZ".into(), "UTC".into())],
        mount: Some((MountDevice(7), "/mnt".into())),
        ..Invocation::default()
    }]);
    let options = AttachOptions::default();
    fuzz_frames(&[
        Step::Call(Call::Output(Vec::new())),
        Step::Call(Call::Stage { label: "Hashing".into(), unit: Unit::Bytes, total: Some(9) }),
        Step::Call(Call::Open { path: "file".into(), flags: 2, mode: 0o666 }),
        Step::Call(Call::Attach { repository: "repo".into(), point: "mnt".into(), options }),
        Step::Finished(Ok(Exit::Done)),
        Step::Finished(Err(error())),
    ]);
    fuzz_frames::<Result<_>>(&[Ok(Some(MountDevice(7))), Err(error())]);
}
