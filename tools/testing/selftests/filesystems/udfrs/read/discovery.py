# SPDX-License-Identifier: GPL-2.0
"""Finding the volume: recognition, anchors, descriptor sequences, sessions, and refusals."""

import errno
import os

from craft.fields import UNSET, Access, Tag, dstring, entity, u16, u32
from craft.nodes import directory, file
from craft.volume import INTEGRITY, MAIN_SEQUENCE, RESERVE_SEQUENCE, Volume
from harness.checks import equal, fails
from harness.runner import cases, test
from harness.samples import BLOCK_SIZES, LAYOUTS, small_tree
from harness.syscalls import UDF_GETVOLIDENT, ioctl
from harness.trees import noise, read

TERMINATOR = 5


@cases({f"{b}-on-{s}": (b, s) for b in BLOCK_SIZES for s in BLOCK_SIZES if s <= b})
def block_size_on_sector_size(t, sizes):
    disk = t.craft(small_tree(), block_size=sizes[0])
    disk.sector_size = sizes[1]
    t.shows_tree(disk)


@cases(["256", "512", "N", "N-256", "N-1", "N-257", "N-2", "N-150", "N-152", "N-408"])
def lone_anchor(t, position):
    volume = Volume(small_tree(), length=2048)
    sector = volume.last_sector + int(position[1:] or 0) if "N" in position else int(position)
    t.shows_tree(t.craft(volume, anchors=[sector]))


@test
def anchor_option(t):
    disk = t.craft(small_tree(), anchors=[300])
    t.refused(disk, "ro", errno.EINVAL)
    t.shows_tree(disk, "ro,anchor=300")


@test
def lastblock_option(t):
    volume = Volume(small_tree())
    disk = t.craft(volume, anchors=[volume.last_sector])
    disk.image.resize(volume.last_sector + 2000)
    t.refused(disk, "ro", errno.EINVAL)
    t.shows_tree(disk, f"ro,lastblock={volume.last_sector}")


@test
def regular_anchor_beats_the_provisional_one(t):
    disk = t.craft(small_tree(), anchors=[256, 512])
    disk.image.descriptor(512).patch(16, u32(2048, 400, 2048, 400))
    t.shows_tree(disk)


@test
def unreadable_first_anchor(t):
    device = t.mapped(t.craft(small_tree()))
    device.fail_reads([256])
    t.shows_tree(device)


@cases({"erased": 0, "primary": 0, "partition": 2, "logical-volume": 3, "unreadable": None})
def reserve_sequence(t, index):
    if index:
        t.beyond_udf()
    device = t.craft(small_tree())
    if index is None:
        device = t.mapped(device)
        device.fail_reads(range(MAIN_SEQUENCE, MAIN_SEQUENCE + 16))
    else:
        device.image.descriptor(MAIN_SEQUENCE + index).break_crc()
    t.shows_tree(device)


def volume_name(mount):
    raw = ioctl(mount, UDF_GETVOLIDENT, size=32)
    return raw.split(b"\0")[0].decode()


@cases({"higher": (9, "second"), "tie": (1, "second"), "lower": (0, "crafted")})
def prevailing_descriptor(t, case):
    number, name = case
    disk = t.craft(small_tree())
    second = disk.image.descriptor(MAIN_SEQUENCE).copy_to(MAIN_SEQUENCE + TERMINATOR)
    second.patch(16, u32(number, 0) + dstring("second", 32))
    equal(volume_name(t.mount(disk)), name)


@test
def prevailing_partition(t):
    disk = t.craft(small_tree())
    outdated = disk.image.volume_descriptor(Tag.PARTITION)
    outdated.copy_to(MAIN_SEQUENCE + TERMINATOR).patch(16, u32(9))
    outdated.patch(188, u32(700))
    t.shows_tree(disk)


def point(image, sector, target):
    pointer = image.descriptor(sector)
    pointer.patch(0, u16(Tag.POINTER))
    pointer.patch(20, u32(4 * 2048, target))


@test
def sequence_continues_through_a_pointer(t):
    disk = t.craft(small_tree())
    image = disk.image
    for index in range(2, 6):
        image.descriptor(MAIN_SEQUENCE + index).copy_to(300 + index - 2)
    point(image, MAIN_SEQUENCE + 2, 300)
    image.erase(MAIN_SEQUENCE + 3, 3)
    image.erase(RESERVE_SEQUENCE, 16)
    t.shows_tree(disk)


@test
def integrity_chain(t):
    disk = t.craft(small_tree())
    first = disk.image.integrity
    first.copy_to(300).patch(80, u32(123))
    first.patch(32, u32(2048, 300))
    equal(t.mount(disk).free, 123, "the last descriptor's free count")


@cases({"longer": 5000, "without-its-end": -400})
def image_length(t, change):
    disk = t.craft(small_tree())
    disk.image.resize(disk.volume.last_sector + change)
    t.shows_tree(disk)


@test
def image_cut_within_a_file(t):
    root = directory({"whole": file(noise(9000)), "cut": file(noise(200_000))})
    disk = t.craft(root)
    disk.image.resize(disk.volume.sector(disk.volume.place(root["cut"]).runs[0].address) + 50)
    mount = t.mount(disk)
    equal(read(mount / "whole"), noise(9000))
    with open(mount / "cut", "rb", buffering=0) as cut:
        equal(cut.read(8192), noise(200_000)[:8192])
        with fails(errno.EIO):
            os.pread(cut.fileno(), 100, 190_000)


@cases(["plain", "vat-2.01"])
def sessions(t, layout):
    first = Volume(small_tree(b"first"), **LAYOUTS[layout])
    second = Volume(small_tree(b"second"), session=first.last_sector + 1001, **LAYOUTS[layout])
    disk = t.craft(first)
    second.write(disk.path)
    t.shows_tree(disk, f"ro,session={second.session}", second.root)
    t.shows_tree(disk, f"ro,session=0,lastblock={first.last_sector}", first.root)


def recognition(*names):
    def write(image):
        area = b"".join((b"\0" + name + b"\x01").ljust(2048, b"\0") for name in names)
        image.write(32768, area.ljust(6 * 2048, b"\0"))

    return write


def in_sequences(tag, offset, data):
    return lambda image: image.patch_sequences(tag, offset, data)


def in_integrity(offset, data):
    return lambda image: image.integrity.patch(image.integrity.use + offset, data)


def unknown_map(image):
    extra = (b"\x02\x40\0\0" + entity("*Unknown Partition") + u16(1, 7)).ljust(64, b"\0")
    image.patch_sequences(Tag.LOGICAL_VOLUME, 446, extra)
    image.patch_sequences(Tag.LOGICAL_VOLUME, 264, u32(70, 2))


def retag(offset, data):
    def patch(image):
        for descriptor in image.entry("file"), image.entry(), image.file_set, image.descriptor(256):
            descriptor.patch(offset, data)

    return patch


TOLERATED = {
    "bridge": recognition(b"CD001", b"BOOT2", b"CDW02", b"BEA01", b"NSR03", b"TEA01"),
    "junk-after-recognition": recognition(b"BEA01", b"NSR02", b"TEA01", b"junk!"),
    "bare-nsr": recognition(b"NSR02"),
    "read-revision-2.60": in_integrity(40, u16(0x260)),
    "no-integrity": lambda image: image.erase(INTEGRITY),
    "bad-integrity": lambda image: image.integrity.break_crc(),
    "integrity-loop": lambda image: image.integrity.patch(32, u32(2048, INTEGRITY)),
    "integrity-partition-count": lambda image: image.integrity.patch(72, u32(0x7FFFFFFF)),
    "foreign-domain": in_sequences(Tag.LOGICAL_VOLUME, 216, entity("*Somebody else")),
    "bad-bitmap": lambda image: image.erase(image.space_set.sector),
    "unknown-map": unknown_map,
    "unknown-access-type": in_sequences(Tag.PARTITION, 184, u32(77)),
    "overlong-label": in_sequences(Tag.PRIMARY, 55, b"\xff"),
    "undecodable-label": in_sequences(Tag.PRIMARY, 24, b"\x33"),
    "no-terminator": lambda image: image.erase(MAIN_SEQUENCE + TERMINATOR),
    "tag-version-2": retag(2, u16(2)),
    "tag-serial-number": retag(6, u16(999)),
    "crc-length-0": retag(10, u16(0)),
}


@cases(TOLERATED)
def tolerated(t, change):
    disk = t.craft(small_tree())
    change(disk.image)
    t.shows_tree(disk)


@test
def unreadable_recognition_sector(t):
    device = t.mapped(t.craft(small_tree(), anchors=[512]))
    device.fail_reads([16])
    t.shows_tree(device)


@test
def novrs_option(t):
    disk = t.craft(small_tree())
    recognition()(disk.image)
    t.refused(disk, "ro", errno.EINVAL)
    t.shows_tree(disk, "ro,novrs")


def erase_anchors(image):
    for sector in 256, image.last_sector - 256, image.last_sector:
        image.erase(sector)


def erase_sequences(image):
    image.erase(MAIN_SEQUENCE, RESERVE_SEQUENCE + 16 - MAIN_SEQUENCE)


def pointer_loop(image):
    for first in MAIN_SEQUENCE, RESERVE_SEQUENCE:
        point(image, first + 1, first)


# The errno with bs=, and without it: udf goes on to larger blocks and reports their failure.
REFUSED = {
    "blank": (lambda image: image.erase(0, image.last_sector + 1), errno.EINVAL, errno.EINVAL),
    "tiny": (lambda image: image.resize(4), errno.EINVAL, errno.EINVAL),
    "iso9660-only": (recognition(b"CD001"), errno.EINVAL, errno.EINVAL),
    "no-anchor": (erase_anchors, errno.EINVAL, errno.EINVAL),
    "no-partition": (in_sequences(Tag.LOGICAL_VOLUME, 264, u32(0, 0)), errno.EINVAL, errno.EINVAL),
    "read-revision-3.00": (in_integrity(40, u16(0x300)), errno.EINVAL, errno.EINVAL),
    "file-set-unset": (
        in_sequences(Tag.LOGICAL_VOLUME, 252, u32(UNSET) + u16(0xFFFF)),
        errno.EINVAL,
        errno.EINVAL,
    ),
    "file-set-is-something-else": (
        lambda image: image.file_set.patch(0, u16(Tag.TERMINATOR)),
        errno.EINVAL,
        errno.EINVAL,
    ),
    "bad-file-set": (lambda image: image.file_set.break_crc(), errno.EIO, errno.EIO),
    "bad-root": (lambda image: image.entry().break_crc(), errno.EIO, errno.EIO),
    "unlinked-root": (lambda image: image.entry().patch(48, u16(0)), errno.ESTALE, errno.ESTALE),
    "no-sequence": (erase_sequences, errno.EIO, errno.EINVAL),
    "pointer-loop": (pointer_loop, errno.EIO, errno.EINVAL),
    "oversized-maps": (in_sequences(Tag.LOGICAL_VOLUME, 264, u32(99999)), errno.EIO, errno.EINVAL),
    "partition-overflows": (
        in_sequences(Tag.PARTITION, 192, u32(UNSET)),
        errno.EUCLEAN,
        errno.EINVAL,
    ),
}


@cases(REFUSED)
def refused(t, case):
    damage, with_size, probing = case
    disk = t.craft(small_tree())
    damage(disk.image)
    t.refused(disk, "ro,bs=2048", with_size)
    t.refused(disk, "ro", probing)
    equal(disk.sectors_changed(), 0, "sectors written")


def protect_file_set(image):
    image.file_set.patch(442, b"\x02")


NOT_WRITABLE = {
    "access-read-only": in_sequences(Tag.PARTITION, 184, u32(Access.READ_ONLY)),
    "access-write-once": in_sequences(Tag.PARTITION, 184, u32(Access.WRITE_ONCE)),
    "access-pseudo-overwrite": in_sequences(Tag.PARTITION, 184, u32(Access.PSEUDO_OVERWRITE)),
    "access-unknown": TOLERATED["unknown-access-type"],
    "foreign-contents": in_sequences(Tag.PARTITION, 24, entity("+FDC01")),
    "no-space-set": in_sequences(Tag.PARTITION, 64, bytes(8)),
    "foreign-domain": TOLERATED["foreign-domain"],
    "dirty-domain": in_sequences(Tag.LOGICAL_VOLUME, 216, b"\x01"),
    "hard-protected": in_sequences(Tag.LOGICAL_VOLUME, 242, b"\x01"),
    "soft-protected": in_sequences(Tag.LOGICAL_VOLUME, 242, b"\x02"),
    "file-set-protected": protect_file_set,
    "no-integrity": TOLERATED["no-integrity"],
    "write-revision-3.00": in_integrity(42, u16(0x300)),
}


def refuses_to_write(t, disk):
    said = t.refused(disk, "rw", errno.EACCES)
    with t.mount(disk) as mount:
        with fails(errno.EACCES):
            mount.remount("rw")
        with fails(errno.EROFS):
            os.mkdir(mount / "new")
        equal(read(mount / "file"), b"hello")
    equal(disk.sectors_changed(), 0, "sectors written")
    return said


@cases(NOT_WRITABLE)
def read_only(t, change):
    if change is NOT_WRITABLE["access-unknown"]:
        t.beyond_udf()
    disk = t.craft(small_tree())
    change(disk.image)
    refuses_to_write(t, disk)


@cases(["vat-1.50", "vat-2.01", "metadata"])
def read_only_partition_kind(t, layout):
    refuses_to_write(t, t.craft(small_tree(), **LAYOUTS[layout]))


@test
def read_only_device(t):
    disk = t.craft(small_tree())
    disk.read_only = True
    with fails(errno.EACCES):
        t.mount(disk, "rw")
    t.shows_tree(disk)


@test
def device_in_use(t):
    disk = t.craft(small_tree())
    with open(os.open(disk.node, os.O_RDONLY | os.O_EXCL)), fails(errno.EBUSY):
        t.mount(disk)
    t.mount(disk)
    with fails(errno.EBUSY):
        t.mount(disk, "rw")
