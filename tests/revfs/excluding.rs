//! The ways to leave things out of a backup.

use crate::backup::{files_of_latest, sandbox_with};

#[test]
fn a_pattern_matches_however_its_path_is_typed() {
    let sandbox = sandbox_with(
        "mkdir -p a/private a/a/private; touch a/{,a/}private/f; ln -s a link; ln -s a/private short; ln -s src ../via",
    );
    let sandbox = sandbox.with("export HOME=$PWD REVFS_REPO=$PWD/repo");
    for (dir, arguments) in [
        ("src", "--from . -e ./a/private"),
        ("src", "--from . -e a//private/"),
        ("src", "--from . -e link/private"),
        (".", "--from src -e src/short/"),
        ("src/a", "--from .. -e ./private"),
        ("src/a", "--from .. -e ../a/private"),
        (".", "--from src -e ./a/private"),
        (".", "--from src/ -e src/a/private/"),
        (".", "--from src -e ./via/a/priv*"),
        (".", "--from via -e $HOME/src/a/private"),
        (".", "--from src -e $HOME/via/a/private/"),
        (".", "--from src -e \"$HOME/s*/a/private\""),
        (".", "--from src --exclude=~/src/a/private"),
        (".", "--from src --iexclude /A/Private"),
    ] {
        let listed =
            sandbox.sh(&format!("cd {dir}; revfs snapshot -n {arguments} 2>&1 | sed '$d' | xargs"));
        assert_eq!(listed, "new a/a/private/f new link new short\n", "in {dir}: {arguments}");
    }
}

#[test]
fn with_several_sources_a_leading_slash_is_the_machines() {
    let sandbox = sandbox_with("mkdir -p {a,b}/{opt,x}; touch {a,b}/{opt,x}/f");
    let listed = "revfs snapshot -n --from src/a --from src/b -e /opt -e src/b/x | sed -n 's|.*src/||p' | xargs";
    assert_eq!(sandbox.sh(listed), "a/opt/f a/x/f b/opt/f\n");
}

#[test]
fn a_pattern_that_can_do_nothing_draws_a_warning() {
    let sandbox = sandbox_with("mkdir -p cache/sub; touch f cache/sub/keep");
    for (arguments, warning) in [
        ("-e /etc/passwd", "not inside any source"),
        ("-e $PWD/src", "not inside any source"),
        ("-e ../other", "not inside any source"),
        ("-e sub/keep", "put **/ before it"),
        ("-e '#x'", "is written as \\#"),
        ("-e '$DATA/x'", "only $HOME"),
        ("-e .", "names nothing"),
        ("-e cache -e '!cache/sub/keep'", "leave out cache/* instead"),
    ] {
        sandbox.warns(&format!("revfs snapshot -n --from src {arguments}"), warning);
    }
    assert_eq!(sandbox.sh("revfs snapshot -nq --from src -e /later -e '*.o' -e 'cache/*' -e '!cache/sub' 2>&1 | wc -l"), "1\n");
    sandbox.warns(
        "echo ./f > src/.revfsignore; revfs snapshot -n --from src",
        "its top is written as /",
    );
}

#[test]
fn files_markers_and_sizes_leave_out_what_restic_does() {
    let sandbox = sandbox_with(
        r"mkdir -p cache false marked other/a/b usr; touch {cache,false,marked,other,other/a/b,usr}/f marked/.skip a.tmp 'b c'
        echo Signature: 8a477f597d28d172789f06886806bc55 > cache/CACHEDIR.TAG; echo no > false/CACHEDIR.TAG
        truncate -s 1024 fits; truncate -s 1025 large
        printf '# remark\r\n\r\n  *.tmp \r\nb c\r\na/b\r\n/usr\r\n' > ../excludes",
    );
    let flags = "--exclude-file ../excludes --exclude-caches --exclude-if-present .skip --exclude-larger-than 1k";
    let by_restic = sandbox.sh(&format!(
        "export RESTIC_PASSWORD=x RESTIC_REPOSITORY=$PWD/restic; restic init -q > /dev/null; cd src
        restic --no-cache backup -q {flags} .; revfs -R ../repo snapshot {flags} --from . > /dev/null
        restic --no-cache ls -q latest | cut -c2- | sort | xargs"
    ));
    assert_eq!(files_of_latest(&sandbox), by_restic);
    assert!(
        by_restic.contains("cache cache/CACHEDIR.TAG false false/CACHEDIR.TAG false/f fits marked"),
        "{by_restic}"
    );
}

#[test]
fn another_filesystem_may_be_stalled_or_dead() {
    sandbox_with("mkdir net ../other; touch a").transcript(
        r#"
        $ background bindfs -f other src/net; server=$!; eventually mountpoint -q src/net
        $ kill -STOP $server; sleep 1.1
        $ revfs snapshot --from src -x 2>&1
        1 …
        Passed over net, which is on another filesystem
        $ revfs snapshot --from src -xq -e $PWD/src/net/a/b/c
        1 …
        $ revfs checkout 1 src --overwrite --delete
        0 created, 0 replaced, 0 given other metadata, 0 deleted; 0 B written
        $ kill -9 $server; finish $server 137 2> /dev/null
        $ revfs snapshot --from src -xq --json | jq -c '[.number, .passed_over]'
        [1,[{"path":"net"}]]
        $ umount src/net; revfs ls | xargs
        a net
        "#,
    );
}
