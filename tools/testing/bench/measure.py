# SPDX-License-Identifier: GPL-2.0
"""Usage: measure.py RUNS WORKLOAD...

The guest's half of the benchmark. It formats /dev/vda, and prints a line of JSON for each sample.
"""

import ctypes
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from workloads import FILESYSTEMS, SERIES, Sample

DEVICE = Path("/dev/vda")
MOUNT = "/mnt"
PROGRAM = Path(__file__).resolve().parents[3] / "build/cargo/release/udfrs-workload"

MKUDFFS = ["mkudffs", "--media-type=hd", "--udfrev=2.01", "--blocksize=2048"]
# Left lazy, ext4 would go on formatting in the background of the measurements.
MKE2FS = ["mkfs.ext4", "-qF", "-E", "lazy_itable_init=0,lazy_journal_init=0"]


def device_requests() -> int:
    fields = Path(f"/sys/block/{DEVICE.name}/stat").read_text().split()
    reads, writes = fields[0], fields[4]
    return int(reads) + int(writes)


def kernel_memory_kib() -> int:
    """What a filesystem can hold besides file data."""
    lines = (line.split() for line in Path("/proc/meminfo").read_text().splitlines())
    return sum(int(line[1]) for line in lines if line[0] in ("Slab:", "Buffers:", "VmallocUsed:"))


def timed_syncfs() -> float:
    syncfs = ctypes.CDLL(None, use_errno=True).syncfs
    descriptor = os.open(MOUNT, os.O_RDONLY)
    start = time.monotonic()
    if syncfs(descriptor):
        raise OSError(ctypes.get_errno(), "syncfs failed")
    seconds = time.monotonic() - start
    os.close(descriptor)
    return seconds


def measure(workload: str, filesystem: str) -> Sample:
    Path("/proc/sys/vm/drop_caches").write_text("3")
    memory = kernel_memory_kib()
    subprocess.check_call(["mount", "-t", filesystem, "-o", "rw,noatime", "-w", DEVICE, MOUNT])
    requests = device_requests()
    seconds = float(subprocess.check_output([PROGRAM, workload], cwd=MOUNT)) + timed_syncfs()
    requests = device_requests() - requests
    memory = kernel_memory_kib() - memory
    subprocess.check_call(["umount", MOUNT])
    return Sample(workload, filesystem, seconds, requests, memory)


def main(runs: int, chosen: list[str]) -> None:
    subprocess.check_call(["modprobe", "-a", *FILESYSTEMS])
    for run in range(runs):
        first = run % len(FILESYSTEMS)
        for maker, *users in SERIES:
            names = [maker.name, *(user.name for user in users if user.name in chosen)]
            if not set(names) & set(chosen):
                continue
            for filesystem in FILESYSTEMS[first:] + FILESYSTEMS[:first]:
                subprocess.check_call(["blkdiscard", "--force", "--quiet", DEVICE])
                mkfs = MKE2FS if filesystem == "ext4" else MKUDFFS
                subprocess.check_output([*mkfs, DEVICE])
                for name in names:
                    print(json.dumps(measure(name, filesystem)), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
