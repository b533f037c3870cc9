# SPDX-License-Identifier: GPL-2.0
"""Usage: growth.py RUNS

Measures, in the guest, what ten times the files, extents or VAT entries cost udfrs.
"""

import functools
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import median

from guest import format_for, measure, mount_and_run
from harness.recorder import Disc, Drive
from report import heading, timing, verdict
from workloads import MOST_GROWTH

FACTOR = 10
DISC_SECTORS = 200_000

Seconds = dict[str, float]


def on_disk(workloads: tuple[str, ...], size: int) -> Seconds:
    format_for("udfrs")
    return {name: measure(name, "udfrs", size).seconds for name in workloads}


def behind_vat(drive: Drive, size: int) -> Seconds:
    seconds = {}
    with tempfile.TemporaryDirectory() as scratch:
        drive.insert(Disc(Path(scratch, "disc")).create("dvd+r", DISC_SECTORS))
        subprocess.check_output(["mkfs.udfrs", drive.node])
        for name in ("write-empty-tree", "walk-empty-tree"):
            drive.reinsert()
            seconds[name] = mount_and_run(name, size, "udfrs", "record", drive.node)
        drive.remove()
    return seconds


def compare(unit: str, small: int, runs: int, series: Callable[[int], Seconds]) -> None:
    times: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for size in (small, FACTOR * small) * runs:
        for name, seconds in series(size).items():
            times[name][size].append(seconds)
    print(f"{small:,} and {FACTOR * small:,} {unit}")
    for name, by_size in times.items():
        fewer, more = by_size.values()
        growth = median(more) / median(fewer)
        print(
            f"  {name:<16} {timing(fewer)} {timing(more)}  {growth:5.1f} times,",
            verdict(f"at most {MOST_GROWTH}", growth <= MOST_GROWTH),
            flush=True,
        )


def main(runs: int) -> None:
    heading(f"Growth of the time with {FACTOR} times the work")
    directory = functools.partial(on_disk, ("create", "stat", "unlink"))
    compare("files in a directory", 10_000, runs, directory)
    extents = functools.partial(on_disk, ("write-extents", "read-extents"))
    compare("extents in a file", 4000, runs, extents)
    compare("VAT entries", 5000, runs, functools.partial(behind_vat, Drive("writer")))


if __name__ == "__main__":
    main(int(sys.argv[1]))
