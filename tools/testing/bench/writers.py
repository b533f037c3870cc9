# SPDX-License-Identifier: GPL-2.0
"""Usage: writers.py RUNS

Measures, in the guest, what two writers in different directories gain from a second processor.
"""

import sys
from collections import defaultdict
from pathlib import Path
from statistics import median

from guest import drop_caches, format_for, in_turn, mounted, new_directories, run
from report import heading, timing, verdict

FILESYSTEMS = ("ext4", "udfrs")
SIZES = {"write-large": 256, "write-tree": 8000, "create": 16_000}
LEAST_SHARE = 0.9


def main(runs: int) -> None:
    heading("Two writers on one processor and on two, and the gain")
    for name, size in SIZES.items():
        times: dict[tuple[str, int], list[float]] = defaultdict(list)
        for number in range(runs):
            for processors in (1, 2):
                Path("/sys/devices/system/cpu/cpu1/online").write_text(str(processors - 1))
                for filesystem in in_turn(FILESYSTEMS, number):
                    format_for(filesystem)
                    drop_caches()
                    with mounted(filesystem):
                        times[filesystem, processors].append(run(name, size, new_directories(2)))
        gains = {}
        for filesystem in FILESYSTEMS:
            one, two = times[filesystem, 1], times[filesystem, 2]
            gains[filesystem] = median(one) / median(two)
            print(f"{name:<12} {filesystem:<6} {timing(one)} {timing(two)} {gains[filesystem]:.2f}")
        share = gains["udfrs"] / gains["ext4"]
        print(
            f"{name:<12} {share:.2f} of ext4's gain,",
            verdict(f"at least {LEAST_SHARE}", share >= LEAST_SHARE),
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]))
