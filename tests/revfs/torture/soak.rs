//! Eight writers and readers with a snapshot every 100 ms: no deadlock, and no growth in memory.

use std::time::{Duration, Instant};

use super::load::Load;
use crate::sandbox::{Daemon, Sandbox, count};

const SNAPSHOT_EVERY: Duration = Duration::from_millis(100);
const MAX_MEBIBYTES: u64 = 300;
/// The caches and the database's write buffers take minutes to fill, so a run that is shorter than
/// this is held only to the limit above.
const LEVEL_AFTER: Duration = Duration::from_secs(300);

#[test]
fn a_long_load_neither_hangs_nor_grows() {
    let length = Duration::from_secs(count("SOAK", 3));
    let sandbox = Sandbox::new();
    let load = Load::new(&sandbox, 8);
    let mut memory = Vec::new();
    let daemon = sandbox.daemon();
    let start = Instant::now();
    let errors = load.write(super::seeded().u64(..), Duration::from_millis(2), || {
        while start.elapsed() < length {
            let due = Instant::now() + SNAPSHOT_EVERY;
            let before = load.returned();
            load.snapshot().unwrap_or_else(|outcome| panic!("{}", outcome.stderr));
            load.check_snapshots();
            for (writer, number) in load.writers.iter().zip(before) {
                writer.journal.lock().forget_before(number);
            }
            memory.push((start.elapsed(), mebibytes(daemon)));
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
        }
    });
    assert!(errors.is_empty(), "{errors:?}");
    load.check(&load.returned());

    let peak_in = |quarter: u32| {
        let samples =
            memory.iter().filter(|(at, _)| (4. * at.div_duration_f64(length)) as u32 == quarter);
        samples.map(|(_, size)| *size).max().unwrap_or(0)
    };
    let peaks = [0, 1, 2, 3].map(peak_in);
    let edits = load.returned().iter().sum::<usize>();
    println!("{edits} edits, {} snapshots; peak MiB in each quarter: {peaks:?}", memory.len());
    assert!(memory.iter().all(|(_, size)| *size <= MAX_MEBIBYTES));
    assert!(length < LEVEL_AFTER || peaks[3] <= peaks[1].max(peaks[2]) * 11 / 10);
    load.finish();
}

fn mebibytes(Daemon { pid, .. }: Daemon) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
}
