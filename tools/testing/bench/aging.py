# SPDX-License-Identifier: GPL-2.0
"""Ages volumes in the guest, and sees what their free space is still good for."""

import errno
import itertools
import os
import random
from pathlib import Path

from guest import MKE2FS, MOUNT, format_with, mounted, timed_syncfs
from layout import extents
from report import heading, verdict

CHANGES = 100_000
DIRECTORIES = 50
FREE = 0.1
MOST_LEFT = 0.02
VOLUMES = {
    "ext4": ("ext4", [*MKE2FS, "-m0", "-b4096", "-i8192"]),
    "plain": ("udfrs", ["mkfs.udfrs", "-qf", "-b2048"]),
    "metadata": ("udfrs", ["mkfs.udfrs", "-qf", "-b2048", "-r2.50"]),
}


def free_share() -> float:
    usage = os.statvfs(MOUNT)
    return usage.f_bfree / usage.f_blocks


def age() -> None:
    """Sizes are from 1 to 128 KiB, and each order of size is as likely as any other."""
    rng, data = random.Random(0), memoryview(bytes(128 << 10))
    for index in range(DIRECTORIES):
        (MOUNT / str(index)).mkdir()
    names: list[str] = []
    changes = 0
    for index in itertools.count():
        if free_share() > FREE:
            names.append(f"{MOUNT}/{rng.randrange(DIRECTORIES)}/{index}")
            file = os.open(names[-1], os.O_WRONLY | os.O_CREAT)
            os.write(file, data[: int(2 ** rng.uniform(10, 17))])
            os.close(file)
            changes += changes != 0
        else:
            chosen = rng.randrange(len(names))
            names[chosen], names[-1] = names[-1], names[chosen]
            os.unlink(names.pop())
            changes += 1
        # Otherwise many a file would be gone before it had a place.
        if index % 200 == 0:
            timed_syncfs()
        if changes == CHANGES:
            break
    timed_syncfs()


def extents_of_a_large_file() -> int:
    usage, path = os.statvfs(MOUNT), MOUNT / "large"
    path.write_bytes(bytes(usage.f_bfree * usage.f_bsize // 2))
    timed_syncfs()
    count = extents(path)
    path.unlink()
    return count


def free_after_small_files() -> float:
    try:
        for index in itertools.count():
            Path(f"{MOUNT}/{index % DIRECTORIES}/small-{index}").write_bytes(bytes(3000))
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    timed_syncfs()
    return free_share()


def main() -> None:
    heading(
        f"After {CHANGES:,} creates and deletes with {FREE:.0%} free: the extents of a file in half"
        "\nof that room, and what is free when no more files of 3 KB fit"
    )
    most = 0
    for name, (filesystem, mkfs) in VOLUMES.items():
        format_with(*mkfs)
        with mounted(filesystem):
            age()
            count, left = extents_of_a_large_file(), free_after_small_files()
        if filesystem == "ext4":
            most, note = count, ""
        else:
            note = verdict(f"{most} extents", count <= most)
            note += "; " + verdict(f"under {MOST_LEFT:.0%}", left < MOST_LEFT)
        print(f"{name:<9} {count:>5} {left:7.2%}  {note}".rstrip(), flush=True)


if __name__ == "__main__":
    main()
