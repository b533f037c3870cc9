# SPDX-License-Identifier: GPL-2.0
"""Usage: layout.py RUNS

Counts, in the guest, the extents of large files that are written at once.
"""

import subprocess
import sys
from pathlib import Path

from guest import format_for, mounted, new_directories, run
from report import heading, verdict

FILES, MIB, MOST_EXTENTS = 4, 256, 8


def extents(file: Path) -> int:
    return int(subprocess.check_output(["filefrag", file]).split()[1])


def main(runs: int) -> None:
    heading(f"The most extents in any of {FILES} files of {MIB} MiB, written at once")
    for filesystem in ("ext4", "udfrs"):
        most = 0
        for _ in range(runs):
            format_for(filesystem)
            with mounted(filesystem):
                directories = new_directories(FILES)
                run("write-large", MIB, directories)
                most = max(most, *(extents(directory / "large") for directory in directories))
        note = verdict(f"at most {MOST_EXTENTS}", most <= MOST_EXTENTS)
        print(f"{filesystem:<6} {most:>3}  {note if filesystem == 'udfrs' else ''}".rstrip())


if __name__ == "__main__":
    main(int(sys.argv[1]))
