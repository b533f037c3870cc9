# SPDX-License-Identifier: GPL-2.0
"""Measures, on the host, mkfs.udfrs beside genisoimage and udfrsctl beside 7-Zip."""

import os
import random
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

from guest import TESTING, in_turn
from report import heading, timing, verdict

TOOLS = TESTING.parents[1] / "build/bin"
FILES, LARGE_MIB = 20_000, 1024
LEAST_SPEED = 1.5

# Each makes "out". The other program comes first.
RACES = {
    "master": {
        "genisoimage": ["genisoimage", "-quiet", "-udf", "-o", "out", "tree"],
        "mkfs.udfrs": [f"{TOOLS}/mkfs.udfrs", "-q", "-m", "dvd", "--from", "tree", "out"],
    },
    "extract": {
        "7-Zip": ["7z", "x", "-tudf", "-oout", "image"],
        "udfrsctl": [f"{TOOLS}/udfrsctl", "extract", "image", "out"],
    },
}


def make_tree() -> None:
    rng = random.Random(0)
    for index in range(FILES):
        path = Path(f"tree/{index // 100}/file-{index}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(rng.randbytes(int(2 ** rng.uniform(8, 16))))
    with open("tree/large", "wb") as file:
        file.writelines([rng.randbytes(1 << 20)] * LARGE_MIB)


def measure(command: list[str]) -> tuple[float, float]:
    """The seconds until it returns, and until what it wrote is on the disk."""
    os.sync()
    start = time.monotonic()
    subprocess.check_output(command)
    returned = time.monotonic() - start
    os.sync()
    return returned, time.monotonic() - start


def main(runs: int) -> None:
    heading(
        f"{FILES:,} files and one of {LARGE_MIB} MiB, with a warm cache: the seconds until a\n"
        "program returns, and until its output is on the disk"
    )
    make_tree()
    subprocess.check_call(["genisoimage", "-quiet", "-udf", "-o", "image", "tree"])
    for race, programs in RACES.items():
        times = defaultdict(list)
        for run in range(runs):
            for name in in_turn(list(programs), run):
                times[name].append(measure(programs[name]))
                if race == "extract":
                    subprocess.check_call(["diff", "-r", "tree", "out"])
                    shutil.rmtree("out")
                else:
                    os.unlink("out")
        columns = {name: list(map(list, zip(*times[name], strict=True))) for name in programs}
        for name, (returned, synced) in columns.items():
            print(f"{race:<8} {name:<12} {timing(returned)} {timing(synced)}")
        speeds = [
            median(theirs) / median(ours) for theirs, ours in zip(*columns.values(), strict=True)
        ]
        notes = [
            f"{speed:.2f}, " + verdict(f"{LEAST_SPEED}", speed >= LEAST_SPEED) for speed in speeds
        ]
        print(f"{race:<8} speed        {'; '.join(notes)}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
