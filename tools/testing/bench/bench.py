# SPDX-License-Identifier: GPL-2.0
"""Measures udfrs beside udf and ext4 in one boot, and fsck.udfrs at scale: "make bench"."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import fsck_scale
import report
from workloads import WORKLOADS, Sample

BENCH_DIR = Path(__file__).resolve().parent
CHECKOUT = BENCH_DIR.parents[2]
DISK_BYTES = 1 << 30
SECONDS_PER_RUN = 1800
ON_RECORDER = ("packets", "recording")


def measure(scratch: Path, names: list[str], runs: int) -> list[Sample]:
    disk = scratch / "disk.img"
    disk.touch()
    os.truncate(disk, DISK_BYTES)
    machine = ["--cpus", "1", "--disk", str(disk), "--timeout", str(runs * SECONDS_PER_RUN)]
    guest = ["python3", str(BENCH_DIR / "measure.py"), str(runs), *names]
    command = [str(CHECKOUT / "tools/testing/vm/run"), *machine, "--", *guest]
    samples = []
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        for line in process.stdout or ():
            sample = Sample(*json.loads(line))
            print(f"{sample.workload} {sample.filesystem} {sample.seconds:.2f} s", file=sys.stderr)
            samples.append(sample)
    if process.returncode:
        sys.exit("a workload failed")
    return samples


def count_on_recorder(name: str) -> None:
    machine = [str(CHECKOUT / "tools/testing/vm/run"), "--timeout", str(SECONDS_PER_RUN)]
    sys.stdout.flush()
    if subprocess.call([*machine, "--", "python3", str(BENCH_DIR / f"{name}.py")]):
        sys.exit("a workload failed on the recorder")


def main() -> None:
    known = [*WORKLOADS, *ON_RECORDER, "fsck"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("names", nargs="*", default=known, metavar="WORKLOAD")
    options = parser.parse_args()
    if not set(options.names) <= set(known):
        parser.error(f"the workloads are: {' '.join(known)}")
    if options.runs < 1:
        parser.error("there must be at least one run")
    names = [name for name in WORKLOADS if name in options.names]
    with tempfile.TemporaryDirectory(prefix="bench-", dir=CHECKOUT / "build") as scratch:
        if names:
            report.show(measure(Path(scratch), names, options.runs), names, options.runs)
        for name in ON_RECORDER:
            if name in options.names:
                count_on_recorder(name)
        if "fsck" in options.names:
            fsck_scale.show(CHECKOUT, Path(scratch), options.runs)


if __name__ == "__main__":
    main()
