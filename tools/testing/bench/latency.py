# SPDX-License-Identifier: GPL-2.0
"""Usage: latency.py RUNS

Measures, in the guest, how much one task's commits to a slow device hold up another task.
"""

import contextlib
import itertools
import multiprocessing
import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from statistics import median, quantiles

from everyday import PAGE, write_durably
from guest import MOUNT, in_turn, mounted, slow_device, timed_syncfs
from report import heading, verdict
from slow import MAKERS

CALLS = 1000
OTHER_FILES = 4000
MOST_SLOWDOWN = 2


def microseconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return 1e6 * (time.perf_counter() - start)


def percentiles(name: str) -> dict[str, float]:
    """The 99th of each kind of call. They are spread over many of the other task's commits."""
    directory, numbers = MOUNT / name, itertools.count()
    directory.mkdir()
    with (directory / "log").open("wb", buffering=0) as log:
        calls: dict[str, Callable[[], object]] = {
            "statfs": lambda: os.statvfs(MOUNT),
            "create": lambda: os.mknod(f"{directory}/{next(numbers)}"),
            "write": lambda: log.write(PAGE),
        }
        times: dict[str, list[float]] = defaultdict(list)
        for _ in range(CALLS):
            time.sleep(0.002)
            for kind, call in calls.items():
                times[kind].append(microseconds(call))
    return {kind: quantiles(own, n=100)[-1] for kind, own in times.items()}


@contextlib.contextmanager
def committing() -> Iterator[None]:
    def commit() -> None:
        for index in itertools.count():
            write_durably(MOUNT / f"synced-{index}", PAGE)

    task = multiprocessing.get_context("fork").Process(target=commit)
    task.start()
    yield
    if not task.is_alive():
        sys.exit("the task that commits has failed")
    task.kill()
    task.join()


def small_fsync(name: str) -> float:
    return microseconds(lambda: write_durably(MOUNT / name, PAGE))


def measure() -> dict[str, tuple[float, float]]:
    """Each figure without the disturbance, and with it."""
    idle = percentiles("idle")
    with committing():
        busy = percentiles("busy")
    timed_syncfs()
    small_fsync("first")
    alone = small_fsync("alone")
    for index in range(OTHER_FILES):
        os.mknod(f"{MOUNT}/idle/other-{index}")
    figures = {kind: (idle[kind], busy[kind]) for kind in idle}
    return figures | {"fsync": (alone, small_fsync("among-others"))}


def main(runs: int) -> None:
    heading(
        "On a slow device, in microseconds: the 99th percentile when idle and beside commits;\n"
        f"a small fsync alone and after {OTHER_FILES:,} other files were made"
    )
    samples = defaultdict(list)
    with slow_device() as device:
        for number in range(runs):
            for filesystem in in_turn(list(MAKERS), number):
                subprocess.check_output([*MAKERS[filesystem], device])
                with mounted(filesystem, device=device):
                    for kind, pair in measure().items():
                        samples[kind, filesystem].append(pair)
    most: float = MOST_SLOWDOWN
    for (kind, filesystem), pairs in sorted(samples.items()):
        calm, disturbed = map(median, zip(*pairs, strict=True))
        ratio, note = disturbed / calm, ""
        if filesystem == "ext4":
            most = ratio if kind == "fsync" else MOST_SLOWDOWN
        else:
            note = verdict(f"at most {most:.2f}", ratio <= most)
        print(
            f"{kind:<7} {filesystem:<6} {calm:8.0f} {disturbed:8.0f} {ratio:6.2f}  {note}".rstrip()
        )


if __name__ == "__main__":
    main(int(sys.argv[1]))
