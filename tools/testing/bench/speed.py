# SPDX-License-Identifier: GPL-2.0
"""Usage: speed.py RUNS WORKLOAD...

Measures udfrs beside udf and ext4, in the guest.
"""

import subprocess
import sys
from statistics import geometric_mean, median

from guest import format_for, in_turn, measure
from report import heading, spread, verdict
from workloads import (
    FILESYSTEMS,
    LEAST_BESIDE_EXT4,
    MEAN_BESIDE_EXT4,
    MEAN_SPEED_GOAL,
    SERIES,
    WORKLOADS,
    Sample,
)

ROW = "{:<14} {:<6} {:>8} {:>6} {:>8} {:>9} {:>9}  {}"


def collect(runs: int, chosen: list[str]) -> list[Sample]:
    subprocess.check_call(["modprobe", "-a", *FILESYSTEMS])
    samples = []
    for run in range(runs):
        print(f"run {run + 1} of {runs}", file=sys.stderr, flush=True)
        for maker, *users in SERIES:
            names = [maker.name, *(user.name for user in users if user.name in chosen)]
            if set(names) & set(chosen):
                for filesystem in in_turn(FILESYSTEMS, run):
                    format_for(filesystem)
                    samples += [measure(name, filesystem) for name in names]
    return samples


def goals(name: str, speed: float, beside_ext4: float, requests: float) -> str:
    *_, least_speed, most_requests = WORKLOADS[name]
    text = verdict(f"speed {least_speed}", speed >= least_speed)
    text += "; " + verdict(f"{LEAST_BESIDE_EXT4} of ext4", beside_ext4 >= LEAST_BESIDE_EXT4)
    if most_requests:
        text += "; " + verdict(f"{most_requests} requests", requests <= most_requests)
    return text


def show(samples: list[Sample], names: list[str]) -> None:
    heading("Speed as a multiple of udf's, and the memory held besides file data")
    print(ROW.format("workload", "", "seconds", "", "speed", "requests", "KiB held", "goals"))
    speeds: dict[str, list[float]] = {filesystem: [] for filesystem in FILESYSTEMS}
    for name in names:
        baseline = median(s.seconds for s in samples if s[:2] == (name, "udf"))
        for filesystem in FILESYSTEMS:
            own = [s for s in samples if s[:2] == (name, filesystem)]
            times = [s.seconds for s in own]
            speed = baseline / median(times)
            speeds[filesystem].append(speed)
            requests, held = median(s.requests for s in own), median(s.held_kib for s in own)
            figures = (f"{median(times):.3f}", spread(times), f"{speed:.2f}", round(requests))
            note = ""
            if filesystem == "udfrs":
                note = goals(name, speed, speed / speeds["ext4"][-1], requests)
            print(ROW.format(name, filesystem, *figures, round(held), note).rstrip())
    for filesystem in ("ext4", "udfrs"):
        mean, note = geometric_mean(speeds[filesystem]), ""
        if filesystem == "udfrs" and len(names) == len(WORKLOADS):
            note = verdict(f"speed {MEAN_SPEED_GOAL}", mean >= MEAN_SPEED_GOAL)
            least = MEAN_BESIDE_EXT4 * geometric_mean(speeds["ext4"])
            note += "; " + verdict(f"{MEAN_BESIDE_EXT4} of ext4", mean >= least)
        print(
            ROW.format("geometric mean", filesystem, "", "", f"{mean:.2f}", "", "", note).rstrip()
        )


if __name__ == "__main__":
    show(collect(int(sys.argv[1]), sys.argv[2:]), sys.argv[2:])
