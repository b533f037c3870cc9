# SPDX-License-Identifier: GPL-2.0
"""Writes the cpio archive that the kernel unpacks at boot."""

import stat
from pathlib import Path, PurePosixPath


def write(archive: Path, files: dict[str, bytes]) -> None:
    """Store `files`, all executable, and the directories that lead to them."""
    directories = {str(parent) for name in files for parent in PurePosixPath(name).parents}
    entries = [(name, stat.S_IFDIR, b"") for name in sorted(directories - {"."})]
    entries += [(name, stat.S_IFREG, data) for name, data in files.items()]
    entries.append(("TRAILER!!!", 0, b""))
    with archive.open("wb") as out:
        for inode, (name, kind, data) in enumerate(entries, 1):
            path = name.encode() + b"\0"
            fields = (inode, kind | 0o755, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(path), 0)
            header = b"070701" + b"".join(b"%08x" % field for field in fields)
            for part in (header + path, data):
                out.write(part + bytes(-len(part) % 4))
