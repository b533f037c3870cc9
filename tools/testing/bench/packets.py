# SPDX-License-Identifier: GPL-2.0
"""Counts what the workloads cost a CD-RW in the emulated recorder. It runs in the guest."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from guest import MOUNT, mounted, run, timed_syncfs
from harness.recorder import Disc, Drive
from report import heading, verdict
from workloads import WORKLOADS

SECTORS, PACKET = 160_000, 32
LARGE_FILE_SECTORS = (WORKLOADS["write-large"].size << 20) // 2048
MOST_GROWTH, MOST_WRITES = 1.02, 1.5


def count(drive: Drive, scratch: Path, workload: str) -> tuple[Any, Any]:
    """Returns the drive's counters for a first small change, and then for the workload."""
    image = scratch / f"{workload}.img"
    subprocess.check_output(["mkudffs", "--new-file", "-m", "cdrw", image, str(SECTORS)])
    disc = Disc(scratch / workload).create("cd-rw", SECTORS, formatted=True, image=image)
    drive.insert(disc)
    # Verification reads every packet, which would hide the reads that are of interest.
    with mounted("udfrs", "noverify", drive.node):
        drive.reset_counters()
        (MOUNT / "first").touch()
        timed_syncfs()
        first = drive.counters
        drive.reset_counters()
        run(workload)
    counters = drive.counters
    if refused := drive.refused():
        sys.exit(f"the drive refused: {refused}")
    drive.remove().path.unlink()
    return first, counters


def main() -> None:
    drive = Drive("writer")
    with tempfile.TemporaryDirectory() as scratch:
        first, large = count(drive, Path(scratch), "write-large")
        _, tree = count(drive, Path(scratch), "write-tree")
    growth = large.sectors_written / LARGE_FILE_SECTORS
    writes = sum(tree.packet_writes.values()) / len(tree.packet_writes)
    rows = [
        ("first change", f"{first.sectors_read / PACKET:.1f} packets read", ""),
        (
            "write-large",
            f"{large.sectors_read / PACKET:.1f} packets read",
            verdict("none", large.sectors_read == 0),
        ),
        (
            "write-large",
            f"{growth:.3f} times its size written",
            verdict(f"at most {MOST_GROWTH}", growth <= MOST_GROWTH),
        ),
        (
            "write-tree",
            f"{writes:.2f} writes to each of {len(tree.packet_writes)} packets",
            verdict(f"at most {MOST_WRITES}", writes <= MOST_WRITES),
        ),
    ]
    heading("On a CD-RW in the emulated recorder, with noverify")
    for row in rows:
        print("{:<14} {:<40} {}".format(*row).rstrip())


if __name__ == "__main__":
    main()
