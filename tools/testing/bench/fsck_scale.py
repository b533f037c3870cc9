# SPDX-License-Identifier: GPL-2.0
"""Measures, on the host, how the time and memory of fsck.udfrs grow with the number of files."""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median

from report import heading, spread, verdict
from workloads import MOST_GROWTH

FILE_COUNTS = (100_000, 1_000_000)
FILES_PER_DIRECTORY = 1000
MOST_MIB = 256


def grow_tree(tree: Path, files: int) -> None:
    for number in range(files // FILES_PER_DIRECTORY):
        directory = tree / f"dir-{number:04}"
        if not directory.exists():
            directory.mkdir(parents=True)
            for file in range(FILES_PER_DIRECTORY):
                os.mknod(f"{directory}/file-{file:04}")


def show(checkout: Path, scratch: Path, runs: int) -> None:
    toolchain, tools = checkout / "tools/testing/vm/toolchain", checkout / "build/bin"
    tree, usage = scratch / "tree", scratch / "usage"
    images = {files: scratch / f"{files}.img" for files in FILE_COUNTS}
    for files, image in images.items():
        print(f"making a volume of {files:,} files", file=sys.stderr)
        grow_tree(tree, files)
        image.touch()
        os.truncate(image, files * 1024)
        mkfs: list[str | Path] = [tools / "mkfs.udfrs", "--blocksize=512", "--from", tree, image]
        subprocess.check_output([toolchain, *mkfs])

    times: dict[int, list[float]] = {files: [] for files in FILE_COUNTS}
    peak_mib = dict.fromkeys(FILE_COUNTS, 0.0)
    for _ in range(runs):
        for files, image in images.items():
            fsck: list[str | Path] = [tools / "fsck.udfrs", "-n", "-f", image]
            subprocess.check_output([toolchain, "time", "-f", "%e %M", "-o", usage, *fsck])
            seconds, kib = map(float, usage.read_text().split())
            times[files].append(seconds)
            peak_mib[files] = max(peak_mib[files], kib / 1024)

    heading("fsck.udfrs -n -f on the host, with a warm cache")
    for files, own in times.items():
        print(f"{files:>10,} files  {median(own):.2f} s {spread(own)}  {peak_mib[files]:.0f} MiB")
    fewer, more = FILE_COUNTS
    growth = median(times[more]) / median(times[fewer])
    print(
        f"time grows {growth:.1f} times;",
        verdict(f"at most {MOST_GROWTH}", growth <= MOST_GROWTH) + ";",
        verdict(f"under {MOST_MIB} MiB", peak_mib[more] < MOST_MIB),
    )
