//! Remotes in a real S3 server on the loopback interface.

use std::fs;
use std::time::{Duration, Instant};

use super::replicas::Replicas;
use super::{files_below, sandbox_with_data};
use crate::sandbox::{Sandbox, count};
use crate::support::damage::noise;
use crate::support::disk::Disk;
use crate::support::s3_front::{Answer, Front};
use crate::support::s3_server::{SECRET, Server, wait_until};

#[test]
fn replicas_converge_although_the_server_is_killed_in_an_upload() {
    let sandbox = Sandbox::new();
    let mut server = Server::start(&sandbox);
    let client = server.client();
    let mut replicas = Replicas::new(&client, "s3://bucket/", "s3/bucket/", 3);
    for _ in 0..20 {
        replicas.step();
    }
    noise(&sandbox, "b.mnt/work/large", 9 << 20);
    replicas.edit(1);
    let outcome = std::thread::scope(|scope| {
        let running = scope.spawn(|| client.run("revfs -R b sync s3://bucket/b"));
        // The server collects an upload in a file of its own, beside the buckets.
        let is_upload = |file: fs::DirEntry| {
            let is_large = file.metadata().is_ok_and(|it| it.is_file() && it.len() > 1 << 20);
            is_large && file.file_name().to_string_lossy().starts_with(".tmp")
        };
        wait_until(|| fs::read_dir(sandbox.path("s3")).unwrap().flatten().any(is_upload));
        server.kill();
        running.join().unwrap()
    });
    let said = outcome.stderr;
    assert!(
        outcome.status == 1 && said.contains("cannot write") && !said.contains(SECRET),
        "{said}"
    );
    server.restart();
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
    server.client().sh("rm data/a; revfs -R full snapshot --from data; revfs -R full forget 1
        revfs -R full prune s3://bucket; cmp data/b mnt/revs/1/b");
    assert_eq!(sandbox.sh("find s3/bucket -size +1M -type f | wc -l"), "0\n");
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

#[test]
fn a_busy_server_is_waited_for_and_a_stalled_request_is_sent_again() {
    let sandbox = sandbox_with_data();
    let server = Server::start(&sandbox);
    let front = Front::start(&server);
    let spell = Duration::from_secs(count("SLOWDOWN", 3));
    let mut since = None;
    front.set_rule(move |head| {
        let is_busy =
            head.starts_with("put") && since.get_or_insert_with(Instant::now).elapsed() < spell;
        if is_busy { Answer::Error(503, "SlowDown") } else { Answer::Usual }
    });
    front.client.sh("revfs init repo; date > data/a; save repo; revfs sync s3://bucket");
    assert!(front.take_requests().iter().filter(|it| it.contains("decsync-info")).count() > 3);

    let mut ranged = 0;
    front.set_rule(move |head| {
        ranged += u32::from(head.contains("range: bytes"));
        if ranged == 1 { Answer::Silence } else { Answer::Usual }
    });
    front.client.sh("revfs clone s3://bucket copy; revfs -R copy checkout 1 out; diff -r data out");
}

#[test]
fn a_clone_that_fails_goes_on_from_where_it_was() {
    let sandbox = sandbox_with_data();
    let server = Server::start(&sandbox);
    let front = Front::start(&server);
    noise(&sandbox, "data/large", 20 << 20);
    sandbox.sh("revfs init full; save full; revfs -R full sync s3/bucket");
    front.set_rule(|head| {
        let start = head.split_once("range: bytes=").and_then(|(_, rest)| rest.split_once('-'));
        let is_far = start.is_some_and(|(start, _)| start.parse::<u64>().unwrap() > 11 << 20);
        if is_far { Answer::Error(403, "ExpiredToken") } else { Answer::Usual }
    });
    front.client.refuses("revfs clone s3://bucket repo", 1, "the same command goes on from there");
    front.set_rule(|_| Answer::Usual);
    let report = front.client.json("revfs clone --json s3://bucket repo");
    assert!(report["bytes_received"].as_u64().unwrap() < 10 << 20, "{report}");
    sandbox.sh("revfs checkout 1 out; diff -r data out");
    front.client.refuses("revfs clone s3://bucket repo", 1, "already");
}

#[test]
fn a_locked_bucket_takes_syncs_from_keys_that_may_not_delete() {
    let sandbox = sandbox_with_data();
    let server = Server::start(&sandbox);
    let front = Front::start(&server);
    front.set_rule(|head| match head.split(' ').next() {
        Some("put") if !head.contains("\nx-amz-checksum-") => Answer::Error(400, "InvalidRequest"),
        Some("delete" | "post") => Answer::Error(403, "AccessDenied"),
        _ => Answer::Usual,
    });
    let client = &front.client;
    client.refuses(
        "revfs init repo; for n in 1 2; do echo $n > data/a; save repo; revfs sync s3://bucket; done
        revfs forget 1; revfs prune s3://bucket",
        1,
        "needs keys that may delete",
    );
    client.sh(
        "echo 1 > data/a; save repo; revfs sync s3://bucket; revfs verify --remote s3://bucket",
    );
    client.refuses(
        "AWS_REQUEST_CHECKSUM_CALCULATION=when_required revfs sync s3://bucket/new",
        1,
        "InvalidRequest",
    );
    front.set_rule(|_| Answer::Usual);
    client.sh("revfs prune s3://bucket; revfs clone s3://bucket copy
        revfs -R copy checkout latest out; diff -r data out");
}

#[test]
fn https_needs_a_trusted_certificate_and_a_profile_can_say_it_all() {
    let sandbox = sandbox_with_data();
    let server = Server::start(&sandbox);
    let front = Front::start_with_tls(&server);
    let client = &front.client;
    client.refuses(
        "revfs init repo; date > data/a; save repo; revfs sync s3://bucket",
        1,
        "certificate",
    );
    client.sh(r#"AWS_CA_BUNDLE=ca.pem revfs sync s3://bucket; mkdir .aws
        printf '%s\r\n' '[backup]' "aws_access_key_id = $AWS_ACCESS_KEY_ID" \
            "aws_secret_access_key = $AWS_SECRET_ACCESS_KEY" > .aws/credentials
        printf '%s\n' '[profile backup]' "endpoint_url = $AWS_ENDPOINT_URL" \
            "ca_bundle = $PWD/ca.pem" > .aws/config"#);
    // The lazy clone goes on without the profile.
    sandbox.sh("AWS_PROFILE=backup revfs clone --lazy s3://bucket copy; rm -r .aws ca.pem
        revfs -R copy checkout 1 out; diff -r data out");
}

#[test]
fn new_objects_cost_no_request_for_the_packs_that_are_there() {
    let sandbox = sandbox_with_data();
    let server = Server::start(&sandbox);
    let front = Front::start(&server);
    front.client.sh("revfs init repo
        for n in $(seq 12); do echo $n > data/a; save repo; revfs sync s3://bucket; done
        seq 100 8100 | split -l 1 -a 4 - data/; save repo");
    front.take_requests();
    front.client.sh("revfs sync s3://bucket");
    let requests = front.take_requests();
    let reads_pack = |line: &String| line.starts_with("get") && line.contains("/packs/");
    assert!(requests.len() < 20 && !requests.iter().any(reads_pack), "{requests:#?}");
}

#[test]
fn a_lazy_repository_backs_up_four_times_what_its_disk_holds() {
    let mebibytes = count("LAPTOP", 160);
    let sandbox = sandbox_with_data();
    let server = Server::start(&sandbox);
    let _disk = Disk::new(&sandbox, (mebibytes * 500 / 2048) as u32);
    server.client().sh(&format!(
        "head -c {0}M /dev/urandom > data/large; head -c {0}M /dev/urandom | split -b 300k -a 4 - data/
        revfs init repo/; revfs sync --lazy s3://bucket; save repo; revfs sync
        umount disk; revfs clone s3://bucket copy; revfs -R copy checkout latest out; diff -r data out",
        mebibytes / 2
    ));
}
