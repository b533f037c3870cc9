# SPDX-License-Identifier: GPL-2.0
"""Records a device's writes with dm-log-writes, and reads the log back."""

import collections
import os
import struct

from .programs import load_module

MAGIC = 0x6A736677736872
FLUSH, FUA, DISCARD, MARK = 1, 2, 4, 8
LOG_SIZE = 256 << 20

# Writes between two flushes, of which a power cut may keep any, and the marks made until then.
Epoch = collections.namedtuple("Epoch", "writes marks")


class WriteLog:
    def __init__(self, t, disk):
        load_module("dm-log-writes")
        self.log = t.disk(lambda path: path.touch())
        os.truncate(self.log.path, LOG_SIZE)
        sectors = os.path.getsize(disk.path) // 512
        self.device = t.mapped(disk, f"0 {sectors} log-writes {disk.node} {self.log.node}")

    def mark(self):
        self.device.dmsetup("message", 0, "mark", "step")

    def entries(self):
        """Ends the recording, and yields (flags, offset, data)."""
        self.device.remove()
        with open(self.log.path, "rb") as log:
            magic, _, count, sector_size = struct.unpack("<QQQI", log.read(28))
            assert magic == MAGIC, "the log has no superblock"
            log.seek(sector_size)
            for _ in range(count):
                header = log.read(sector_size)
                sector, sectors, flags = struct.unpack_from("<QQQ", header)
                length = sectors * sector_size
                if not flags & MARK or header.startswith(b"step", 32):
                    yield (
                        flags,
                        sector * sector_size,
                        (bytes if flags & DISCARD else log.read)(length),
                    )

    def epochs(self):
        """The log lists a write only just before the flush that made it durable."""
        epochs, writes, marks = [], [], 0
        for flags, offset, data in self.entries():
            marks += bool(flags & MARK)
            if flags & FLUSH and writes:
                epochs.append(Epoch(writes, marks))
                writes = []
            if data and flags & FUA:
                epochs.append(Epoch([(offset, data)], marks))
            elif data:
                writes.append((offset, data))
        return [*epochs, Epoch(writes, marks)]
