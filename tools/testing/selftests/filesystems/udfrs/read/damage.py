# SPDX-License-Identifier: GPL-2.0
"""A damaged file or directory gives an error for itself alone, and no chain runs for ever."""

import contextlib
import errno
import os
import random
import stat

from craft.fields import Extent, Form, long_ad, short_ad, u16, u32, u64
from craft.nodes import directory, expected, file, special, symlink
from harness import settings
from harness.checks import equal, eventually, fails
from harness.mounts import Refused
from harness.runner import cases, test
from harness.samples import DAMAGE, LAYOUTS, small_tree, varied_tree
from harness.syscalls import opened
from harness.trees import noise, read, same_tree, snapshot


def in_entry(offset, data):
    return lambda entry, _: entry.patch(offset, data)


def in_body(data):
    return lambda entry, _: entry.patch(entry.body_offset, data)


def chain_loop(hops, keep_extents):
    """Makes a list continue into an earlier one, with or without an extent on the way."""

    def damage(entry, place):
        first, last = place.continuations[0], place.continuations[hops - 1]
        link = short_ad(2048, first.block, Extent.CONTINUATION)
        block = entry.image.descriptor(entry.image.start + last.block)
        block.patch(32 if keep_extents else 24, link)
        entry.patch(56, u64(1 << 40))

    return damage


def indirect_loop(entry, place):
    image = entry.image
    second = image.start + image.descriptor(entry.sector + 1).number(40)
    image.descriptor(second + 1).patch(36, long_ad(4096, place.entry))


def in_first_continuation(offset, data):
    def damage(entry, place):
        entry.image.descriptor(entry.image.start + place.continuations[0].block).patch(offset, data)

    return damage


def plain():
    return file(noise(9000))


def chained():
    return file(noise(8 * 2048), scattered=True, per_block=2)


def crowded():
    return directory({f"{index}{'n' * 200}": file() for index in range(20)})


VICTIMS = {
    "zeroed-entry": (plain, lambda entry, _: entry.image.erase(entry.sector)),
    "bad-crc": (plain, lambda entry, _: entry.break_crc()),
    "bad-checksum": (plain, lambda e, _: e.patch(4, bytes([e.data[4] ^ 1]), reseal=False)),
    "wrong-location": (plain, in_entry(12, u32(999))),
    "wrong-tag": (plain, in_entry(0, u16(256))),
    "unknown-strategy": (plain, in_entry(20, u16(7))),
    "unknown-file-type": (plain, in_entry(27, b"\x63")),
    "unknown-descriptor-form": (plain, in_entry(34, u16(5))),
    "attributes-too-long": (plain, in_entry(208, u32(0xFFFFFFF0))),
    "descriptors-too-long": (plain, in_entry(212, u32(4000))),
    "negative-size": (plain, in_entry(56, u64(2**64 - 1))),
    "embedded-size-too-large": (lambda: file(b"abc"), in_entry(56, u64(5000))),
    "extent-outside-the-partition": (plain, in_body(short_ad(9000, 1030))),
    "extent-wraps-round": (plain, in_body(short_ad(9000, 0xFFFFFFFE))),
    "unknown-partition": (
        lambda: file(noise(9000), form=Form.LONG),
        lambda entry, _: entry.patch(entry.body_offset + 8, u16(9)),
    ),
    "continuation-too-long": (chained, in_first_continuation(20, u32(0xFFFFFFF8))),
    "continuation-to-itself": (chained, chain_loop(1, keep_extents=False)),
    "continuation-loop": (chained, chain_loop(3, keep_extents=True)),
    "indirect-loop": (lambda: file(b"new", history=(file(), file())), indirect_loop),
    "device-without-numbers": (lambda: special(stat.S_IFCHR), in_entry(0, b"")),
    "symlink-component-too-long": (lambda: symlink("name"), in_body(b"\x05\xf0")),
    "directory-of-junk": (crowded, lambda e, _: e.image.write(e.spans()[0][0], b"\xee" * 6144)),
    "directory-outside-the-partition": (crowded, in_body(short_ad(4920, 5000))),
}
# The page cache turns every failure to read data into EIO.
OTHER_ERRNOS = {
    **dict.fromkeys(("extent-", "continuation-", "unknown-partition", "device-"), errno.EIO),
    "unknown-strategy": errno.EOPNOTSUPP,
}
# udf shows zeros or other data for these, or reads on without end.
UNNOTICED_BY_UDF = ("extent-", "unknown-partition", "continuation-loop", "negative-size")


def use(path):
    if stat.S_ISREG(os.lstat(path).st_mode):
        with opened(path) as fd:
            os.pread(fd, 100_000, 0)
            os.pread(fd, 100, 1 << 39)
    else:
        snapshot(path.parent)


@cases(list(VICTIMS))
def costs_one_file(t, name):
    if name.startswith(UNNOTICED_BY_UDF):
        t.beyond_udf()
    make, damage = VICTIMS[name]
    victim = make()
    root = directory({"before": small_tree(), "victim": victim, "after": small_tree()})
    disk = t.craft(root)
    damage(disk.image.entry("victim"), disk.volume.place(victim))
    mount = t.mount(disk)
    code = next((code for start, code in OTHER_ERRNOS.items() if name.startswith(start)), None)
    with fails(code) if code and t.udfrs else fails(*DAMAGE):
        use(mount / "victim")
    equal(os.listdir(mount), ["before", "victim", "after"])
    for sibling in "before", "after":
        same_tree(snapshot(mount / sibling), expected(root[sibling]))


@test
def the_log_names_the_block(t):
    t.beyond_udf()
    disk = t.craft(directory({"pad": file(noise(77 * 2048)), "dir": directory({"file": plain()})}))
    entry = disk.image.entry("dir/file")
    entry.break_crc()
    mount = t.mount(disk)

    def logged():
        with fails(*DAMAGE):
            os.stat(mount / "dir/file")
        numbers = (str(entry.sector), str(entry.sector - disk.volume.start))
        return any(number in line for line in t.driver_log() for number in numbers)

    # Earlier tests may have used up the rate limit.
    eventually(logged, "a line with the block's number")


@test
def link_count_0_is_stale(t):
    disk = t.craft(small_tree())
    disk.image.entry("file").patch(48, u16(0))
    with fails(errno.ESTALE):
        os.stat(t.mount(disk) / "file")


@test
def directory_inside_itself(t):
    disk = t.craft(directory({"a": directory({"b": directory({"c": directory()})})}))
    image = disk.image
    image.entry("a/b").identifier("c").patch(24, u32(image.entry().identifier("a").block))
    image.entry("a/b").patch(0, b"")
    mount = t.mount(disk)
    with fails(errno.ELOOP):
        os.stat(mount / "a/b/c")
    equal(os.listdir(mount / "a/b"), ["c"])


@test
def unreadable_data(t):
    root = directory({"bad": file(noise(40_000)), "good": file(noise(40_000, 1))})
    device = t.mapped(t.craft(root))
    volume = device.disk.volume
    device.fail_reads([volume.sector(volume.place(root["bad"]).runs[0].address) + 9])
    mount = t.mount(device)
    with fails(errno.EIO):
        read(mount / "bad")
    equal(read(mount / "good"), noise(40_000, 1))
    device.heal()
    equal(read(mount / "bad"), noise(40_000), "after the error has gone")


def explore(path, depth=0):
    with contextlib.suppress(OSError):
        mode = os.lstat(path).st_mode
        if stat.S_ISLNK(mode):
            os.readlink(path)
        elif stat.S_ISREG(mode):
            with opened(path) as fd:
                os.read(fd, 200_000)
        elif stat.S_ISDIR(mode) and depth < 4:
            for name in os.listdir(path):
                explore(f"{path}/{name}", depth + 1)


@cases(["plain", "vat-2.01", "metadata-sparable"])
def random_resealed_changes(t, layout):
    """Any errno will do, but the kernel must neither warn, hang nor write."""
    t.beyond_udf()
    disk = t.craft(varied_tree(), **LAYOUTS[layout])
    image, chance = disk.image, random.Random(settings.seed)
    original = disk.path.read_bytes()
    tagged = [
        n for n in range(len(original) // 2048) if original.startswith(b"\x03\0", n * 2048 + 2)
    ]
    for _ in range(settings.scale(10, 300)):
        victims = chance.sample(tagged, 6)
        for sector in victims:
            for _ in range(4):
                value = chance.choice((0, 1, 0x7FFFFFFF, 0xFFFFFFFF, chance.randrange(1200)))
                image.descriptor(sector).patch(chance.randrange(16, 280, 4), u32(value))
        with contextlib.suppress(Refused), t.mount(disk) as mount:
            explore(mount)
        for sector in victims:
            image.write(sector * 2048, original[sector * 2048 : (sector + 1) * 2048])
    t.shows_tree(disk)
