# SPDX-License-Identifier: GPL-2.0
"""Runs the parts of the benchmark, each in a guest that suits it: "make bench"."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import fsck_scale
from workloads import WORKLOADS

BENCH_DIR = Path(__file__).resolve().parent
CHECKOUT = BENCH_DIR.parents[2]
SECONDS_PER_RUN = 1800
LEGEND = """\
Medians of {runs}, with ± half the range. The guest is emulated, so seconds mean nothing alone:
read the ratios, each of which is taken within one boot."""


class Guest(NamedTuple):
    disk_gib: int = 1
    cpus: int = 1
    memory_mib: int = 2048


# Each is a script of that name.
PARTS = {
    "slow": Guest(cpus=2),
    "latency": Guest(cpus=2),
    "fuse": Guest(cpus=2),
    "footprint": Guest(disk_gib=2),
    "aging": Guest(),
    "optical": Guest(cpus=2),
    "growth": Guest(),
    "mounting": Guest(disk_gib=2048),
    "writers": Guest(cpus=2),
    "layout": Guest(disk_gib=4),
    "memory": Guest(disk_gib=4, memory_mib=256),
    "packets": Guest(cpus=2),
    "recording": Guest(cpus=2),
}


def run_in(guest: Guest, scratch: Path, script: str, runs: int, *arguments: str) -> None:
    disk = scratch / "disk.img"
    disk.write_bytes(b"")
    os.truncate(disk, guest.disk_gib << 30)
    machine = [str(CHECKOUT / "tools/testing/vm/run"), "--disk", str(disk)]
    machine += ["--cpus", str(guest.cpus), "--memory", str(guest.memory_mib)]
    machine += ["--timeout", str(runs * SECONDS_PER_RUN)]
    command = ["python3", str(BENCH_DIR / f"{script}.py"), str(runs), *arguments]
    if subprocess.call([*machine, "--", *command]):
        sys.exit(f"{script}: a workload failed")


def main() -> None:
    known = [*WORKLOADS, *PARTS, "fsck", "mastering", "rescuing"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("names", nargs="*", default=known, metavar="WORKLOAD")
    options = parser.parse_args()
    if not set(options.names) <= set(known):
        parser.error(f"the workloads are: {' '.join(known)}")
    if options.runs < 1:
        parser.error("there must be at least one run")
    print(LEGEND.format(runs=options.runs), flush=True)
    with tempfile.TemporaryDirectory(prefix="bench-", dir=CHECKOUT / "build") as scratch:
        if names := [name for name in WORKLOADS if name in options.names]:
            run_in(Guest(), Path(scratch), "speed", options.runs, *names)
        for name, guest in PARTS.items():
            if name in options.names:
                run_in(guest, Path(scratch), name, options.runs)
        if "fsck" in options.names:
            fsck_scale.show(CHECKOUT, Path(scratch), options.runs)
        if "mastering" in options.names:
            script = ["python3", str(BENCH_DIR / "mastering.py"), str(options.runs)]
            subprocess.check_call([CHECKOUT / "tools/testing/vm/toolchain", *script], cwd=scratch)
        if "rescuing" in options.names:
            script = ["python3", str(BENCH_DIR / "rescuing.py"), str(options.runs)]
            subprocess.check_call([CHECKOUT / "tools/testing/vm/toolchain", *script], cwd=scratch)


if __name__ == "__main__":
    main()
