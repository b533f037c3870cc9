# SPDX-License-Identifier: GPL-2.0
"""Usage: slow.py RUNS

Measures udfrs beside ext4 on a device that is as slow as a stick, in the guest.
"""

import os
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

from everyday import EVERYDAY, Everyday
from guest import MKE2FS, MOUNT, device_statistics, in_turn, mounted, slow_device, timed_syncfs
from report import heading, spread, verdict

MAKERS = {"ext4": MKE2FS, "udfrs": ["mkfs.udfrs", "-qf"]}
LEAST_SPEED = 0.8
ROW = "{:<14} {:<6} {:>8} {:>6} {:>8} {:>8} {:>6}  {}"


class Cost(NamedTuple):
    """Of one operation."""

    milliseconds: float
    flushes: float
    kib: float


def measure(workload: Everyday, directory: Path, device: str) -> Cost:
    directory.mkdir()
    os.chdir(directory)
    step = workload.prepare(workload.steps)
    timed_syncfs()
    before, start = device_statistics(device), time.monotonic()
    for index in range(workload.steps):
        step(index)
    timed_syncfs()
    seconds, after = time.monotonic() - start, device_statistics(device)
    os.chdir("/")
    totals = (1000 * seconds, after[15] - before[15], (after[6] - before[6]) / 2)
    return Cost(*(total / workload.steps for total in totals))


def main(runs: int) -> None:
    heading("On a slow device: the cost of each operation, and the speed beside ext4's")
    costs: dict[tuple[str, str], list[Cost]] = defaultdict(list)
    with slow_device() as device:
        for run in range(runs):
            for filesystem in in_turn(list(MAKERS), run):
                subprocess.check_output([*MAKERS[filesystem], device])
                with mounted(filesystem, device=device):
                    for name, workload in EVERYDAY.items():
                        costs[name, filesystem].append(measure(workload, MOUNT / name, device))
    print(ROW.format("workload", "", "ms", "", "flushes", "KiB", "speed", "goals"))
    speeds = []
    for name in EVERYDAY:
        baseline = median(cost.milliseconds for cost in costs[name, "ext4"])
        for filesystem in MAKERS:
            times, flushes, kib = map(list, zip(*costs[name, filesystem], strict=True))
            speed, note = baseline / median(times), ""
            if filesystem == "udfrs":
                speeds.append(speed)
                note = verdict(f"speed {LEAST_SPEED}", speed >= LEAST_SPEED)
            figures = (f"{median(times):.1f}", spread(times), f"{median(flushes):.2f}")
            print(ROW.format(name, filesystem, *figures, round(median(kib)), f"{speed:.2f}", note))
    mean = geometric_mean(speeds)
    print(f"geometric mean {mean:.2f},", verdict("above 1", mean > 1))


if __name__ == "__main__":
    main(int(sys.argv[1]))
