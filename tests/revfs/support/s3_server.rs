//! A real S3 server, `s3s-fs`, on the loopback interface.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use crate::sandbox::Sandbox;

pub const SECRET: &str = "the-secret-of-the-test";

pub struct Server<'a> {
    sandbox: &'a Sandbox,
    pub port: u16,
    process: Child,
}

impl<'a> Server<'a> {
    /// Serves the bucket `bucket` out of the folder `s3/bucket`.
    pub fn start(sandbox: &'a Sandbox) -> Self {
        fs::create_dir_all(sandbox.path("s3/bucket")).unwrap();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        Self { sandbox, port, process: Self::spawn(sandbox, port) }
    }

    fn spawn(sandbox: &Sandbox, port: u16) -> Child {
        let mut command = sandbox.command("s3s-fs");
        command.args(["--host", "127.0.0.1", "--port", &port.to_string()]);
        command
            .args(["--access-key", "tester", "--secret-key", SECRET, "s3"])
            .stdout(Stdio::null());
        let mut process = command.spawn().expect("s3s-fs is missing; run scripts/test");
        wait_until(|| {
            assert!(process.try_wait().unwrap().is_none(), "s3s-fs did not start");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        process
    }

    /// Runs scripts with this server's address and keys.
    pub fn client(&self) -> Sandbox {
        let endpoint = format!("AWS_ENDPOINT_URL=http://127.0.0.1:{}", self.port);
        self.sandbox.with(&format!(
            "export {endpoint} AWS_ACCESS_KEY_ID=tester AWS_SECRET_ACCESS_KEY={SECRET}"
        ))
    }

    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    pub fn restart(&mut self) {
        self.process = Self::spawn(self.sandbox, self.port);
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

pub fn wait_until(mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < Duration::from_secs(100), "it never happened");
        std::thread::sleep(Duration::from_millis(2));
    }
}
