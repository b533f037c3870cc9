# SPDX-License-Identifier: GPL-2.0
"""Measures, on the host, the scan of udfrsctl rescue beside cat, and its memory."""

import os
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from fsck_scale import MOST_MIB, grow_tree
from guest import TESTING, in_turn
from report import heading, timing, verdict

TOOLS = TESTING.parents[1] / "build/bin"
SCAN_MIB, FILES = 2048, 1_000_000
LEAST_SPEED = 0.7
RESCUE = [f"{TOOLS}/udfrsctl", "rescue", "image", "out"]
# These blocks of 512 bytes hold the volume descriptors, and an anchor each.
HEAD, TAIL = 288, 288


def master(tree: Path, size: int) -> None:
    """Makes a volume that can only be found by a scan."""
    with open("image", "wb") as image:
        image.truncate(size)
        subprocess.check_call([TOOLS / "mkfs.udfrs", "-q", "--force", "--from", tree, "image"])
        image.write(bytes(HEAD * 512))
        image.seek(-TAIL * 512, os.SEEK_END)
        image.write(bytes(TAIL * 512))


def expect(files: int) -> None:
    last = Path("list").read_text().splitlines()[-1]
    if last != f"{files} whole, 0 unsure, 0 partial, 0 lost.":
        sys.exit(f"rescue: {last}")
    shutil.rmtree("out")


def scan(runs: int) -> None:
    heading(f"a scan of {SCAN_MIB} MiB of noise, with a warm cache")
    Path("few").mkdir()
    Path("few/file").write_text("found")
    master(Path("few"), SCAN_MIB << 20)
    with open("image", "r+b") as image:
        image.seek(4 << 20)
        image.writelines([random.Random(0).randbytes(1 << 20)] * (SCAN_MIB - 5))
    commands = {"cat": ["cat", "image"], "udfrsctl rescue": RESCUE}
    times: dict[str, list[float]] = {name: [] for name in commands}
    for run in range(runs):
        for name in in_turn(list(commands), run):
            os.sync()
            with open(os.devnull if name == "cat" else "list", "w") as output:
                start = time.monotonic()
                subprocess.check_call(commands[name], stdout=output)
                times[name].append(time.monotonic() - start)
        expect(1)
    for name, seconds in times.items():
        print(f"{name:<16} {timing(seconds)}")
    theirs, ours = map(median, times.values())
    print(f"speed {theirs / ours:.2f};", verdict(f"{LEAST_SPEED}", theirs / ours >= LEAST_SPEED))


def memory() -> None:
    heading(f"a rescue of {FILES:,} files of a few bytes, by a scan")
    grow_tree(Path("many"), FILES)
    for directory in Path("many").iterdir():
        for path in directory.iterdir():
            path.write_bytes(b"data")
    master(Path("many"), FILES * 1024)
    shutil.rmtree("many")
    with open("list", "w") as output:
        subprocess.check_call(["time", "-f", "%e %M", "-o", "usage", *RESCUE], stdout=output)
    expect(FILES)
    seconds, kib = map(float, Path("usage").read_text().split())
    mib = kib / 1024
    print(f"{seconds:.0f} s, {mib:.0f} MiB;", verdict(f"under {MOST_MIB} MiB", mib < MOST_MIB))


if __name__ == "__main__":
    scan(int(sys.argv[1]))
    memory()
