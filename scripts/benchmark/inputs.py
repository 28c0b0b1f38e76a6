"""The data that rows work on. Each piece is made when first asked for, in the scratch directory."""

import functools
import os
import time

from measure import mounted, sh

LINUX = "/usr/src/linux-source-6.1.tar.xz"
# What each tool runs to store the directory DATA in REPO.
STORE = {
    "revfs": ("revfs init {repo}", ["revfs -R {repo} snapshot --from {data}"]),
    "restic": ("restic -q -r {repo} init", ["restic -q -r {repo} backup {data}"]),
    "rustic": ("rustic -r {repo} init", ["rustic --no-progress -r {repo} backup {data}"]),
    "borg": ("borg init -e none {repo}", ["borg create {repo}::{name} {data}"]),
    "git": (
        "git init -q --bare {repo} && git -C {repo} config gc.auto 0",
        [
            "git --git-dir {repo} --work-tree {data} add -A -f",
            "git --git-dir {repo} --work-tree {data} commit -q -m edit",
        ],
    ),
}
BACKUP_TOOLS = ["revfs", "restic", "rustic", "borg"]


class Options:
    """Set from the command line before any row runs."""

    rounds = 3
    quick = False
    history = None
    long_history = None
    release = None


def kept(make):
    """Makes the function's name as a path, unless an earlier run in this directory has."""

    @functools.wraps(make)
    def path(*args):
        name = "-".join([make.__name__, *args])
        if not os.path.exists(f"{name}.done"):
            sh(f"rm -rf {name}")
            make(name, *args)
            sh(f"sync; touch {name}.done")
        return name

    return path


def large_mib():
    return 128 if Options.quick else 1024


@kept
def tree(name):
    parts = "'*/Makefile' '*/fs' '*/net' '*/include' '*/kernel'" if Options.quick else ""
    sh(f"mkdir {name}; tar xf {LINUX} -C {name} --strip-components 1 --wildcards --no-wildcards-match-slash {parts}")


@kept
def tree_copy(name):
    sh(f"cp -a {tree()} {name}")


@kept
def tarball(name):
    sh(f"tar cf {name} -C {tree()} fs net include kernel")


@kept
def buildable(name):
    """What it takes to configure Linux for x86, and to compile `init/` and `mm/`."""
    parts = "'*/Makefile' '*/Kbuild' '*/scripts' '*/include' '*/arch/x86' '*/kernel' '*/init' '*/mm' '*/lib' '*/tools/include'"
    sh(f"""rm -rf parts; mkdir parts
        tar xf {LINUX} -C parts --strip-components 1 --wildcards '*/Kconfig*' --no-wildcards-match-slash {parts}
        tar cf {name} -C parts .; rm -r parts""")


@kept
def large(name):
    sh(f"mkdir {name}; head -c {large_mib()}M /dev/urandom > {name}/file")


@kept
def squashfs(name):
    sh(f"mksquashfs {tree()} {name} -comp zstd -Xcompression-level 3 -quiet -no-progress")


@kept
def stored(name, tool, data):
    """A repository of `tool` with one snapshot of the directory `data`."""
    sh(create_command(tool, name))
    sh("; ".join(store_commands(tool, name, data)))


def create_command(tool, repo):
    return STORE[tool][0].format(repo=repo)


def store_commands(tool, repo, data):
    return [command.format(repo=repo, data=data, name=time.time_ns()) for command in STORE[tool][1]]


def newest_checksum(tool, repo, data, file):
    """The checksum of a file as the newest snapshot has it."""
    if tool == "revfs":
        with mounted(f"revfs mount --foreground --read-only {repo}", "check"):
            return sh(f"cksum < check/latest/{file}")
    return sh({
        "restic": f"restic -q -r {repo} dump latest /{data}/{file}",
        "rustic": f"rustic --no-progress -r {repo} dump latest:{data}/{file}",
        "borg": f"borg extract --stdout {repo}::$(borg list --last 1 --short {repo}) {data}/{file}",
        "git": f"git --git-dir {repo} show HEAD:{file}",
    }[tool] + " | cksum")


def overlay_mount(point="mnt"):
    sh("rm -rf overlay; mkdir -p overlay/{lower,upper,work}")
    return mounted("fuse-overlayfs -f -o lowerdir=overlay/lower,upperdir=overlay/upper,workdir=overlay/work", point)


def rounds():
    return range(Options.rounds)


def short_rounds():
    """Figures of a few milliseconds are noisy, and cheap to take again."""
    return range(5 * Options.rounds)


def read_into_cache(path):
    sh(f"find {path} -type f -exec cat {{}} + > /dev/null")
