_revfs() {
    local word wants_files=
    COMPREPLY=()
    # This has readline quote what it inserts.
    compopt -o filenames
    while IFS= read -r word; do
        if [[ -z $word ]]; then
            wants_files=yes
        else
            COMPREPLY+=("$word")
        fi
    done < <(command revfs complete --word="$2" -- "${COMP_LINE:0:COMP_POINT}" 2>/dev/null)
    if [[ $wants_files && ${#COMPREPLY[@]} == 0 ]]; then
        compopt -o default
    elif [[ $wants_files ]]; then
        # Readline gives a directory its slash.
        COMPREPLY=("${COMPREPLY[@]%/}")
        mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen -f -- "$2")
    elif [[ ${#COMPREPLY[@]} == 1 && $COMPREPLY == *[/:] ]]; then
        compopt -o nospace
    fi
}
complete -F _revfs revfs
