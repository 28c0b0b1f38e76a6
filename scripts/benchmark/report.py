"""The table of all rows."""

import os
import re

import summary
from measure import figure, sh

HEADER = (
    "| Row | Work | revfs | Spread | Steal | Peak MiB | Against | Ratio | Target | Met | Others | Build |\n"
    "|---|---|--:|--:|--:|--:|---|--:|--:|---|---|---|"
)


def line(result):
    ours = result.sides["revfs"]
    values = [sample.value for sample in ours]
    spread = f"{(max(values) - min(values)) / result.median('revfs'):.0%}" if len(values) > 1 else ""
    peak = max(sample.peak_mib for sample in ours)
    named = lambda side: f"{side} {figure(result.median(side))}"
    others = [named(side) for side, samples in result.sides.items() if samples and side not in ("revfs", result.peer)]
    cells = [
        result.row, result.work, f"{figure(result.median('revfs'))} {result.unit}", spread,
        f"{result.stolen:.0%}" if result.unit == "ms" else "", f"{peak:.0f}" if peak else "",
        named(result.peer), f"{result.ratio():.3g}", f"{result.limit:.3g}" if result.limit else "",
        "" if not result.limit else "yes" if result.is_met() else "**no**", ", ".join(others), result.build,
    ]
    return f"| {' | '.join(cells)} |"


def table(results):
    return "\n".join([HEADER, *map(line, results)])


def machine():
    cpu = sh("sed -n 's/^model name[^:]*: //p' /proc/cpuinfo | sort -u")
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    kernel = re.match(r"[\d.]+", os.uname().release)[0]
    packages = "restic squashfuse fuse-overlayfs"
    peers = sh(f"dpkg-query -W -f '${{Package}} ${{source:Upstream-Version}}, ' {packages}; git --version; rustic --version; borg --version")
    peers = peers.replace(" version", "").replace("\n", ", ")
    return f"{os.cpu_count()} cores of {cpu}, {memory:.0f} GiB, Linux {kernel}, {sh('findmnt -no FSTYPE -T .')}; {peers}."


def write_docs(folder, results):
    with open(f"{folder}/performance.svg", "w") as out:
        out.write(summary.chart(results))
    with open(f"{folder}/performance.md", "r+") as page:
        text = page.read()
        for mark, content in ("summary", summary.table(results)), ("measured", f"{machine()}\n\n{table(results)}"):
            before, _, after = text.split(f"<!-- {mark} -->")
            text = f"{before}<!-- {mark} -->\n{content}\n<!-- {mark} -->{after}"
        page.seek(0)
        page.write(text)
        page.truncate()
