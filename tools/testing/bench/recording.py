# SPDX-License-Identifier: GPL-2.0
"""Counts what copying files costs a write-once disc in the emulated recorder, in the guest."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from guest import MOUNT, mounted
from harness.recorder import Disc, Drive
from report import heading, verdict

PROFILES = ("cd-r", "dvd-r", "dvd+r", "bd-r")
FILES, FILE_BYTES = 1000, 100 << 10
MOST_GROWTH = 1.05


def count(drive: Drive, disc: Disc, source: Path) -> tuple[int, int]:
    """Returns how far the copy moves the next writable address, and the sectors that it reads."""
    drive.insert(disc)
    subprocess.check_output(["mkfs.udfrs", drive.node])
    with mounted("udfrs", "record", drive.node):
        drive.reset_counters()
        start = drive.status.next_writable
        subprocess.check_call(["cp", "-r", source, MOUNT])
    figures = drive.status.next_writable - start, drive.counters.sectors_read
    if refused := drive.refused():
        sys.exit(f"the drive refused: {refused}")
    drive.remove().path.unlink()
    return figures


def main() -> None:
    drive = Drive("writer")
    heading(f"Copying {FILES:,} files of {FILE_BYTES >> 10} KiB in the emulated recorder")
    with tempfile.TemporaryDirectory() as scratch:
        source, data = Path(scratch, "files"), os.urandom(FILE_BYTES)
        source.mkdir()
        (source / "0").write_bytes(data)
        for number in range(1, FILES):
            # cp makes a file of each link.
            os.link(source / "0", source / str(number))
        for profile in PROFILES:
            moved, read = count(drive, Disc(Path(scratch, profile)).create(profile, None), source)
            growth = moved * 2048 / (FILES * FILE_BYTES)
            print(
                f"{profile:<6} uses {growth:.3f} times their size,",
                verdict(f"at most {MOST_GROWTH}", growth <= MOST_GROWTH) + ";",
                f"{read} sectors read,",
                verdict("none", read == 0),
                flush=True,
            )


if __name__ == "__main__":
    main()
