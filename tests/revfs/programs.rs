//! Real programs in `work/`, with snapshots taken while they run.

use crate::sandbox::Sandbox;

#[test]
fn sqlite_runs_two_writers_and_each_snapshot_is_a_sound_database() {
    let counts = Sandbox::mounted().sh("db=mnt/work/db
         sqlite3 $db 'pragma journal_mode=wal; create table t(a, b); create index i on t(b)' >&2
         feed() {
             echo '.timeout 60000'; echo 'pragma wal_autocheckpoint=20;'
             until test -e stop; do
                 echo 'insert into t values (1, randomblob(900)), (-1, randomblob(900));'
                 echo >> inserts; sleep 0.003
             done
         }
         trap 'touch stop' EXIT
         feed | sqlite3 -bail $db >&2 & first=$!
         feed | sqlite3 -bail $db >&2 & second=$!
         until revfs snapshot >&2; test -d mnt/revs/10; do :; done
         touch stop; wait $first; wait $second
         test $(sqlite3 $db 'select count(*) / 2 from t') = $(wc -l < inserts)
         for n in {1..10}; do
             cp -r mnt/revs/$n copy$n
             sqlite3 copy$n/db 'pragma integrity_check; select total(a), count(*) from t' | xargs
         done");
    let rows = counts.lines().map(|line| line.strip_prefix("ok 0.0|").expect(line));
    let rows: Vec<u32> = rows.map(|count| count.parse().unwrap()).collect();
    assert!(rows.is_sorted() && rows[0] < rows[9], "{counts}");
}

#[test]
fn git_a_compiler_and_rsync_run() {
    let output = Sandbox::new().sh(
        "git config --global user.name Test; git config --global user.email test@example.org
         git init -q source
         for n in {1..5}; do
             seq $n 9999 > source/numbers$n
             echo \"int main(void) { return $n - 5; }\" > source/main.c
             git -C source add .; git -C source commit -qm $n
         done
         revfs mount --init --snapshot-every 20ms repo mnt
         git clone -q --no-local source mnt/work/clone
         (cd mnt/work/clone; cc -o main main.c; ./main; git add .; git commit -qm built; git gc -q)
         rsync -aHAX source mnt/work/
         revfs unmount mnt; revfs mount repo mnt
         rsync -aHAXcni source mnt/latest/
         mnt/latest/clone/main
         cd mnt/work/clone; git fsck --strict; git status --short; git rev-list --count HEAD",
    );
    assert_eq!(output, "6\n");
}
