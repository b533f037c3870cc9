# SPDX-License-Identifier: GPL-2.0
"""Measures, in the guest, the memory of each cached file, and how much of it a cgroup pays for."""

import os
import subprocess
from pathlib import Path

from guest import MOUNT, PROGRAM, drop_caches, format_for, kernel_memory_kib, mounted
from report import heading, verdict

FILES = 40_000
MOST = 1.5
CGROUPS = Path("/sys/fs/cgroup")


def measure(workload: str, filesystem: str) -> tuple[float, float]:
    """The bytes for each file: all of them, and those that are charged."""
    group = CGROUPS / f"{workload}-{filesystem}"
    group.mkdir()
    with mounted(filesystem):
        drop_caches()
        before = kernel_memory_kib()
        script = f"echo $$ > {group}/cgroup.procs && {PROGRAM} {workload} {FILES} && sync -f ."
        subprocess.check_output(script, shell=True, cwd=MOUNT)
        held = 1024 * (kernel_memory_kib() - before)
        return held / FILES, int((group / "memory.current").read_text()) / FILES


def main() -> None:
    heading(f"Bytes of memory for each of {FILES:,} files, and those charged to a cgroup")
    if not os.path.ismount(CGROUPS):
        subprocess.check_call(["mount", "-t", "cgroup2", "none", CGROUPS])
    (CGROUPS / "cgroup.subtree_control").write_text("+memory")
    baseline: dict[str, float] = {}
    for filesystem in ("ext4", "udfrs"):
        format_for(filesystem)
        for workload in ("write-empty-tree", "walk-empty-tree"):
            held, charged = measure(workload, filesystem)
            ratio = held / baseline.setdefault(workload, held)
            note = verdict(f"at most {MOST}", ratio <= MOST) if filesystem == "udfrs" else ""
            row = f"{workload:<16} {filesystem:<6} {held:6.0f} {charged:6.0f} {ratio:5.2f}  {note}"
            print(row.rstrip(), flush=True)


if __name__ == "__main__":
    main()
