# SPDX-License-Identifier: GPL-2.0
"""Encodings of the small ECMA-167 and UDF field types."""

import binascii
import collections
import datetime
import enum
import struct

UNSET = 0xFFFFFFFF
TAG_SIZE = 16
NO_ZONE = -2047

Address = collections.namedtuple("Address", "block partition")


class Tag(enum.IntEnum):
    SPARING_TABLE = 0
    PRIMARY = 1
    ANCHOR = 2
    POINTER = 3
    IMPLEMENTATION_USE = 4
    PARTITION = 5
    LOGICAL_VOLUME = 6
    UNALLOCATED_SPACE = 7
    TERMINATOR = 8
    INTEGRITY = 9
    FILE_SET = 256
    IDENTIFIER = 257
    ALLOCATION_EXTENT = 258
    INDIRECT_ENTRY = 259
    TERMINAL_ENTRY = 260
    FILE_ENTRY = 261
    ATTRIBUTE_HEADER = 262
    SPACE_TABLE = 263
    SPACE_BITMAP = 264
    EXTENDED_FILE_ENTRY = 266


class Extent(enum.IntEnum):
    RECORDED = 0
    ALLOCATED = 1
    HOLE = 2
    CONTINUATION = 3


class Form(enum.IntEnum):
    """How a file entry describes its data."""

    SHORT = 0
    LONG = 1
    EMBEDDED = 3


class Access(enum.IntEnum):
    PSEUDO_OVERWRITE = 0
    READ_ONLY = 1
    WRITE_ONCE = 2
    REWRITABLE = 3
    OVERWRITABLE = 4


class Flag(enum.IntFlag):
    """The characteristics of a directory entry."""

    HIDDEN = 1
    DIRECTORY = 2
    DELETED = 4
    PARENT = 8
    METADATA = 16


def u16(*values):
    return struct.pack(f"<{len(values)}H", *values)


def u32(*values):
    return struct.pack(f"<{len(values)}I", *values)


def u64(*values):
    return struct.pack(f"<{len(values)}Q", *values)


def number(data, offset, size=4):
    return int.from_bytes(data[offset : offset + size], "little")


def blocks_for(length, block_size):
    return -(-length // block_size)


def crc(data):
    return binascii.crc_hqx(data, 0)


def lay_out(size, parts):
    """Returns `size` zero bytes overlaid with the {offset: bytes} of `parts`."""
    data = bytearray(size)
    for offset, part in parts.items():
        data[offset : offset + len(part)] = part
    return data


def reseal(data):
    """Recomputes a descriptor's CRC, over the length that its tag gives, and the checksum."""
    data[8:10] = u16(crc(data[TAG_SIZE : TAG_SIZE + number(data, 10, 2)]))
    data[4] = (sum(data[:4]) + sum(data[5:TAG_SIZE])) & 0xFF
    return data


def seal(data, tag, location, version, crc_length=None):
    if crc_length is None:
        crc_length = len(data) - TAG_SIZE
    data[:TAG_SIZE] = u16(tag, version, 0, 1, 0, crc_length) + u32(location)
    return reseal(data)


def encode_name(name):
    """Compresses a string. Bytes are taken as already encoded."""
    if isinstance(name, bytes):
        return name
    if max(name) <= "\xff":
        return b"\x08" + name.encode("latin-1")
    return b"\x10" + name.encode("utf-16-be", "surrogatepass")


def decode_name(data):
    return data[1:].decode("latin-1" if data[:1] in b"\x08\xfe" else "utf-16-be", "surrogatepass")


def dstring(text, size):
    encoded = encode_name(text)
    return encoded.ljust(size - 1, b"\0") + bytes([len(encoded)])


CHARSPEC = b"\0OSTA Compressed Unicode".ljust(64, b"\0")


def entity(identifier, suffix=b""):
    return b"\0" + identifier.encode().ljust(23, b"\0") + suffix.ljust(8, b"\0")


IMPLEMENTATION = entity("*selftest crafter")


def timestamp(nanoseconds, zone=0, kind=1):
    """Records an instant as the local time of a zone `zone` minutes east of UTC."""
    shift = 0 if zone == NO_ZONE else zone
    local = datetime.datetime(1970, 1, 1) + datetime.timedelta(
        microseconds=nanoseconds // 1000, minutes=shift
    )
    fraction = local.microsecond
    return u16(kind << 12 | zone & 0xFFF, local.year) + bytes(
        [*local.timetuple()[1:6], fraction // 10000, fraction // 100 % 100, fraction % 100]
    )


def short_ad(length, block, kind=Extent.RECORDED):
    return u32(kind << 30 | length, block)


def long_ad(length, address, kind=Extent.RECORDED, unique_id=0):
    return short_ad(length, address.block, kind) + u16(address.partition, 0) + u32(unique_id)


def permissions(mode):
    """Spreads the rwx groups of a POSIX mode over UDF's five-bit groups."""
    return mode & 0o7 | (mode & 0o70) << 2 | (mode & 0o700) << 4


def path_components(target):
    def component(kind, name=b""):
        return bytes([kind, len(name), 0, 0]) + name

    body = component(2) if target.startswith("/") else b""
    for part in filter(None, target.split("/")):
        special = {"..": 3, ".": 4}.get(part)
        body += component(special) if special else component(5, encode_name(part))
    return body


def attribute(kind, body):
    return u32(kind, 1, 12 + len(body)) + body


def device_attribute(major, minor):
    return attribute(12, u32(len(IMPLEMENTATION), major, minor) + IMPLEMENTATION)


def creation_time_attribute(nanoseconds):
    return attribute(5, u32(12, 1) + timestamp(nanoseconds))


def implementation_attribute(identifier, payload):
    """`payload` is 2 bytes short of a multiple of 4, since a checksum precedes it."""
    length = 2 + len(payload)
    header = u32(2048, 1, 48 + length, length) + entity(identifier)
    return header + u16(sum(header)) + payload
