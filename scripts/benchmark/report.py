"""The table and the chart."""

import html
import math
import os
import re

from measure import sh

HEADER = (
    "| Row | Work | revfs | Spread | Steal | Peak MiB | Against | Ratio | Target | Met | Others |\n"
    "|---|---|--:|--:|--:|--:|---|--:|--:|---|---|"
)


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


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
        named(result.peer), f"{result.ratio():.3g}", f"{result.limit:.3g}",
        "yes" if result.is_met() else "**no**", ", ".join(others),
    ]
    return f"| {' | '.join(cells)} |"


def table(results):
    return "\n".join([HEADER, *map(line, results)])


def machine():
    cpu = sh("sed -n 's/^model name[^:]*: //p' /proc/cpuinfo | sort -u")
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    kernel = re.match(r"[\d.]+", os.uname().release)[0]
    packages = "restic borgbackup squashfuse fuse-overlayfs"
    peers = sh(f"dpkg-query -W -f '${{Package}} ${{source:Upstream-Version}}, ' {packages}; git --version").replace(" version", "")
    return f"{os.cpu_count()} cores of {cpu}, {memory:.0f} GiB, Linux {kernel}, {sh('findmnt -no FSTYPE -T .')}; {peers}."


def chart(results):
    """Bars of how many times better revfs is than its peer, on a logarithmic scale."""
    shown = [r for r in results if r.peer not in ("limit", "a tenth", "newest", "remote", "no delay")]
    x = lambda factor: 520 + 90 * math.log10(factor) * 1.6
    height = 22 * len(shown) + 60
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="980" height="{height}" font-family="sans-serif" font-size="12">',
        f'<rect width="980" height="{height}" fill="#fff"/>',
        '<text x="10" y="18" font-weight="bold">Times faster or smaller than the peer. The black mark is the target.</text>',
    ]
    for tick in 0.5, 1, 2, 5, 10, 30, 100, 300:
        parts.append(f'<path d="M{x(tick):.0f} 30V{height - 24}" stroke="#ddd"/>')
        parts.append(f'<text x="{x(tick):.0f}" y="{height - 8}" text-anchor="middle">{tick}×</text>')
    for index, result in enumerate(shown):
        y, factor = 34 + 22 * index, 1 / result.ratio()
        left, right = sorted([x(1), x(factor)])
        label = html.escape(f"{result.work.replace('`', '')} ({result.peer})")
        colour = "#2f7d5b" if result.is_met() else "#c2571a"
        parts.append(f'<text x="440" y="{y + 12}" text-anchor="end">{label}</text>')
        parts.append(f'<rect x="{left:.0f}" y="{y}" width="{max(right - left, 1):.0f}" height="15" fill="{colour}"/>')
        parts.append(f'<path d="M{x(1 / result.limit):.0f} {y - 2}v19" stroke="#000" stroke-width="2"/>')
        parts.append(f'<text x="{max(right, x(1 / result.limit)) + 6:.0f}" y="{y + 12}">{figure(factor)}×</text>')
    return "\n".join([*parts, "</svg>\n"])


def write_docs(folder, results):
    with open(f"{folder}/performance.svg", "w") as out:
        out.write(chart(results))
    with open(f"{folder}/performance.md", "r+") as page:
        before, _, after = page.read().split("<!-- measured -->")
        page.seek(0)
        page.write(f"{before}<!-- measured -->\n{machine()}\n\n{table(results)}\n<!-- measured -->{after}")
        page.truncate()
