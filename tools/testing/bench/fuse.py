# SPDX-License-Identifier: GPL-2.0
"""Usage: fuse.py RUNS

Measures udfrs-fuse beside fuse2fs, in the guest.
"""

import os
import subprocess
import sys
import time
from collections import defaultdict
from statistics import median

from guest import DEVICE, MKE2FS, MOUNT, drop_caches, format_with, in_turn, run
from report import heading, timing, verdict
from workloads import SERIES, WORKLOADS

MKFS = {"fuse2fs": MKE2FS, "udfrs-fuse": ["mkfs.udfrs"]}


def measure(workload: str, program: str) -> float:
    """Runs it on a fresh mount, with cold caches, and until the server has ended."""
    drop_caches()
    command = [program, DEVICE, str(MOUNT), "-f", "-o", "noatime"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        while not os.path.ismount(MOUNT):
            if server.poll() is not None:
                sys.exit(f"{program} has not mounted")
            time.sleep(0.05)
        os.statvfs(MOUNT)
        seconds = run(workload)
        # Not every kernel passes syncfs on, but both servers flush the device before they end.
        start = time.monotonic()
        subprocess.check_call(["umount", "--internal-only", MOUNT])
        if server.wait():
            sys.exit(f"{program} has failed")
        return seconds + time.monotonic() - start


def main(runs: int) -> None:
    times: dict[tuple[str, str], list[float]] = defaultdict(list)
    for number in range(runs):
        for series in SERIES:
            for program in in_turn(list(MKFS), number):
                format_with(*MKFS[program])
                for workload in series:
                    times[workload.name, program].append(measure(workload.name, program))
    heading("Through FUSE: fuse2fs, udfrs-fuse, and the speed of the second beside the first")
    for name in WORKLOADS:
        theirs, ours = (times[name, program] for program in MKFS)
        speed = median(theirs) / median(ours)
        goal = verdict("speed 1", speed >= 1)
        print(f"{name:<14} {timing(theirs)} {timing(ours)} {speed:7.2f}  {goal}")


if __name__ == "__main__":
    main(int(sys.argv[1]))
