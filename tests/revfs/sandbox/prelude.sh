# Comes before every script of the tests. `shell.rs` runs it, and judges the ledger that it keeps.
# shellcheck shell=bash

# The ledger arrives as standard input, because a descriptor outlasts `chroot` and a change of user.
exec {ledger_fd}>&0 {stdout_fd}>&1 {stderr_fd}>&2 < /dev/null

# Functions, subshells and substitutions all inherit `-e` and the trap. So a failure reaches the
# ledger even where bash drops the status, as in `echo $(false)`.
set -Eeuo pipefail
shopt -s inherit_errexit
trap '_on_failure $?' ERR
trap _kill_jobs EXIT

_record() {
    printf '%s %s\0' "$1" "$2" >&"$ledger_fd"
}

_on_failure() {
    local kind=inner
    if [[ $BASHPID = "$$" && ${#FUNCNAME[@]} = 1 ]]; then kind=outer; fi
    _record $kind "\`$BASH_COMMAND\` ended with status $1"
}

_fail() {
    _record inner "$1"
    return 1
}

_kill_jobs() {
    local job
    # A job may have ended since it was listed.
    for job in $(jobs -rp); do kill "$job" 2> /dev/null || true; done
}

_end_step() {
    printf %s "$1" >&"$stdout_fd"
    printf %s "$1" >&"$stderr_fd"
    printf %s "$1" >&"$ledger_fd"
}

# Bash ignores every failure inside a function whose own status is tested.
_refuse_function() {
    if declare -F -- "$1" > /dev/null; then _fail "$1 is a function, whose steps could fail unseen"; fi
}

_expect_status() {
    [[ ,$1, = *,$status,* ]] || _fail "\`$2\` ended with status $status, and not $1"
}

# exits STATUS[,STATUS...] COMMAND...: the command must end with one of them. Sets $status.
exits() {
    _refuse_function "$2"
    status=0
    "${@:2}" || status=$?
    _expect_status "$1" "${*:2}"
}

# eventually COMMAND...: tries the command until it succeeds, or the script runs out of time.
eventually() {
    _refuse_function "$1"
    until "$@"; do sleep 0.01; done
}

# same TEXT TEXT: the two must be equal, and not empty.
same() {
    [[ $# = 2 && -n $1 ]] || _fail "same takes two texts that are not empty, and got: ${*@Q}"
    [[ $1 = "$2" ]] || _fail "these are not the same:"$'\n'"$1"$'\n--- and\n'"$2"
}

# background COMMAND...: starts a command or a function, and sets $!. The script must `finish` it.
background() {
    "$@" &
    _record started "$! $*"
}

# finish PID [STATUS,...]: waits for a job, which must end with 0 or as said. Sets $status.
finish() {
    _record finished "$1"
    status=0
    wait "$1" || status=$?
    _expect_status "${2:-0}" "job $1"
}

# kill_with_keeper [PATH]: kills the daemon of that mount or repository, and leaves its mounts dead.
kill_with_keeper() {
    local status
    status=$(revfs ${1:+-R "$1"} status --json)
    # shellcheck disable=SC2046
    kill -9 $(jq .keeper_pid,.daemon_pid <<< "$status")
    flock "$(jq -r .repository <<< "$status")/lock" true
}
