//! Remotes in a real S3 server, `s3s-fs`, on the loopback interface.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use crate::replicas::{Replicas, files_below};
use crate::sandbox::Sandbox;
use crate::support::damage::noise;

const SECRET: &str = "the-secret-of-the-test";

struct Server<'a> {
    sandbox: &'a Sandbox,
    port: u16,
    process: Child,
}

impl<'a> Server<'a> {
    /// Serves the bucket `bucket` out of the folder `s3/bucket`.
    fn start(sandbox: &'a Sandbox) -> Self {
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
    fn client(&self) -> Sandbox {
        let endpoint = format!("AWS_ENDPOINT_URL=http://127.0.0.1:{}", self.port);
        self.sandbox.with(&format!(
            "export {endpoint} AWS_ACCESS_KEY_ID=tester AWS_SECRET_ACCESS_KEY={SECRET}"
        ))
    }

    fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    fn restart(&mut self) {
        self.process = Self::spawn(self.sandbox, self.port);
    }

    /// Runs a script that must fail, because the server is killed as soon as `is_time`.
    fn kill_during(&mut self, script: &str, is_time: impl FnMut() -> bool) {
        let client = self.client();
        let outcome = std::thread::scope(|scope| {
            let running = scope.spawn(|| client.run(script));
            wait_until(is_time);
            self.kill();
            running.join().unwrap()
        });
        assert_eq!(outcome.status, 1, "{}", outcome.stderr);
        assert!(
            outcome.stderr.contains("cannot write") && !outcome.stderr.contains(SECRET),
            "{}",
            outcome.stderr
        );
        self.restart();
    }

    /// Whether a part of a multipart upload is stored and the upload is unfinished.
    fn has_parts(sandbox: &Sandbox) -> bool {
        let mut names =
            fs::read_dir(sandbox.path("s3")).unwrap().flatten().map(|it| it.file_name());
        names.any(|name| name.to_string_lossy().contains(".part-"))
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn wait_until(mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < Duration::from_secs(100), "it never happened");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn replicas_converge_although_the_server_is_killed_in_a_multipart_upload() {
    let sandbox = Sandbox::new();
    let mut server = Server::start(&sandbox);
    let client = server.client();
    let mut replicas = Replicas::new(&client, "s3://bucket/", "s3/bucket/", 3);
    for _ in 0..20 {
        replicas.step();
    }
    noise(&sandbox, "b.mnt/work/large", 9 << 20);
    replicas.edit(1);
    server.kill_during("revfs -R b sync s3://bucket/b", || Server::has_parts(&sandbox));
    for _ in 0..10 {
        replicas.step();
    }
    replicas.converge();
    assert!(replicas.syncs_that_waited > 0 && replicas.divergences > 0);
    sandbox.sh("cmp a.mnt/latest/large b.mnt/latest/large");
}

#[test]
fn listings_of_over_a_thousand_keys_are_read_to_the_end() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    // These sort before any repository's folder, so its files are all on the second page.
    sandbox.sh("mkdir -p s3/bucket/deep/prefix/revfs/0 data; touch s3/bucket/deep/prefix/revfs/0/{1..1005}");
    assert_eq!(files_below(&sandbox.path("s3/bucket")).len(), 1005);
    let report = server.client().json("export REVFS_PASSWORD=sesame; echo one > data/a; revfs init repo
        revfs snapshot --from data >&2; revfs sync s3://bucket/deep/prefix >&2; rm -r repo
        revfs clone --json s3://bucket/deep/prefix/ repo; revfs checkout 1 out >&2; diff -r data out");
    assert_eq!(report["revisions_received"], 1);
}

#[test]
fn a_lazy_clone_outlives_its_server_and_a_remote_is_pruned() {
    let sandbox = Sandbox::new();
    let mut server = Server::start(&sandbox);
    sandbox.sh("mkdir data");
    noise(&sandbox, "data/a", 600_000);
    noise(&sandbox, "data/b", 600_000);
    server
        .client()
        .sh("revfs init full; revfs -R full snapshot --from data; revfs -R full sync s3://bucket
        revfs clone --lazy s3://bucket repo");
    // The daemon is started without credentials.
    sandbox.sh("revfs mount repo mnt; cmp data/a mnt/revs/1/a");
    server.kill();
    sandbox.refuses("cat mnt/revs/1/b > /dev/null", 1, "Input/output error");
    sandbox.sh("revfs unmount mnt; revfs mount repo mnt; cmp data/a mnt/revs/1/a");
    server.restart();
    server
        .client()
        .sh("date > data/c; revfs -R full snapshot --from data; revfs -R full sync s3://bucket
        revfs -R full prune s3://bucket; cmp data/b mnt/revs/1/b");
    assert_eq!(sandbox.sh("find s3/bucket -name '*.pack' | wc -l"), "1\n");
}

#[test]
fn bad_settings_are_refused_without_showing_a_secret() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    sandbox.sh("revfs init repo");
    for (command, status, complaint) in [
        ("AWS_SECRET_ACCESS_KEY=hush-hush revfs sync s3://bucket", 1, "403"),
        ("AWS_SECRET_ACCESS_KEY=$'hush-hush\\r' revfs sync s3://bucket", 1, "a line ending"),
        ("AWS_SECRET_ACCESS_KEY= revfs sync s3://bucket", 1, "S3 needs credentials"),
        ("revfs sync s3://tester:hush-hush@bucket", 2, "s3://bucket/prefix"),
        (
            "AWS_ENDPOINT_URL=${AWS_ENDPOINT_URL/127/a:hush-hush@127} revfs sync s3://bucket",
            1,
            "no user",
        ),
        ("revfs sync s3://missing", 1, "NoSuchBucket"),
    ] {
        let outcome = server.client().run(command);
        assert!(outcome.stderr.contains(complaint), "{command}\n{}", outcome.stderr);
        assert!(!outcome.stderr.contains("hush-hush") && !outcome.stderr.contains(SECRET));
        assert_eq!(outcome.status, status, "{command}");
    }
}
