# SPDX-License-Identifier: GPL-2.0
"""Builds whole volumes of every partition kind."""

import dataclasses

from . import fields
from .fields import (
    CHARSPEC,
    IMPLEMENTATION,
    UNSET,
    Access,
    Address,
    Form,
    Tag,
    blocks_for,
    dstring,
    entity,
    lay_out,
    u16,
    u32,
    u64,
)
from .files import JUNK, Recorder, file_entry
from .nodes import TIME, file

# Sectors, counted from the start of the session.
MAIN_SEQUENCE = 96
RESERVE_SEQUENCE = 128
INTEGRITY = 160
SPARING_TABLES = (192, 224)
SECOND_START, SECOND_LENGTH = 288, 256
PARTITION_START = 544
SEQUENCE_LENGTH = 16

PACKET = 16
METADATA_UNIT = 32


@dataclasses.dataclass
class Sparing:
    # Packet numbers. Their old places hold junk.
    relocated: tuple = ()
    free_spares: int = 2
    # Indexes of the tables that still predate the relocations.
    stale_tables: tuple = ()


@dataclasses.dataclass
class Metadata:
    duplicate: bool = True


class Space:
    """The blocks of one partition, handed out in ascending order."""

    def __init__(self, reference):
        self.reference = reference
        self.end = 0
        self.used = set()
        self.blocks = {}

    def allocate(self, count, gap=False, align=1):
        start = blocks_for(self.end + gap, align) * align
        self.end = start + count
        self.used.update(range(start, self.end))
        return Address(start, self.reference)


class Volume:
    """A volume in memory. With `vat`, each further `record` appends a generation."""

    def __init__(
        self,
        root,
        *,
        block_size=2048,
        revision=None,
        label="crafted",
        length=1024,
        sparing=None,
        metadata=None,
        vat=False,
        session=0,
        system_streams=None,
        two_partitions=False,
    ):
        self.block_size = block_size
        self.revision = revision or (0x250 if metadata else 0x201)
        self.label = label
        self.length = length
        self.sparing = sparing
        self.metadata = metadata
        self.vat = vat
        self.session = session
        self.start = session + PARTITION_START
        self.access = Access.OVERWRITABLE
        if vat or metadata:
            self.access = Access.WRITE_ONCE if vat else Access.READ_ONLY
        self.system_streams = system_streams
        # A read-only partition, whose map comes first, beside a plain overwritable one.
        self.second = Space(0) if two_partitions else None
        self.physical = Space(int(two_partitions))
        self.descriptors = Space(1) if vat or metadata else self.physical
        self.bitmap = None
        if self.access == Access.OVERWRITABLE:
            self.bitmap = self.physical.allocate(blocks_for(self.bitmap_size, block_size))
        # For the VAT, and for each copy of the metadata file: block to physical block.
        self.translations = []
        self.vat_entries = []
        self.metadata_entries = []
        self.record(root, label)

    @property
    def bitmap_size(self):
        return 24 + blocks_for(self.length, 8)

    @property
    def spare_start(self):
        return self.start + self.length

    @property
    def last_sector(self):
        if self.vat:
            return self.start + self.physical.end - 1
        spares = len(self.sparing.relocated) + self.sparing.free_spares if self.sparing else 0
        return self.spare_start + spares * PACKET + 287

    def seal(self, data, tag, location, crc_length=None):
        return fields.seal(data, tag, location, 3 if self.revision >= 0x200 else 2, crc_length)

    def udf_entity(self, identifier):
        return entity(identifier, u16(self.revision))

    def form_for(self, node):
        in_own_partition = self.descriptors is self.physical or self.metadata and node.is_directory
        return Form.SHORT if in_own_partition and not node.read_only else Form.LONG

    def put(self, address, data):
        space = self.descriptors if address.partition else self.second or self.physical
        for index in range(blocks_for(len(data), self.block_size)):
            offset = index * self.block_size
            space.blocks[address.block + index] = bytes(data[offset : offset + self.block_size])

    def put_entry(self, address, entry, extended):
        tag = Tag.EXTENDED_FILE_ENTRY if extended else Tag.FILE_ENTRY
        self.put(address, self.seal(entry, tag, address.block))

    def append(self, data):
        """Adds blocks after everything recorded so far."""
        address = self.physical.allocate(blocks_for(len(data), self.block_size))
        self.put(address, data)
        return address

    def sectors(self, address):
        """Every sector that holds a block, the main copy first."""
        blocks = [address.block]
        if address.partition and self.translations:
            blocks = [translation[address.block] for translation in self.translations]
        return [self.physical_sector(block) for block in blocks]

    def sector(self, address):
        return self.sectors(address)[0]

    def physical_sector(self, block):
        packet, within = divmod(block, PACKET)
        if self.sparing and packet in self.sparing.relocated:
            # Spares are taken from the far end, so that neighbours do not stay neighbours.
            spare = len(self.sparing.relocated) - 1 - self.sparing.relocated.index(packet)
            return self.spare_start + spare * PACKET + within
        return self.start + block

    def place(self, node):
        return self.recorder.places[node]

    def record(self, root, label):
        if self.vat:
            self.descriptors = Space(1)
        self.root = root
        self.file_set = self.descriptors.allocate(2)
        self.recorder = Recorder(self, root)
        self.record_file_set()
        if self.vat:
            self.record_vat(label)
        elif self.metadata:
            self.record_metadata_files()
        assert self.physical.end <= self.length, "the tree does not fit in the partition"

    def record_file_set(self):
        block = self.file_set.block
        parts = {
            16: fields.timestamp(TIME) + u16(3, 3) + u32(1, 1),
            48: CHARSPEC + dstring(self.label, 128) + CHARSPEC + dstring("set", 32),
            400: fields.long_ad(self.block_size, self.place(self.root).entry),
            416: self.udf_entity("*OSTA UDF Compliant"),
        }
        if self.system_streams:
            parts[464] = self.recorder.record_system_streams(self.system_streams)
        self.put(self.file_set, self.seal(lay_out(512, parts), Tag.FILE_SET, block))
        terminator = self.seal(bytearray(512), Tag.TERMINATOR, block + 1)
        self.put(self.file_set._replace(block=block + 1), terminator)

    def record_system_file(self, address, file_type, size, descriptors, unique_id=0):
        extended = self.revision >= 0x200
        entry = file_entry(
            file(file_type=file_type),
            extended=extended,
            flags=Form.SHORT,
            size=size,
            blocks=blocks_for(size, self.block_size),
            unique_id=unique_id,
            body=descriptors,
        )
        self.put_entry(address, entry, extended)

    def counts_and_revisions(self):
        revisions = u16(min(self.revision, 0x250), self.revision, self.revision)
        return u32(self.recorder.files, self.recorder.directories) + revisions

    def record_vat(self, label):
        virtual = self.descriptors
        moved = {
            block: self.append(virtual.blocks[block]).block for block in reversed(virtual.blocks)
        }
        self.translations = [moved]
        table = u32(*(moved.get(block, UNSET) for block in range(virtual.end)))
        previous = u32(self.vat_entries[-1].block if self.vat_entries else UNSET)
        if self.revision >= 0x200:
            header = u16(152, 0) + dstring(label, 128) + previous + self.counts_and_revisions()
            table, file_type = header + u16(0) + table, 248
        else:
            table, file_type = table + self.udf_entity("*UDF Virtual Alloc Tbl") + previous, 0
        self.vat_table = self.append(table)
        self.vat_entries.append(self.physical.allocate(1))
        extent = fields.short_ad(len(table), self.vat_table.block)
        unique_id = self.recorder.next_id
        self.record_system_file(self.vat_entries[-1], file_type, len(table), extent, unique_id)

    def record_metadata_files(self):
        units = blocks_for(self.descriptors.end, METADATA_UNIT)
        unit_size = METADATA_UNIT * self.block_size
        for file_type in 250, 251:
            self.metadata_entries.append(self.physical.allocate(1, align=METADATA_UNIT))
            if file_type == 250 or self.metadata.duplicate:
                # Units run backwards, so that a reader must follow every extent.
                starts = [
                    self.physical.allocate(METADATA_UNIT, align=METADATA_UNIT).block
                    for _ in range(units)
                ][::-1]
                moved = {
                    block: starts[block // METADATA_UNIT] + block % METADATA_UNIT
                    for block in range(units * METADATA_UNIT)
                }
                self.translations.append(moved)
                for block, data in self.descriptors.blocks.items():
                    self.physical.blocks[moved[block]] = data
            extents = b"".join(fields.short_ad(unit_size, start) for start in starts)
            self.record_system_file(
                self.metadata_entries[-1], file_type, units * unit_size, extents
            )

    def sparing_table(self, index):
        sparing = self.sparing
        count = len(sparing.relocated) + sparing.free_spares
        stale = index in sparing.stale_tables
        entries = [
            (packet * PACKET, self.physical_sector(packet * PACKET))
            for packet in ([] if stale else sorted(sparing.relocated))
        ]
        entries += [(UNSET, self.spare_start + n * PACKET) for n in range(len(entries), count)]
        data = bytearray(16) + self.udf_entity("*UDF Sparing Table") + u16(count, 0)
        data += u32(0 if stale else 1) + b"".join(u32(*entry) for entry in entries)
        return self.seal(data, Tag.SPARING_TABLE, self.session + SPARING_TABLES[index])

    def partition_maps(self):
        def type_2(identifier, body):
            head = b"\x02\x40\0\0" + self.udf_entity(identifier) + u16(1, 0)
            return (head + body).ljust(64, b"\0")

        maps = [b"\x01\x06" + u16(1, 0)]
        if self.second:
            maps.insert(0, b"\x01\x06" + u16(1, 1))
        if self.sparing:
            tables = [self.session + sector for sector in SPARING_TABLES]
            body = u16(PACKET, len(tables)) + u32(len(self.sparing_table(0)), *tables)
            maps = [type_2("*UDF Sparable Partition", body)]
        if self.vat:
            maps.append(type_2("*UDF Virtual Partition", b""))
        if self.metadata:
            body = u32(*(entry.block for entry in self.metadata_entries), UNSET, METADATA_UNIT)
            body += u16(METADATA_UNIT, self.metadata.duplicate)
            maps.append(type_2("*UDF Metadata Partition", body))
        return maps

    def sequence(self):
        """The volume descriptors, as (tag, unsealed bytes)."""
        label = dstring(self.label, 128)
        maps = self.partition_maps()
        primary = {
            24: dstring(self.label, 32) + u16(1, 1, 2, 3) + u32(1, 1),
            72: dstring("5f5e100012345678", 128) + CHARSPEC + CHARSPEC,
            376: fields.timestamp(TIME) + IMPLEMENTATION,
        }
        information = {20: self.udf_entity("*UDF LV Info") + CHARSPEC + label, 352: IMPLEMENTATION}
        partition = {
            20: u16(1, 0) + entity("+NSR03" if self.revision >= 0x200 else "+NSR02"),
            64: fields.short_ad(self.bitmap_size, self.bitmap.block) if self.bitmap else b"",
            184: u32(self.access, self.start, self.length) + IMPLEMENTATION,
        }
        second = {
            20: u16(1, 1) + partition[20][4:],
            184: u32(Access.READ_ONLY, self.session + SECOND_START, SECOND_LENGTH) + IMPLEMENTATION,
        }
        logical = {
            20: CHARSPEC + label + u32(self.block_size) + self.udf_entity("*OSTA UDF Compliant"),
            248: fields.long_ad(self.block_size * (1 if self.vat else 2), self.file_set),
            264: u32(sum(map(len, maps)), len(maps)) + IMPLEMENTATION,
            432: u32(SEQUENCE_LENGTH * self.block_size, self.session + INTEGRITY) + b"".join(maps),
        }
        return [
            (Tag.PRIMARY, lay_out(512, primary)),
            (Tag.IMPLEMENTATION_USE, lay_out(512, information)),
            (Tag.PARTITION, lay_out(512, partition)),
            *([(Tag.PARTITION, lay_out(512, second))] if self.second else []),
            (Tag.LOGICAL_VOLUME, lay_out(440, logical)),
            (Tag.UNALLOCATED_SPACE, bytearray(24)),
            (Tag.TERMINATOR, bytearray(512)),
        ]

    def integrity(self):
        free, sizes = [self.length - len(self.physical.used) if self.bitmap else 0], [self.length]
        if self.vat:
            free, sizes = [UNSET, UNSET], [self.length, UNSET]
        elif self.metadata:
            free, sizes = [0, 0], [self.length, len(self.translations[0])]
        elif self.second:
            free, sizes = [0, *free], [SECOND_LENGTH, *sizes]
        use = IMPLEMENTATION + self.counts_and_revisions()
        data = bytearray(16) + fields.timestamp(TIME) + u32(not self.vat, 0, 0)
        data += u64(self.recorder.next_id, 0, 0, 0) + u32(len(free), len(use), *free, *sizes)
        return data + use

    def record_bitmap(self):
        free = (1 << self.length) - 1 - sum(1 << block for block in self.physical.used)
        bits = free.to_bytes(self.bitmap_size - 24, "little")
        data = bytearray(16) + u32(self.length, len(bits)) + bits
        self.put(self.bitmap, self.seal(data, Tag.SPACE_BITMAP, self.bitmap.block, crc_length=8))

    def anchor(self, sector):
        size = SEQUENCE_LENGTH * self.block_size
        extents = u32(size, self.session + MAIN_SEQUENCE, size, self.session + RESERVE_SEQUENCE)
        return self.seal(lay_out(512, {16: extents}), Tag.ANCHOR, sector)

    def contents(self, anchors):
        """Yields (sector, bytes) for everything recorded."""
        standard = b"NSR03" if self.revision >= 0x200 else b"NSR02"
        recognition = b"".join(
            (b"\0" + name + b"\x01").ljust(max(2048, self.block_size), b"\0")
            for name in (b"BEA01", standard, b"TEA01")
        )
        yield self.session + 32768 // self.block_size, recognition
        for first in MAIN_SEQUENCE, RESERVE_SEQUENCE:
            for index, (tag, data) in enumerate(self.sequence()):
                if tag != Tag.TERMINATOR:
                    data[16:20] = u32(index + 1)
                sector = self.session + first + index
                yield sector, self.seal(data, tag, sector)
        sector = self.session + INTEGRITY
        yield sector, self.seal(self.integrity(), Tag.INTEGRITY, sector)
        yield sector + 1, self.seal(bytearray(512), Tag.TERMINATOR, sector + 1)
        for index, sector in enumerate(SPARING_TABLES if self.sparing else ()):
            yield self.session + sector, self.sparing_table(index)
        for sector in anchors:
            yield sector, self.anchor(sector)
        if self.bitmap:
            self.record_bitmap()
        for block, data in self.second.blocks.items() if self.second else ():
            yield self.session + SECOND_START + block, data
        for block, data in self.physical.blocks.items():
            sector = self.physical_sector(block)
            if sector != self.start + block:
                yield self.start + block, JUNK * self.block_size
            yield sector, data

    def write(self, path, anchors=None):
        """Writes the volume into `path`, keeping any earlier session there."""
        if anchors is None:
            ends = [] if self.vat else [self.last_sector - 256, self.last_sector]
            anchors = [self.session + 256, *ends]
        path.touch()
        with open(path, "r+b") as image:
            image.truncate((self.last_sector + 1) * self.block_size)
            for sector, data in self.contents(anchors):
                image.seek(sector * self.block_size)
                image.write(data)
