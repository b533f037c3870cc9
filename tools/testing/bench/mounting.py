# SPDX-License-Identifier: GPL-2.0
"""Counts, in the guest, what mounting a large clean volume reads."""

import subprocess

from guest import DEVICE, device_statistics, drop_caches, mounted
from report import heading, verdict

BLOCK = 2048
GIB = (256, 2048)


def blocks_read(gib: int, revision: str) -> int:
    mkfs = ["mkfs.udfrs", "--force", f"--blocksize={BLOCK}", f"--udfrev={revision}"]
    subprocess.check_output([*mkfs, DEVICE, str((gib << 30) // BLOCK)])
    drop_caches()
    before = device_statistics()[2]
    with mounted("udfrs"):
        return (device_statistics()[2] - before) * 512 // BLOCK


def main() -> None:
    heading(f"Blocks of {BLOCK} bytes that a read-write mount reads")
    for revision in ("2.01", "2.60"):
        smaller, larger = (blocks_read(gib, revision) for gib in GIB)
        print(
            f"UDF {revision}: {smaller:,} of {GIB[0]} GiB, {larger:,} of {GIB[1]} GiB,",
            verdict("no more", larger <= smaller),
        )


if __name__ == "__main__":
    main()
