# SPDX-License-Identifier: GPL-2.0
"""Turns samples into the benchmark's table."""

from statistics import geometric_mean, median

from workloads import FILESYSTEMS, MEAN_SPEED_GOAL, WORKLOADS, Sample

LEGEND = """\
Medians of {runs}, with ± half the range. The guest is emulated, so seconds mean nothing alone:
read the speeds, which are multiples of udf's in the same boot. Memory leaves out file data."""
ROW = "{:<14} {:<6} {:>8} {:>6} {:>8} {:>9} {:>9}  {}"


def verdict(goal: str, met: bool) -> str:
    return f"{goal}: {'met' if met else 'MISSED'}"


def spread(values: list[float]) -> str:
    return f"±{(max(values) - min(values)) / 2 / median(values):.0%}"


def goals(name: str, speed: float, requests: float) -> str:
    _, least_speed, most_requests = WORKLOADS[name]
    text = verdict(f"speed {least_speed}", speed >= least_speed)
    if most_requests:
        text += "; " + verdict(f"{most_requests} requests", requests <= most_requests)
    return text


def show(samples: list[Sample], names: list[str], runs: int) -> None:
    print(LEGEND.format(runs=runs), end="\n\n")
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
            note = goals(name, speed, requests) if filesystem == "udfrs" else ""
            print(ROW.format(name, filesystem, *figures, round(held), note).rstrip())
    for filesystem in ("ext4", "udfrs"):
        mean, note = geometric_mean(speeds[filesystem]), ""
        if filesystem == "udfrs" and len(names) == len(WORKLOADS):
            note = verdict(f"speed {MEAN_SPEED_GOAL}", mean >= MEAN_SPEED_GOAL)
        print(
            ROW.format("geometric mean", filesystem, "", "", f"{mean:.2f}", "", "", note).rstrip()
        )
