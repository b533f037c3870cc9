# SPDX-License-Identifier: GPL-2.0
"""Writes, walks and removes a tree of a million files, in a small guest."""

import subprocess
import time

from guest import DEVICE, MOUNT, format_for, measure, meminfo_kib, mounted
from report import heading

FILES = 1_000_000


def check() -> None:
    subprocess.check_output(["fsck.udfrs", "-n", "-f", DEVICE])


def main() -> None:
    heading(f"A tree of {FILES:,} files, with {meminfo_kib('MemTotal') >> 10} MiB to use")
    format_for("udfrs")
    for name in ("write-empty-tree", "walk-empty-tree"):
        sample = measure(name, "udfrs", FILES)
        print(f"{name:<16} {sample.seconds:6.1f} s, {sample.held_kib >> 10} MiB held", flush=True)
    check()
    start = time.monotonic()
    with mounted("udfrs"):
        subprocess.check_call(["rm", "-r", MOUNT / "tree"])
    print(f"{'rm -r':<16} {time.monotonic() - start:6.1f} s")
    check()


if __name__ == "__main__":
    main()
