//! Real programs in `work/`, with snapshots taken while they run.

use crate::sandbox::Sandbox;

#[test]
fn sqlite_runs_two_writers_and_each_snapshot_is_a_sound_database() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"
        db=mnt/work/db
        sqlite3 $db 'pragma journal_mode=wal; create table t(a, b); create index i on t(b)'
        feed() {
            echo '.timeout 60000'; echo 'pragma wal_autocheckpoint=20;'
            until test -e stop; do
                echo 'insert into t values (1, randomblob(900)), (-1, randomblob(900));'
                echo >> inserts; sleep 0.003
            done
        }
        write() { feed | sqlite3 -bail $db; }
        background write; first=$!
        background write; second=$!
        until test -d mnt/revs/10; do revfs snapshot; done
        touch stop; finish $first; finish $second
        same "$(sqlite3 $db 'select count(*) / 2 from t')" "$(wc -l < inserts)"
        "#);
    let mut rows = Vec::new();
    for n in 1..=10 {
        let printed = sandbox.transcript(&format!(
            "
            $ cp -r mnt/revs/{n} copy{n}
            $ sqlite3 copy{n}/db 'pragma integrity_check'
            ok
            $ sqlite3 copy{n}/db 'select total(a), count(*) from t'
            0.0|…
            "
        ));
        rows.push(printed[2].trim().strip_prefix("0.0|").unwrap().parse::<u32>().unwrap());
    }
    assert!(rows.is_sorted() && rows[0] < rows[9], "{rows:?}");
}

#[test]
fn git_a_compiler_and_rsync_run() {
    Sandbox::new().transcript(
        r#"
        $ git config --global user.name Test; git config --global user.email test@example.org
        $ git init -q source
        $ for n in {1..5}; do
        >     seq $n 9999 > source/numbers$n
        >     echo "int main(void) { return $n - 5; }" > source/main.c
        >     git -C source add .; git -C source commit -qm $n
        > done
        $ revfs mount --init --snapshot-every 20ms repo mnt
        $ git clone -q --no-local source mnt/work/clone; cd mnt/work/clone
        $ cc -o main main.c; ./main; git add .; git commit -qm built; git gc -q; cd
        $ rsync -aHAX source mnt/work/
        $ revfs unmount mnt; revfs mount repo mnt
        $ rsync -aHAXcni source mnt/latest/
        $ mnt/latest/clone/main
        $ cd mnt/work/clone; git fsck --strict
        $ git status --short
        $ git rev-list --count HEAD
        6
        "#,
    );
}
