# SPDX-License-Identifier: GPL-2.0
"""Block devices over image files."""

import fcntl
import itertools
import os
import struct

from craft.image import Image

from .programs import load_module, run
from .syscalls import opened

LOOP_CLR_FD, LOOP_CONFIGURE, LOOP_CTL_GET_FREE = 0x4C01, 0x4C0A, 0x4C82


class Disk:
    """An image file, which gets a loop device when one is first needed."""

    def __init__(self, path, block_size=None):
        self.path = path
        self.block_size = block_size
        self.sector_size = 512
        self.read_only = False
        # Set by a test that leaves the volume unsound on purpose, to waive the final check.
        self.damaged = False
        # While only mkudffs and udfrs have written, the final check allows no warning either.
        self.strict = False
        self.written = False
        self.loop = None

    @property
    def image(self):
        return Image(self.path, self.block_size)

    @property
    def disk(self):
        return self

    @property
    def node(self):
        if not self.loop:
            load_module("loop")
            with opened("/dev/loop-control", os.O_RDWR) as control:
                loop = f"/dev/loop{fcntl.ioctl(control, LOOP_CTL_GET_FREE)}"
            access = os.O_RDONLY if self.read_only else os.O_RDWR
            with opened(self.path, access) as backing, opened(loop, access) as fd:
                config = struct.pack("II", backing, self.sector_size).ljust(304, b"\0")
                fcntl.ioctl(fd, LOOP_CONFIGURE, config)
            self.loop = loop
            self.baseline = self.statistics()
        return self.loop

    def statistics(self):
        with open(f"/sys/block/{os.path.basename(self.loop)}/stat") as counters:
            return list(map(int, counters.read().split()))

    def sectors_changed(self):
        """The 512-byte sectors written or discarded since the device was attached."""
        now = self.statistics()
        return sum(now[field] - self.baseline[field] for field in (6, 13))

    def detach(self):
        if self.loop:
            with opened(self.loop) as fd:
                fcntl.ioctl(fd, LOOP_CLR_FD)
            self.loop = None


class Mapped:
    """A device-mapper device over a disk, whose table can change under a mount."""

    numbers = itertools.count()

    def __init__(self, disk, table=None):
        load_module("dm-mod")
        self.disk = disk
        self.name = f"udfrs-test-{os.getpid()}-{next(self.numbers)}"
        self.sectors = os.path.getsize(disk.path) // 512
        self.dmsetup("create", input=table or self.table())
        self.node = next(
            f"/dev/{name}"
            for name in os.listdir(f"/sys/block/{os.path.basename(disk.node)}/holders")
        )

    def dmsetup(self, command, *arguments, **options):
        return run("dmsetup", "--noudevsync", command, self.name, *arguments, **options)

    def table(self, bad=(), target="error"):
        """Passes everything through but the `bad` (offset, length) byte ranges."""
        lines, position = [], 0
        for offset, length in [*sorted(bad), (self.sectors * 512, 0)]:
            first, count = offset // 512, length // 512
            if first > position:
                lines.append(f"{position} {first - position} linear {self.disk.node} {position}")
            if count:
                lines.append(f"{first} {count} {target.format(self.disk.node, first)}")
            position = first + count
        return "\n".join(lines)

    def switch(self, table):
        """Changes the table without the freeze that would write everything out first."""
        self.dmsetup("load", input=table)
        self.dmsetup("resume", "--nolockfs")

    def fail_reads(self, sectors):
        size = self.disk.image.block_size
        self.switch(self.table([(sector * size, size) for sector in sectors]))

    def fail_writes(self):
        load_module("dm-flakey")
        everything = [(0, self.sectors * 512)]
        self.switch(self.table(everything, "flakey {} {} 0 1 1 error_writes"))

    def vanish(self):
        self.switch(self.table([(0, self.sectors * 512)]))

    def heal(self):
        self.switch(self.table())

    def remove(self):
        if self.node:
            self.dmsetup("remove", "--retry")
            self.node = None
