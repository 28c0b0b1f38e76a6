"""The short table and the chart that lead docs/performance.md."""

import html
import math

from measure import Result, figure

# The start of each row's work, what to call it here, and the sides to show it against.
HEADLINES = [
    ("Snapshot after one edit", "Snapshot in a mount after one edit", ["git", "rustic"]),
    ("`snapshot --from` after", "The same with `snapshot --from`", ["git", "rustic"]),
    ("First backup to an encrypted", "First encrypted backup", ["rustic", "borg"]),
    ("`checkout` of the tree", "Restore all", ["rustic", "borg"]),
    ("`verify`", "Verify all", ["rustic", "borg"]),
    ("`forget` and `compact`", "Forget and compact", ["rustic", "borg"]),
    ("Cold `grep`, writable", "Cold `grep -r` of a revision", ["squashfuse_ll", "restic"]),
    ("Untar `fs", "Untar into `work/`", ["fuse-overlayfs", "ext4"]),
    ("Configure Linux", "Compile in `work/`", ["fuse-overlayfs", "ext4"]),
    ("`--fast`: Untar", "Untar, `--fast`", ["ext4"]),
    ("`--fast`: Warm", "Warm `grep -r`, `--fast`", ["ext4"]),
    ("`--fast`: 50,000", "Writes of 4 KiB, `--fast`", ["ext4"]),
    ("`--fast`: Configure", "Compile, `--fast`", ["ext4"]),
]

# A label, revfs's time, and how many times faster that is than each of some peers.
Headline = tuple[str, float, dict[str, float]]


def headlines(results: list[Result]) -> list[Headline]:
    found = []
    for start, label, peers in HEADLINES:
        for result in [result for result in results if result.work.startswith(start)][:1]:
            ours = result.median("revfs")
            measured = [peer for peer in peers if result.sides.get(peer)]
            found.append((label, ours, {peer: result.median(peer) / ours for peer in measured}))
    return found


def comparison(factor: float) -> str:
    larger = max(factor, 1 / factor)
    amount = f"{larger:.0f}" if larger >= 10 else f"{larger:.{1 if larger >= 1.5 else 2}f}"
    return f"{amount}× {'faster' if factor >= 1 else 'slower'}"


def table(results: list[Result]) -> str:
    lines = ["| Work | revfs | Which is |", "|---|--:|---|"]
    for label, ours, factors in headlines(results):
        against = ", ".join(f"{comparison(factor)} than {peer}" for peer, factor in factors.items())
        lines.append(f"| {label} | {figure(ours)} ms | {against} |")
    return "\n".join(lines)


def chart(results: list[Result]) -> str:
    """A bar for each comparison, on a logarithmic scale."""
    bars = [
        (f"{label.replace('`', '')}, against {peer}", factor)
        for label, _, factors in headlines(results)
        for peer, factor in factors.items()
    ]
    height = 22 * len(bars) + 60

    def x(factor: float) -> int:
        return round(520 + 120 * math.log10(factor))

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="920" height="{height}"'
        ' font-family="sans-serif" font-size="12">',
        f'<rect width="920" height="{height}" fill="#fff"/>',
        '<text x="10" y="18" font-weight="bold">The speed of revfs, over that of a peer</text>',
    ]
    for tick in 0.1, 0.3, 1, 3, 10, 30, 100, 300:
        parts.append(f'<path d="M{x(tick)} 30V{height - 24}" stroke="#ddd"/>')
        parts.append(f'<text x="{x(tick)}" y="{height - 8}" text-anchor="middle">{tick}×</text>')
    for index, (label, factor) in enumerate(bars):
        y = 34 + 22 * index
        left, right = sorted([x(1), x(factor)])
        colour = "#2f7d5b" if factor >= 1 else "#c2571a"
        parts += [
            f'<text x="380" y="{y + 12}" text-anchor="end">{html.escape(label)}</text>',
            f'<rect x="{left}" y="{y}" width="{max(right - left, 1)}" height="15"'
            f' fill="{colour}"/>',
            f'<text x="{right + 6}" y="{y + 12}">{comparison(factor)}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
