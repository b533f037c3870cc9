# SPDX-License-Identifier: GPL-2.0
"""Records a tree of nodes as file entries, directories and extents."""

import collections
import dataclasses
import stat

from . import fields
from .fields import UNSET, Address, Extent, Flag, Form, Tag, blocks_for, u16, u32, u64
from .nodes import Hole, Unrecorded, directory, file

JUNK = b"\xee"
FILE_TYPES = {
    stat.S_IFDIR: 4,
    stat.S_IFREG: 5,
    stat.S_IFBLK: 6,
    stat.S_IFCHR: 7,
    stat.S_IFIFO: 9,
    stat.S_IFSOCK: 10,
    stat.S_IFLNK: 12,
}
ATTRIBUTE_FILE = 8
STREAM_DIRECTORY = 13
SYSTEM_FLAG, STREAM_FLAG = 1 << 10, 1 << 13

Run = collections.namedtuple("Run", "kind length address")


@dataclasses.dataclass
class Placement:
    """Where a node went, for tests that damage it or check its mapping."""

    entry: Address
    unique_id: int
    runs: list = dataclasses.field(default_factory=list)
    continuations: list = dataclasses.field(default_factory=list)
    recorded: bool = False


class Recorder:
    """Records one state of a tree on a `Volume`."""

    def __init__(self, volume, root):
        self.volume = volume
        self.block_size = volume.block_size
        self.places = {}
        self.next_id = 16
        self.names = collections.Counter(node for _, node in root.walk())
        self.files = sum(count for node, count in self.names.items() if not node.is_directory)
        self.directories = sum(node.is_directory for node in self.names)
        self.place(root, 0)
        self.record(root, root)

    def new_id(self):
        self.next_id += 1
        return self.next_id - 1

    def place(self, node, unique_id):
        blocks = 1 if node.history is None else 2
        space = self.volume.second if "entry" in node.read_only else self.volume.descriptors
        self.places[node] = Placement(space.allocate(blocks), unique_id)
        return self.places[node]

    def identifier(self, name, node, flags, unique_id):
        name = fields.encode_name(name)
        blocks = 1 if node.history is None else 2
        icb = fields.long_ad(blocks * self.block_size, self.places[node].entry, unique_id=unique_id)
        if node.is_directory:
            flags |= Flag.DIRECTORY
        data = bytes(16) + u16(1) + bytes([flags, len(name)]) + icb + u16(0) + name
        return bytearray(data + bytes(-len(data) % 4))

    def identifiers(self, node, parent):
        place = self.places[node]
        entries = [self.identifier(b"", parent, Flag.PARENT, self.places[parent].unique_id)]
        for name, child in node.children.items():
            is_stream = node.file_type == STREAM_DIRECTORY
            unique_id = place.unique_id if is_stream else self.new_id()
            if child not in self.places:
                self.place(child, unique_id)
            entries.append(self.identifier(name, child, child.flags, unique_id))
        return entries

    def seal_identifiers(self, entries, blocks):
        data = bytearray()
        for entry in entries:
            data += self.volume.seal(entry, Tag.IDENTIFIER, blocks[len(data) // self.block_size])
        return data

    def attribute_space(self, ecma, implementation, location):
        if not ecma + implementation:
            return b""
        header = bytearray(16) + u32(24 + len(ecma) if implementation else UNSET, UNSET)
        return self.volume.seal(header, Tag.ATTRIBUTE_HEADER, location) + ecma + implementation

    def allocate(self, space, length, scattered, kind=Extent.RECORDED):
        step = self.block_size if scattered else (1 << 30) - self.block_size
        runs = []
        for offset in range(0, length, step):
            part = min(step, length - offset)
            if kind == Extent.HOLE:
                address = Address(0, space.reference)
            else:
                address = space.allocate(blocks_for(part, self.block_size), gap=scattered)
            runs.append(Run(kind, part, address))
        return runs

    def fill(self, runs, data):
        offset = 0
        for run in runs:
            # Junk follows the end, where a careless reader would show it.
            part = bytes(data[offset : offset + run.length])
            self.volume.put(run.address, part + JUNK * (-len(part) % self.block_size))
            offset += run.length

    def record_pieces(self, node):
        space = self.volume.second if "data" in node.read_only else self.volume.physical
        runs = []
        tail = [Unrecorded(node.tail * self.block_size)] if node.tail else []
        for piece in [*node.pieces, *tail]:
            if isinstance(piece, Unrecorded):
                added = self.allocate(space, piece.length, node.scattered, Extent.ALLOCATED)
                self.fill(added, JUNK * piece.length)
            elif isinstance(piece, Hole):
                added = self.allocate(space, piece.length, False, Extent.HOLE)
            else:
                added = self.allocate(space, len(piece), node.scattered)
                self.fill(added, piece)
            runs += added
        return runs

    def record_directory(self, node, entries):
        space = self.volume.physical if self.volume.vat else self.volume.descriptors
        runs = self.allocate(space, sum(map(len, entries)), node.scattered)
        blocks = [
            run.address.block + index
            for run in runs
            for index in range(blocks_for(run.length, self.block_size))
        ]
        self.fill(runs, self.seal_identifiers(entries, blocks))
        return runs

    def describe(self, node, form, room):
        """Returns the entry's allocation descriptors, and records those that overflow it."""

        def encode(kind, length, address):
            if form == Form.SHORT:
                return fields.short_ad(length, address.block, kind)
            return fields.long_ad(length, address, kind)

        place = self.places[node]
        size = 8 if form == Form.SHORT else 16
        pending = [encode(*run) for run in place.runs]
        lists = []
        while len(pending) > (fit := min(room // size, node.per_block or room)):
            address = self.volume.descriptors.allocate(1)
            place.continuations.append(address)
            link = encode(Extent.CONTINUATION, self.block_size, address)
            lists.append(b"".join(pending[: fit - 1]) + link)
            pending = pending[fit - 1 :]
            room = self.block_size - 24
        lists.append(b"".join(pending))
        for address, body in zip(place.continuations, lists[1:], strict=False):
            data = bytearray(16) + u32(0, len(body)) + body
            self.volume.put(address, self.volume.seal(data, Tag.ALLOCATION_EXTENT, address.block))
        return lists[0]

    def record_history(self, node):
        """Records the outdated entries, each with an indirect entry that leads to the next."""
        place = self.places[node]
        address = place.entry
        for old in node.history:
            old.history = ()
            self.names[old] = self.names[node]
            self.places[old] = Placement(address, place.unique_id)
            self.record(old, None)
            following = self.volume.descriptors.allocate(2)
            link = fields.long_ad(2 * self.block_size, following)
            self.put_second_slot(address, Tag.INDIRECT_ENTRY, 3, link)
            address = following
        self.put_second_slot(address, Tag.TERMINAL_ENTRY, 11)
        return address

    def put_second_slot(self, address, tag, file_type, body=b""):
        address = address._replace(block=address.block + 1)
        data = bytearray(16) + icb_tag(file_type, 0, chained=True) + body
        self.volume.put(address, self.volume.seal(data, tag, address.block))

    def record_companion(self, companion, owner, present):
        """Records a stream directory or an attribute file, and returns the pointer to it."""
        if not present:
            return bytes(16)
        place = self.place(companion, self.places[owner].unique_id)
        self.names[companion] = int(companion.is_directory)
        self.names.update(companion.children.values())
        if companion.file_type == ATTRIBUTE_FILE:
            attributes = owner.ecma_attribute_file, owner.attribute_file
            companion.pieces = (self.attribute_space(*attributes, place.entry.block),)
        self.record(companion, owner)
        return fields.long_ad(self.block_size, place.entry)

    def record_system_streams(self, streams):
        """Records the system stream directory, which is its own parent, and returns the pointer."""
        top = directory(streams, file_type=STREAM_DIRECTORY)
        place = self.place(top, 0)
        self.names.update([top, *streams.values()])
        self.record(top, top)
        return fields.long_ad(self.block_size, place.entry)

    def record(self, node, parent):
        volume, place = self.volume, self.places[node]
        if place.recorded:
            return
        place.recorded = True
        address = place.entry if node.history is None else self.record_history(node)
        extended = volume.revision >= 0x200 if node.extended is None else node.extended
        ecma = node.ecma_attributes + (
            fields.device_attribute(*node.device) if node.device else b""
        )
        attributes = self.attribute_space(ecma, node.implementation_attributes, address.block)
        room = self.block_size - (216 if extended else 176) - len(attributes)

        entries = self.identifiers(node, parent) if node.is_directory else None
        size = sum(map(len, entries)) if entries else node.size
        form = node.form
        if form is None:
            form = Form.EMBEDDED if size <= room else volume.form_for(node)
        if form == Form.EMBEDDED:
            body = self.seal_identifiers(entries, [address.block]) if entries else node.content
        else:
            place.runs = (
                self.record_directory(node, entries) if entries else self.record_pieces(node)
            )
            body = self.describe(node, form, room)

        for child in node.children.values():
            self.record(child, node)
        streams = directory(node.streams, file_type=STREAM_DIRECTORY)
        external = file(file_type=ATTRIBUTE_FILE)
        is_stream = parent not in (None, node) and parent.file_type == STREAM_DIRECTORY
        subdirectories = sum(child.is_directory for child in node.children.values())
        entry = file_entry(
            node,
            extended=extended,
            flags=form | node.icb_flags | (STREAM_FLAG if is_stream else 0),
            links=self.names[node] + subdirectories + bool(node.streams),
            size=size,
            blocks=sum(
                blocks_for(run.length, self.block_size)
                for run in place.runs
                if run.kind == Extent.RECORDED
            ),
            unique_id=place.unique_id,
            attributes=attributes,
            body=body,
            streams=self.record_companion(streams, node, node.streams),
            external=self.record_companion(
                external, node, node.ecma_attribute_file + node.attribute_file
            ),
        )
        volume.put_entry(address, entry, extended)


def icb_tag(file_type, flags, chained=False):
    strategy = u16(4096, 1, 2) if chained else u16(4, 0, 1)
    return u32(0) + strategy + bytes([0, file_type]) + bytes(6) + u16(flags)


def file_entry(
    node,
    *,
    extended,
    flags,
    size,
    blocks,
    body,
    links=0,
    unique_id=0,
    attributes=b"",
    streams=bytes(16),
    external=bytes(16),
):
    """Returns an unsealed file entry or extended file entry."""
    file_type = FILE_TYPES[stat.S_IFMT(node.mode)] if node.file_type is None else node.file_type
    for bit, flag in (stat.S_ISUID, 0x40), (stat.S_ISGID, 0x80), (stat.S_ISVTX, 0x100):
        flags |= flag if node.mode & bit else 0
    times = {name: fields.timestamp(time, node.zone) for name, time in node.times.items()}
    data = bytearray(16) + icb_tag(file_type, flags, node.history is not None)
    data += u32(node.uid, node.gid, fields.permissions(node.mode)) + u16(links) + bytes(6)
    if extended:
        data += u64(size, size + sum(stream.size for stream in node.streams.values()), blocks)
        data += times["atime"] + times["mtime"] + times["btime"] + times["ctime"]
        data += u32(1, 0) + external + streams
    else:
        data += u64(size, blocks) + times["atime"] + times["mtime"] + times["ctime"]
        data += u32(1) + external
    data += fields.IMPLEMENTATION + u64(unique_id) + u32(len(attributes), len(body))
    return data + attributes + body
