# Shows how a build is getting on, in whole lines that suit a terminal and a log alike.
# shellcheck shell=bash

# cargo_with_progress ARGUMENT...: runs cargo. Prints only to stderr, and nothing if all is built.
cargo_with_progress() (
    set -o pipefail
    {
        # This subshell's stderr is the pipe, which the compiler wrapper opens by that name.
        export REVFS_BUILD_PROGRESS=/proc/$BASHPID/fd/2
        # Cargo's bar is the only source of the count of steps. It ends in \r, not \n.
        CARGO_TERM_PROGRESS_WHEN=always CARGO_TERM_PROGRESS_WIDTH=200 cargo --color never "$@"
    } 2>&1 | stdbuf -o0 tr '\r' '\n' | show_progress >&2
)

# Passes cargo's lines on, with the time and the count of steps before those that report a step.
# After a silence it says what is still running.
show_progress() {
    local start=$SECONDS last_shown='' steps='' running='' line='' piece status
    local bar='^ *Building \[.*\] +([0-9]+/[0-9]+):? *(.*[^ ])?'
    local download_bar='^ *(Fetch \[|Downloading [0-9]+ crate)'
    while true; do
        status=0
        IFS= read -r -t 1 piece || status=$?
        line+=$piece
        if [ $status -gt 128 ]; then
            if [ -n "$last_shown" ] && ((SECONDS - last_shown >= 15)); then
                show_step "     Waiting for ${running:-cargo}"
            fi
            continue
        fi

        line=${line//$'\e[K'/}
        if [[ $line =~ $bar ]]; then
            steps=${BASH_REMATCH[1]}
            running=${BASH_REMATCH[2]}
        elif [[ $line =~ $download_bar ]]; then
            running=downloads
        elif [[ $line =~ ^\ +Finished\  ]]; then
            steps=''
            [ -z "$last_shown" ] || show_step "$line"
        elif [[ $line =~ ^\ +(Blocking|Updating|Download(ing|ed)|Compiling|Failed)\  ]]; then
            show_step "$line"
        elif [[ $line = *[^\ ]* ]]; then
            echo "$line"
        fi
        [ $status = 0 ] || return 0
        line=''
    done
}

# Uses the variables of show_progress.
show_step() {
    local elapsed=$((SECONDS - start))
    printf '%2d:%02d %7s %s\n' $((elapsed / 60)) $((elapsed % 60)) "$steps" "$1"
    last_shown=$SECONDS
}
