# SPDX-License-Identifier: GPL-2.0
"""Images that need no kernel to make. `run.py --prepare` makes them outside the slow guest."""

import contextlib
import glob
import os
import pathlib
import shutil
import struct
import tempfile

from . import settings
from .checks import Skip
from .syscalls import opened

CHUNK = 16384
OFFSET = struct.Struct("<Q")


class Fixture:
    """`make(path)` writes the image. With `disc`, it is also offered to a CD drive."""

    registry = []

    def __init__(self, name, make, disc=False):
        self.name, self.make, self.disc = name, make, disc
        self.registry.append(self)

    def stored(self, kind, suffix):
        return settings.fixtures / kind / f"{self.name}.{suffix}"

    @property
    def disc_path(self):
        return self.stored("cdrom", "iso")

    @property
    def marker(self):
        """Goes in a disc's first sector, which UDF leaves to the host."""
        return f"udfrs selftest {self.name}\n".encode()

    def prepare(self, scratch):
        """Stores the size and the non-zero chunks, as holes do not show through a share."""
        path = scratch / self.name
        self.make(path)
        with open(path, "rb") as image, open(self.stored("packed", "bin"), "wb") as packed:
            packed.write(OFFSET.pack(os.path.getsize(path)))
            while chunk := image.read(CHUNK):
                if chunk.count(0) != len(chunk):
                    packed.write(OFFSET.pack(image.tell() - len(chunk)) + chunk.ljust(CHUNK, b"\0"))
        if self.disc:
            shutil.copyfile(path, self.disc_path)
            self.mark()
        path.unlink()

    def mark(self):
        with open(self.disc_path, "r+b") as disc:
            disc.write(self.marker)
            disc.flush()
            os.fsync(disc.fileno())

    def create(self, path):
        if not settings.fixtures or not self.stored("packed", "bin").exists():
            self.make(path)
            return
        packed = memoryview(self.stored("packed", "bin").read_bytes())
        with opened(path, os.O_WRONLY | os.O_CREAT) as fd:
            for at in range(OFFSET.size, len(packed), OFFSET.size + CHUNK):
                os.pwrite(fd, packed[at + OFFSET.size :][:CHUNK], *OFFSET.unpack_from(packed, at))
            os.ftruncate(fd, *OFFSET.unpack_from(packed))

    def drive(self):
        for node in sorted(glob.glob("/dev/sr*")):
            if node not in markers:
                markers[node] = b""
                with contextlib.suppress(OSError), open(node, "rb") as drive:
                    markers[node] = drive.readline(128)
            if markers[node] == self.marker:
                return node
        raise Skip(f"no CD drive holds cdrom/{self.name}.iso of --prepare")

    def burn(self, path):
        """Replaces the disc's contents. The emulated drive reads the file that we share."""
        node = self.drive()
        if not settings.fixtures:
            raise Skip("changing a disc needs --fixtures")
        assert os.path.getsize(path) == os.path.getsize(self.disc_path), "the size is fixed"
        with open(self.disc_path, "r+b") as disc:
            old, new = disc.read(), path.read_bytes()
            for offset in range(0, len(new), CHUNK):
                if not old.startswith(chunk := new[offset : offset + CHUNK], offset):
                    disc.seek(offset)
                    disc.write(chunk)
        self.mark()
        return node


markers = {}


def prepare_all():
    for kind in "packed", "cdrom":
        shutil.rmtree(settings.fixtures / kind, ignore_errors=True)
        (settings.fixtures / kind).mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        for fixture in Fixture.registry:
            try:
                fixture.prepare(pathlib.Path(scratch))
            except Skip as reason:
                print(f"not preparing {fixture.name}: {reason}")
