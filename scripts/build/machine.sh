# What this machine offers to a build. Sourced by setup.sh and by the compiler wrapper.
# shellcheck shell=bash

# Prints the folder for what is built once for each machine.
cache_folder() {
    local home=~
    echo "${REVFS_CACHE:-${XDG_CACHE_HOME:-$home/.cache}/revfs}"
}

# Prints the MiB that new processes can take: the least that the machine, this process's cgroup
# and the cgroups above it have to spare.
available_mib() {
    local least controllers path
    least=$(awk '$1 == "MemAvailable:" { print int($2 / 1024) }' /proc/meminfo)
    while IFS=: read -r _ controllers path; do
        case ,$controllers, in
            ,,) cgroup_spare_mib /sys/fs/cgroup "$path" anon memory.max memory.high ;;
            *,memory,*) cgroup_spare_mib /sys/fs/cgroup/memory "$path" total_rss memory.limit_in_bytes ;;
        esac
    done </proc/self/cgroup |
        awk -v least="$least" '$1 < least { least = $1 } END { print least }'
}

# cgroup_spare_mib MOUNT PATH USED LIMIT...: prints what is left under each LIMIT file, from PATH
# up. USED is the row of memory.stat that leaves out the page cache, which the kernel can reclaim.
cgroup_spare_mib() {
    local mount=$1 folder=$1${2%/} row=$3 file limit used
    while [[ $folder = "$mount"* ]]; do
        for file in "${@:4}"; do
            # A container mounts its own cgroup as the root, so the folders below may be missing.
            [ -r "$folder/$file" ] || continue
            read -r limit <"$folder/$file"
            [ "$limit" != max ] || continue
            used=$(awk -v row="$row" '$1 == row { print $2 }' "$folder/memory.stat")
            echo $(((limit - ${used:-0}) >> 20))
        done
        folder=${folder%/*}
    done
}

# fitting_in_memory MIB: prints how many processes of that size fit, and at least 1.
fitting_in_memory() {
    local count
    count=$(($(available_mib) / $1))
    echo $((count > 1 ? count : 1))
}
