//! `cat`, `ls` and `du`, which need no mount.

use crate::backup::sandbox_with;

#[test]
fn files_are_listed_and_printed_by_any_name_of_their_revision() {
    let sandbox = sandbox_with(
        "mkdir -m 2750 d; echo one > d/a:b; ln -s d/a:b link; touch $'\\e[2J'; touch -h -d 2020-01-02 d/* d link",
    );
    sandbox.with("export TZ=UTC").transcript(
        r#"
        $ revfs snapshot --from src --time 2021-01-01T10:00 > /dev/null; revfs ls
        "\033[2J"
        d
        link
        $ revfs ls -lr 1 | sed 1d
        drwxr-s---     0     0            0 2020-01-02 00:00:00 d
        -rw-r--r--     0     0            4 2020-01-02 00:00:00 d/a:b
        lrwxrwxrwx     0     0            5 2020-01-02 00:00:00 link -> d/a:b
        $ revfs ls --json main:d | jq -c '[.path, .type, .size]'
        ["d/a:b","file",4]
        $ revfs cat latest:/d/a:b @2021-01-01T10:30:d/a:b; revfs cat --json :d/a:b | jq .content
        one
        one
        "one\n"
        "#,
    );
    sandbox.refuses("revfs cat 1:d", 1, "`revfs ls` lists it");
    sandbox.refuses("revfs cat 1:link", 1, "it leads to d/a:b");
    sandbox.refuses("revfs cat 1:d/a:b 1:nothing", 1, "revision 1 has no nothing");
    sandbox.refuses("revfs ls d", 1, "write latest:d");
}

#[test]
fn du_says_what_takes_the_space_and_what_forgetting_frees() {
    let sandbox = sandbox_with(
        "mkdir -p home/{vm,text}; head -c 1M /dev/urandom > home/kept; seq 1000000 | tr 0-9 x > home/text/f",
    );
    sandbox.transcript(
        r#"
        $ for size in 2M 4M 3M; do head -c $size /dev/urandom > src/home/vm/disk; revfs snapshot --from src; done > /dev/null
        $ mebibytes() { revfs du --json "$@" | jq -r '.[] |= if type == "number" and . > 99 then . / 1048576 | round else . end | [.path // .number, .stored_size // .unique_size, .past_size // empty] | join(" ")'; }
        $ mebibytes -- home
        home/text 0 0
        home/kept 1 0
        home/vm 9 6
        home 10 6
        $ mebibytes 2
        home 5 4
         5 4
        $ mebibytes --revisions
        1 2
        2 4
        3 3
        $ revfs forget -n 2 --json | jq '.would_free / 1048576 | round'
        4
        "#,
    );
    sandbox.refuses("revfs du -- nothing", 1, "history has no nothing");
}
