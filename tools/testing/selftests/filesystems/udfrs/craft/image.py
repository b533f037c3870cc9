# SPDX-License-Identifier: GPL-2.0
"""Parses and patches an image file. Paths resolve on plain partitions only."""

import collections
import os

from . import fields
from .fields import Extent, Flag, Form, Tag, blocks_for, number

Run = collections.namedtuple("Run", "kind length block")


class Descriptor:
    """A tagged structure at a byte offset of the image."""

    def __init__(self, image, offset):
        self.image = image
        self.offset = offset
        self.data = bytearray(image.read(offset, image.block_size))

    @property
    def tag(self):
        return self.number(0, 2)

    @property
    def sector(self):
        return self.offset // self.image.block_size

    def number(self, offset, size=4):
        return number(self.data, offset, size)

    def patch(self, offset, data, reseal=True):
        self.data[offset : offset + len(data)] = data
        if reseal:
            fields.reseal(self.data)
        length = max(fields.TAG_SIZE, offset + len(data))
        self.image.write(self.offset, self.data[:length])

    def break_crc(self):
        self.patch(20, bytes([self.data[20] ^ 0x40]), reseal=False)

    def copy_to(self, sector):
        """Copies a volume-level descriptor, whose tag location is its sector."""
        self.image.write(sector * self.image.block_size, self.data)
        copy = self.image.descriptor(sector)
        copy.patch(12, fields.u32(sector))
        return copy


class Integrity(Descriptor):
    @property
    def is_open(self):
        return self.number(28) == 0

    @property
    def next_id(self):
        return self.number(40, 8)

    @property
    def free(self):
        return self.number(80)

    @property
    def use(self):
        """The offset of the implementation use."""
        return 80 + 8 * self.number(72)

    @property
    def counts(self):
        """Files and directories."""
        return self.number(self.use + 32), self.number(self.use + 36)

    @property
    def revisions(self):
        """Minimum read, minimum write and maximum write."""
        return tuple(self.number(self.use + offset, 2) for offset in (40, 42, 44))

    def mark_open(self):
        self.patch(28, fields.u32(0))


class Identifier(Descriptor):
    """A directory entry. `patch` suits only one that lies within one extent."""

    def __init__(self, image, offset, data):
        self.image, self.offset, self.data = image, offset, bytearray(data)
        self.flags = Flag(data[18])
        self.block = self.number(24)
        self.unique_id = self.number(32)
        start = 38 + self.number(36, 2)
        self.encoded_name = bytes(data[start : start + data[19]])
        self.name = fields.decode_name(self.encoded_name)


class Entry(Descriptor):
    """A file entry or an extended one."""

    def __init__(self, image, offset):
        super().__init__(image, offset)
        assert self.tag in (Tag.FILE_ENTRY, Tag.EXTENDED_FILE_ENTRY), f"tag {self.tag} in an ICB"
        self.extended = self.tag == Tag.EXTENDED_FILE_ENTRY
        self.header = 216 if self.extended else 176
        self.strategy = self.number(20, 2)
        self.flags = self.number(34, 2)
        self.form = self.flags & 7
        self.uid, self.gid, self.permissions = (self.number(at) for at in (36, 40, 44))
        self.links = self.number(48, 2)
        self.size = self.number(56, 8)
        self.mtime_offset = 92 if self.extended else 84
        self.unique_id = self.number(self.header - 16, 8)
        self.body_offset = self.header + self.number(self.header - 8)
        self.attributes = bytes(self.data[self.header : self.body_offset])
        self.body = bytes(self.data[self.body_offset :][: self.number(self.header - 4)])

    def companion(self, offset):
        return self.image.entry_at(self.number(offset + 4)) if self.number(offset) else None

    @property
    def streams(self):
        return self.companion(152) if self.extended else None

    @property
    def attribute_file(self):
        return self.companion(136 if self.extended else 112)

    def runs(self):
        size, body, runs = 8 if self.form == Form.SHORT else 16, self.body, []
        while self.form != Form.EMBEDDED and number(body, 0):
            run = Run(body[3] >> 6, number(body, 0) & 0x3FFFFFFF, number(body, 4))
            if run.kind == Extent.CONTINUATION:
                following = self.image.descriptor(self.image.start + run.block)
                body = following.data[24 : 24 + following.number(20)]
            else:
                runs.append(run)
                body = body[size:]
        return runs

    def spans(self):
        """The data as (offset in the image, or None for zeros; length)."""
        if self.form == Form.EMBEDDED:
            return [(self.offset + self.body_offset, self.size)]
        return [
            (self.image.offset_of(run.block) if run.kind == Extent.RECORDED else None, run.length)
            for run in self.runs()
        ]

    def content(self):
        parts = (self.image.read(at, n) if at else bytes(n) for at, n in self.spans())
        return b"".join(parts)[: self.size]

    def identifiers(self):
        data, position, found = self.content(), 0, []
        base = 0
        for offset, span in self.spans():
            while position < min(base + span, len(data)):
                length = (
                    blocks_for(38 + data[position + 19] + number(data, position + 36, 2), 4) * 4
                )
                raw = data[position : position + length]
                found.append(Identifier(self.image, offset + position - base, raw))
                position += length
            base += span
        return found

    def identifier(self, name):
        return next(
            found
            for found in self.identifiers()
            if not found.flags & Flag.DELETED
            and (found.flags & Flag.PARENT if name == ".." else found.name == name)
        )

    def child(self, name):
        return self.image.entry_at(self.identifier(name).block)


class Image:
    def __init__(self, path, block_size=None):
        self.path = path
        self.block_size = block_size or next(
            size
            for size in (512, 1024, 2048, 4096)
            if (tag := self.read(256 * size, 16))[:2] == b"\x02\0" and number(tag, 12) == 256
        )

    def read(self, offset, length):
        with open(self.path, "rb", buffering=0) as image:
            return os.pread(image.fileno(), length, offset)

    def write(self, offset, data):
        with open(self.path, "r+b", buffering=0) as image:
            os.pwrite(image.fileno(), data, offset)

    def erase(self, sector, count=1):
        self.write(sector * self.block_size, bytes(count * self.block_size))

    @property
    def last_sector(self):
        return os.path.getsize(self.path) // self.block_size - 1

    def resize(self, sectors):
        os.truncate(self.path, sectors * self.block_size)

    def descriptor(self, sector):
        return Descriptor(self, sector * self.block_size)

    def volume_descriptor(self, tag, reserve=False):
        first = self.descriptor(256).number(28 if reserve else 20)
        return next(d for d in map(self.descriptor, range(first, first + 16)) if d.tag == tag)

    def patch_sequences(self, tag, offset, data):
        """Patches a volume descriptor in the main and the reserve sequence."""
        for reserve in False, True:
            self.volume_descriptor(tag, reserve).patch(offset, data)

    @property
    def integrity(self):
        sector = self.volume_descriptor(Tag.LOGICAL_VOLUME).number(436)
        while self.descriptor(sector + 1).tag == Tag.INTEGRITY:
            sector += 1
        return Integrity(self, sector * self.block_size)

    @property
    def start(self):
        """The first sector of the partition."""
        if "_start" not in vars(self):
            self._start = self.volume_descriptor(Tag.PARTITION).number(188)
        return self._start

    def offset_of(self, block):
        return (self.start + block) * self.block_size

    @property
    def file_set(self):
        return self.descriptor(self.start + self.volume_descriptor(Tag.LOGICAL_VOLUME).number(252))

    def entry_at(self, block):
        return Entry(self, self.offset_of(block))

    def entry(self, path="."):
        entry = self.entry_at(self.file_set.number(404))
        for name in path.split("/"):
            entry = entry if name == "." else entry.child(name)
        return entry

    @property
    def space_set(self):
        """The space bitmap or space table."""
        partition = self.volume_descriptor(Tag.PARTITION)
        return self.descriptor(self.start + partition.number(68 if partition.number(64) else 60))

    def free_bits(self):
        """The space bitmap as a number, in which a set bit is a free block."""
        bitmap = self.space_set
        bits = self.read(bitmap.offset + 24, bitmap.number(20))
        return int.from_bytes(bits, "little") & (1 << bitmap.number(16)) - 1

    def set_free(self, block, free):
        offset = self.space_set.offset + 24 + block // 8
        byte = self.read(offset, 1)[0] & ~(1 << block % 8) | free << block % 8
        self.write(offset, bytes([byte]))
