# SPDX-License-Identifier: GPL-2.0
"""Makes I/O fail. Each injector counts its faults."""

import contextlib
import errno
import random
from collections.abc import Iterator

from . import recorder
from .devices import Mapped

# The tags of volume descriptors and of file structures.
TAGS = (*range(1, 10), *range(256, 267))


class Transfers:
    errors: tuple[int, ...] = (errno.EIO, errno.EROFS)
    # What cannot be read may be what makes it a volume, or a writable one.
    refusals: tuple[int, ...] = (*errors, errno.EINVAL, errno.EACCES, errno.EUCLEAN)


class BadBlocks(Transfers):
    """Blocks of a disk that can be neither read nor written for a while. It counts the whiles."""

    def __init__(self, device: Mapped) -> None:
        self.device, self.count = device, 0
        self.size = device.disk.image.block_size
        # The descriptors that there were at first. A write-once volume keeps getting more.
        self.most = 0

    def used(self) -> dict[int, bytes]:
        """The start of each block, unless that is blank."""
        image, blank = self.device.disk.path.read_bytes(), bytes(16)
        starts = (image[at : at + 16] for at in range(0, len(image), self.size))
        return {block: start for block, start in enumerate(starts) if start != blank}

    @contextlib.contextmanager
    def failing(self, blocks: list[int]) -> Iterator[None]:
        self.device.fail_reads(blocks)
        self.count += bool(blocks)
        try:
            yield
        finally:
            self.device.heal()

    def at_random(self, chance: random.Random) -> contextlib.AbstractContextManager[None]:
        """Among those in use, and those that are likely to be used next."""
        near = {block + ahead for block in self.used() for ahead in range(3)}
        near = {block for block in near if block < self.device.sectors * 512 // self.size}
        return self.failing(chance.sample(sorted(near), len(near) // chance.choice((10, 30))))

    def only(self, nth: int) -> contextlib.AbstractContextManager[None]:
        """One descriptor, counting from 1 at the end, where a write-once volume has its newest."""
        tags = {block: int.from_bytes(start[:2], "little") for block, start in self.used().items()}
        descriptors = [block for block in reversed(tags) if tags[block] in TAGS]
        self.most = self.most or len(descriptors)
        return self.failing(descriptors[: self.most][nth - 1 : nth])


class Commands(Transfers):
    """Reads, writes and flushes that an emulated drive does not carry out."""

    SENSES = {
        recorder.READ: recorder.READ_ERROR,
        recorder.WRITE: recorder.WRITE_ERROR,
        recorder.SYNCHRONIZE_CACHE: recorder.WRITE_ERROR,
    }
    # The kernel passes a drive's medium error on as ENODATA.
    errors = (*Transfers.errors, errno.ENODATA)
    refusals = (*Transfers.refusals, errno.ENOMEDIUM)

    def __init__(self, drive: recorder.Drive) -> None:
        self.drive, self.count = drive, 0

    @contextlib.contextmanager
    def failing(self, opcode: int | None, after: int, times: int) -> Iterator[None]:
        self.drive.reset_counters()
        self.drive.fail(self.SENSES.get(opcode, recorder.READ_ERROR), opcode, times, after)
        try:
            yield
        finally:
            self.drive.heal()
            self.count += self.drive.counters.injected

    def at_random(self, chance: random.Random) -> contextlib.AbstractContextManager[None]:
        opcode = chance.choice(list(self.SENSES))
        return self.failing(opcode, chance.choice((0, 0, 1, 2, 5)), chance.choice((1, 1, 2, 4)))

    def only(self, nth: int) -> contextlib.AbstractContextManager[None]:
        """Fails a few commands of any kind in a row, as a jolt does."""
        return self.failing(None, nth - 1, 3)
