# SPDX-License-Identifier: GPL-2.0
"""What the benchmark's parts share in the guest: formatting, mounting and timing."""

import contextlib
import ctypes
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from workloads import WORKLOADS, Sample

TESTING = Path(__file__).resolve().parents[1]
# The emulated recorder is driven through the kselftests' harness.
sys.path.append(str(TESTING / "selftests/filesystems/udfrs"))

DEVICE = "/dev/vda"
MOUNT = Path("/mnt")
PROGRAM = TESTING.parents[1] / "build/cargo/release/udfrs-workload"

MKUDFFS = ["mkudffs", "--media-type=hd", "--udfrev=2.01", "--blocksize=2048"]
# Left lazy, ext4 would go on formatting in the background of the measurements.
MKE2FS = ["mkfs.ext4", "-qF", "-E", "lazy_itable_init=0,lazy_journal_init=0"]


def in_turn(items: Sequence[str], run: int) -> list[str]:
    """Rotates the order from run to run, so that no place in it is favoured."""
    first = run % len(items)
    return [*items[first:], *items[:first]]


def format_with(*mkfs: str) -> None:
    subprocess.check_call(["blkdiscard", "--force", "--quiet", DEVICE])
    subprocess.check_output([*mkfs, DEVICE])


def format_for(filesystem: str) -> None:
    format_with(*(MKE2FS if filesystem == "ext4" else MKUDFFS))


def drop_caches() -> None:
    Path("/proc/sys/vm/drop_caches").write_text("3")


@contextlib.contextmanager
def mounted(filesystem: str, options: str = "rw", device: str = DEVICE) -> Iterator[None]:
    # Without -w, mount(8) would fall back to read-only.
    access = "-r" if "ro" in options.split(",") else "-w"
    mount = ["mount", "-t", filesystem, access, "-o", f"noatime,{options}"]
    subprocess.check_call([*mount, device, MOUNT])
    yield
    subprocess.check_call(["umount", MOUNT])


@contextlib.contextmanager
def slow_device() -> Iterator[str]:
    """The disk as a stick: 1 ms for a request, few of them at once, and 20 ms for a flush."""
    sectors = Path("/sys/block", Path(DEVICE).name, "size").read_text().strip()
    delays = " ".join(f"{DEVICE} 0 {milliseconds}" for milliseconds in (1, 1, 20))
    table = f"0 {sectors} delay {delays}"
    subprocess.check_call(["dmsetup", "create", "--noudevsync", "slow", "--table", table])
    (mapped,) = Path("/sys/block", Path(DEVICE).name, "holders").iterdir()
    # A stick has no forced unit access, which dm-delay would let through as any other write. The
    # loop device makes a flush of it.
    losetup = ["losetup", "--direct-io", "--find", "--show", f"/dev/{mapped.name}"]
    loop = subprocess.check_output(losetup, text=True).strip()
    Path("/sys/block", Path(loop).name, "queue/nr_requests").write_text("4")
    yield loop
    subprocess.check_call(["losetup", "--detach", loop])


def device_statistics(device: str = DEVICE) -> list[int]:
    return list(map(int, Path("/sys/block", Path(device).name, "stat").read_text().split()))


def device_requests() -> int:
    reads, _, _, _, writes, *_ = device_statistics()
    return reads + writes


def meminfo_kib(*names: str) -> int:
    lines = (line.split() for line in Path("/proc/meminfo").read_text().splitlines())
    return sum(int(line[1]) for line in lines if line[0].rstrip(":") in names)


def kernel_memory_kib() -> int:
    """What a filesystem can hold besides file data."""
    return meminfo_kib("Slab", "Buffers", "VmallocUsed")


def timed_syncfs() -> float:
    syncfs = ctypes.CDLL(None, use_errno=True).syncfs
    descriptor = os.open(MOUNT, os.O_RDONLY)
    start = time.monotonic()
    if syncfs(descriptor):
        raise OSError(ctypes.get_errno(), "syncfs failed")
    seconds = time.monotonic() - start
    os.close(descriptor)
    return seconds


def run(workload: str, size: int | None = None, directories: Sequence[Path] = (MOUNT,)) -> float:
    """Runs it in all `directories` at once. Returns the seconds until it is on the device."""
    command = [str(PROGRAM), workload, str(size or WORKLOADS[workload].size)]
    programs = [subprocess.Popen(command, cwd=cwd, stdout=subprocess.PIPE) for cwd in directories]
    outputs = [program.communicate()[0] for program in programs]
    if any(program.returncode for program in programs):
        sys.exit(f"{workload} failed")
    return max(map(float, outputs)) + timed_syncfs()


def mount_and_run(workload: str, size: int, filesystem: str, options: str, device: str) -> float:
    """Like `run`, with cold caches and with the time of mounting, which reads a disc's tables."""
    drop_caches()
    start = time.monotonic()
    with mounted(filesystem, options, device):
        return time.monotonic() - start + run(workload, size)


def new_directories(count: int) -> list[Path]:
    directories = [MOUNT / str(number) for number in range(count)]
    for directory in directories:
        directory.mkdir()
    return directories


def measure(workload: str, filesystem: str, size: int | None = None, options: str = "rw") -> Sample:
    """Runs it on a fresh mount, with cold caches."""
    drop_caches()
    memory = kernel_memory_kib()
    with mounted(filesystem, options):
        requests = device_requests()
        seconds = run(workload, size)
        requests = device_requests() - requests
        return Sample(workload, filesystem, seconds, requests, kernel_memory_kib() - memory)
