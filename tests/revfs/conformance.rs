//! Outside test suites for filesystems, run in `work/`.

use std::collections::BTreeSet;
use std::fs;

use crate::sandbox::{Sandbox, count};
use crate::support::disk::Disk;
use crate::support::mounting::Mounting;

const PJDFSTEST_CONFIG: &str = r#"
    [features]
    posix_fallocate = {}
    rename_ctime = {}
    utime_now = {}
    utimensat = {}
    [settings]
    naptime = 0.012
    allow_remount = false
    expected_failures = []
    [dummy_auth]
    entries = [["daemon", "daemon"], ["bin", "bin"]]
"#;

pub const FSX_CONFIG: &str = "
    flen = 1048576
    [weights]
    # fsx never unmaps after this operation, and each mapping slows every later truncation.
    mapread = 0.2
    close_open = 1
    invalidate = 1
    truncate = 3
    fsync = 0.05
    fdatasync = 0.05
    posix_fallocate = 1
    punch_hole = 2
    sendfile = 1
    posix_fadvise = 3
    copy_file_range = 3
";

#[test]
fn pjdfstest_passes_all_that_it_passes_on_ext4() {
    run_pjdfstest(Mounting::Usual);
}

#[test]
fn pjdfstest_passes_all_that_it_passes_on_ext4_on_a_fast_mount() {
    run_pjdfstest(Mounting::Fast);
}

fn run_pjdfstest(mounting: Mounting) {
    let sandbox = Sandbox::new();
    let _ext4 = Disk::new(&sandbox, 128);
    fs::write(sandbox.path("pjdfstest.toml"), PJDFSTEST_CONFIG).unwrap();
    let fast = if mounting == Mounting::Fast { "--fast" } else { "" };
    sandbox.sh(&format!("revfs mount --init --allow-other {fast} store {}", mounting.point()));
    sandbox.sh("mkdir other");
    let run = |base: &str| {
        sandbox.run(&format!("pjdfstest -c pjdfstest.toml -p $PWD/{base} -s $PWD/other"))
    };
    let (ext4, revfs) = std::thread::scope(|scope| {
        let ext4 = scope.spawn(|| run("disk"));
        let revfs = run("mnt/work");
        (ext4.join().unwrap(), revfs)
    });
    let passed = |report: &str| -> BTreeSet<String> {
        report.lines().filter_map(|line| Some(line.strip_suffix(" ok")?.trim().into())).collect()
    };
    let expected = passed(&ext4.stdout);
    let found = passed(&revfs.stdout);
    println!("ext4 passes {} cases, and work/ {}", expected.len(), found.len());
    assert!(expected.len() > 350, "{}{}", ext4.stdout, ext4.stderr);
    // The C library knows no limit on links for FUSE, so this case skips itself. A unit test of the
    // writable layer does the same.
    let is_runnable = |case: &&String| *case != "link::link_count_max";
    let missing: Vec<_> = expected.difference(&found).filter(is_runnable).collect();
    let failures: Vec<_> = revfs.stdout.lines().filter(|line| !line.ends_with(" ok")).collect();
    assert!(missing.is_empty(), "{missing:#?}\n{}", failures.join("\n"));
}

#[test]
fn fsx_passes_with_snapshots_meanwhile() {
    run_fsx(Mounting::Usual);
}

#[test]
fn fsx_passes_with_snapshots_meanwhile_on_a_fast_mount() {
    run_fsx(Mounting::Fast);
}

fn run_fsx(mounting: Mounting) {
    let sandbox = Sandbox::new();
    let operations = count("FSX", 3000).to_string();
    fs::write(sandbox.path("fsx.toml"), FSX_CONFIG).unwrap();
    mounting.mount(&sandbox, "--snapshot-every 100ms");
    let mut fsx = sandbox.command("fsx");
    let seed = count("SEED", 1).to_string();
    fsx.args(["-f", "fsx.toml", "-P", ".", "-S", &seed, "-N", &operations, "mnt/work/file"]);
    let output = fsx.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let revisions = fs::read_dir(sandbox.path(mounting.history()).join("revs")).unwrap().count();
    println!("{operations} operations of fsx, with {revisions} snapshots meanwhile");
    assert!(revisions > 0);
    sandbox.sh("cp mnt/work/file copy");
    mounting.unmount(&sandbox, "revfs unmount");
    sandbox.sh("revfs mount repo again; cmp copy again/latest/file; revfs verify");
}
