# SPDX-License-Identifier: GPL-2.0
"""Usage: optical.py RUNS

Reads discs of each layout in the emulated recorder with udf and udfrs, and counts the seeks.
"""

import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median

from guest import in_turn, mount_and_run, mounted, run
from harness.recorder import READ, Disc, Drive
from report import heading, timing

DRIVERS = ("udf", "udfrs")
SECTORS = 100_000
LAYOUTS = {"VAT": ("dvd+r", "record"), "sparable": ("cd-rw", "rw"), "metadata": ("bd-re", "rw")}
SIZES = {"read-large": 32, "walk-tree": 1000, "read-tree": 1000}
ROW = "{:<9} {:<11} {:<6} {:>16} {:>6} {:>6} {:>8} {:>6}"


def fill(drive: Drive, options: str) -> None:
    subprocess.check_output(["mkfs.udfrs", drive.node])
    drive.reinsert()
    with mounted("udfrs", options, drive.node):
        run("write-large", SIZES["read-large"])
        run("write-tree", SIZES["read-tree"])
    drive.reinsert()


def compare(drive: Drive, layout: str, name: str, runs: int) -> None:
    times, counts = defaultdict(list), defaultdict(list)
    for number in range(runs):
        for driver in in_turn(DRIVERS, number):
            drive.reset_counters()
            times[driver].append(mount_and_run(name, SIZES[name], driver, "ro", drive.node))
            seen = drive.counters
            counts[driver].append((seen.commands.get(READ, 0), seen.sectors_read, seen.seeks))
    for driver in DRIVERS:
        speed = f"{median(times['udf']) / median(times[driver]):.2f}"
        figures = (round(median(column)) for column in zip(*counts[driver], strict=True))
        print(ROW.format(layout, name, driver, timing(times[driver]), speed, *figures), flush=True)


def main(runs: int) -> None:
    heading("Mounting and reading discs in the emulated recorder, where a seek takes no time")
    print(ROW.format("layout", "workload", "", "", "speed", "reads", "sectors", "seeks"))
    drive = Drive("writer")
    with tempfile.TemporaryDirectory() as scratch:
        for layout, (profile, options) in LAYOUTS.items():
            drive.insert(Disc(Path(scratch, profile)).create(profile, SECTORS))
            fill(drive, options)
            for name in SIZES:
                compare(drive, layout, name, runs)
            drive.remove().path.unlink()


if __name__ == "__main__":
    main(int(sys.argv[1]))
