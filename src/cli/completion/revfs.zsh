#compdef revfs

_revfs() {
    local word outcome=1
    local -a whole open
    command revfs complete -- "${words[1,CURRENT-1]} $QIPREFIX$PREFIX" 2>/dev/null | while IFS= read -r word; do
        case $word in
            '') _files && outcome=0 ;;
            *[/:]) open+=("$word") ;;
            *) whole+=("$word") ;;
        esac
    done
    compadd -a whole && outcome=0
    compadd -S '' -a open && outcome=0
    return outcome
}

if [[ $funcstack[1] == _revfs ]]; then
    _revfs "$@"
else
    compdef _revfs revfs
fi
