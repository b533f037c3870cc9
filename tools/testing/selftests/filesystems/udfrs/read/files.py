# SPDX-License-Identifier: GPL-2.0
"""File entries, extents, times and names."""

import errno
import os
import stat

from craft import fields
from craft.fields import NO_ZONE, UNSET, Flag, Form, timestamp, u16
from craft.nodes import TIME, Hole, directory, file, special, symlink
from harness.checks import equal, fails
from harness.runner import cases, test
from harness.syscalls import birth_time, opened, read_direct
from harness.trees import noise, read

GIB = 1 << 30


@cases(
    {
        f"{form.name.lower()}-{'extended' if extended else 'plain'}": (form, extended)
        for form in (Form.SHORT, Form.LONG)
        for extended in (False, True)
    }
)
def continuation_chain(t, case):
    form, extended = case
    settings = {"form": form, "extended": extended, "scattered": True}
    crowd = {f"{index:03}{'n' * 100}": file() for index in range(30)}
    root = directory(
        {
            "full-blocks": file(noise(200 * 512 - 9), **settings),
            "one-each": file(noise(40 * 512), per_block=2, **settings),
            "directory": directory(crowd, per_block=3, **settings),
        }
    )
    t.shows_tree(t.craft(root, block_size=512))


@test
def sizes_around_the_limits(t):
    sizes = (1, 295, 296, 297, 511, 512, 513, 4095, 4096, 4097, 65536, 65537)
    t.shows_tree(t.craft(directory({str(n): file(noise(n)) for n in sizes}), block_size=512))


@test
def holes_and_tails(t):
    root = directory(
        {
            "leading": file(Hole(8192), noise(10)),
            "trailing": file(noise(2048), Hole(9001)),
            "all": file(Hole(100_000)),
            "preallocated": file(noise(4096), tail=5, form=Form.SHORT),
        }
    )
    t.shows_tree(t.craft(root))


@cases([0, 1, 40])
def strategy_4096(t, versions):
    history = tuple(file(noise(3000, version), mode=0o600) for version in range(versions))
    node = file(noise(5000), history=history)
    t.shows_tree(t.craft(directory({"file": node, "dir": directory(history=())})))


@test
def file_past_4_gib(t):
    head, middle, end = noise(4096, 1), noise(8192, 2), noise(777, 3)
    node = file(head, Hole(4 * GIB - 8192), middle, Hole(GIB), end)
    disk = t.craft(directory({"big": node}))
    t.shows_tree(disk)
    path = t.mount(disk) / "big"
    with opened(path) as fd:
        equal(os.pread(fd, 4100, 0), head + bytes(4))
        equal(os.pread(fd, 8200, 4 * GIB - 4100), bytes(4) + middle + bytes(4))
        equal(os.pread(fd, 9999, node.size - 780), bytes(3) + end)
    equal(read_direct(path, 4 * GIB, 4096), middle[4096:])


@cases([0, 249])
def other_file_types_are_regular(t, file_type):
    t.shows_tree(t.craft(directory({"file": file(noise(5000), file_type=file_type)})))


@test
def attributes_and_streams_do_not_show(t):
    node = file(
        b"main data",
        implementation_attributes=fields.implementation_attribute("*Somebody", noise(30)),
        attribute_file=fields.implementation_attribute("*Somebody", noise(62)),
    )
    t.shows_tree(t.craft(directory({"file": node})))
    node = file(b"main data", streams={"fork": file(noise(5000))})
    mount = t.mount(t.craft(directory({"file": node})))
    equal(os.listdir(mount), ["file"])
    equal(read(mount / "file"), b"main data")


@test
def no_recorded_owner(t):
    status = os.stat(t.mount(t.craft(directory(uid=UNSET, gid=UNSET))))
    equal((status.st_uid, status.st_gid), (65534, 65534))


@test
def time_zones(t):
    zones = (0, 60, -300, 345, 840, -720, NO_ZONE)
    t.shows_tree(t.craft(directory({str(zone): file(zone=zone) for zone in zones})))


@test
def distant_times(t):
    seconds = (-2_000_000_000, -1, 0, 951_782_400, 2**31 + 5, 4_107_542_400, 250_000_000_000)
    t.shows_tree(t.craft(directory({str(s): file(time=s * 10**9, zone=90) for s in seconds})))


@test
def odd_timestamps(t):
    noon = 1_600_000_000 * 10**9
    stamps = {
        "zone-of-type-2": (timestamp(noon, 120, kind=2), noon + 7200 * 10**9),
        "fraction-over-99": (timestamp(noon)[:9] + bytes([5, 100, 5]), noon),
        "nonsense": (b"\xff" * 12, None),
        "zeros": (bytes(12), None),
    }
    disk = t.craft(directory({name: file(b"x") for name in stamps}))
    for name, (stamp, _) in stamps.items():
        entry = disk.image.entry(name)
        entry.patch(entry.mtime_offset, stamp)
    mount = t.mount(disk)
    for name, (_, time) in stamps.items():
        equal(read(mount / name), b"x")
        if time:
            equal(os.stat(mount / name).st_mtime_ns, time, name)


@test
def birth_times(t):
    t.beyond_udf()
    born = TIME - 10**15
    root = directory(
        {
            "extended": file(zone=-300),
            "attribute": file(extended=False, ecma_attributes=fields.creation_time_attribute(born)),
            "both": file(ecma_attributes=fields.creation_time_attribute(born)),
            "neither": file(extended=False),
        }
    )
    mount = t.mount(t.craft(root))
    for name, time in {"extended": "btime", "both": "btime", "neither": "mtime"}.items():
        equal(birth_time(mount / name), root[name].times[time], name)
    equal(birth_time(mount / "attribute"), born)


@test
def attributes_in_a_file_of_their_own(t):
    t.beyond_udf()
    born, devices = TIME - 10**15, {name: special(stat.S_IFCHR) for name in ("device", "bare")}
    devices["device"].ecma_attribute_file = fields.device_attribute(1, 3)
    devices["bare"].ecma_attribute_file = fields.creation_time_attribute(born)
    old = file(extended=False, ecma_attribute_file=fields.creation_time_attribute(born))
    mount = t.mount(t.craft(directory(devices | {"old": old})))
    equal(birth_time(mount / "old"), born)
    equal(os.stat(mount / "device").st_rdev, os.makedev(1, 3))
    with fails(errno.EIO):
        os.stat(mount / "bare")


@test
def names(t):
    names = ("é", "ÿ" * 127, "n" * 254, "日" * 84, "\U0001f427.txt", " a b ", "a\\b:c", "A", "a")
    t.shows_tree(t.craft(directory({name: file(name.encode()) for name in (*names, "e\u0301")})))


@test
def narrow_name_in_wide_form(t):
    mount = t.mount(t.craft(directory({b"\x10\0a\0\xe9": file(b"x")})))
    equal(os.listdir(mount), ["aé"])
    equal(read(mount / "aé"), b"x")
    with fails(errno.ENOENT):
        os.stat(mount / "Aé")


def mangled(recorded, stem, extension=""):
    return f"{stem}#{fields.crc(fields.encode_name(recorded)[1:]):04X}{extension}"


@test
def illegal_names_are_translated_as_udf_does(t):
    shown = {
        "a/b.txt": ("a_b", ".txt"),
        "a//\0b": ("a_b",),
        "x/y.toolong": ("x_y.toolong",),
        "lone\udc00.c": ("lone_", ".c"),
        ".": (".",),
        "..": ("..",),
        "日" * 100 + ".txt": ("日" * 81, ".txt"),
    }
    disk = t.craft(directory({name: file(noise(9, ascii(name))) for name in shown}))
    with t.mount(disk) as mount:
        equal(set(os.listdir(mount)), {mangled(name, *parts) for name, parts in shown.items()})
        for name, parts in shown.items():
            equal(read(mount / mangled(name, *parts)), noise(9, ascii(name)))


@test
def legal_names_that_udf_mangles(t):
    t.beyond_udf()
    t.shows_tree(t.craft(directory({"..a": file(b"1"), "日" * 85: file(b"2")})))


@test
def undecodable_name_is_skipped(t):
    root = directory({"before": file(b"1"), b"\x21junk": file(), "after": file(b"2")})
    mount = t.mount(t.craft(root))
    equal(set(os.listdir(mount)), {"before", "after"})
    if t.udfrs:
        equal(read(mount / "after"), b"2")


@test
def hidden_and_deleted_entries(t):
    root = directory(
        {
            "plain": file(),
            "hidden": file(b"h", flags=Flag.HIDDEN),
            "deleted": file(flags=Flag.DELETED),
        }
    )
    disk = t.craft(root)
    for options, names in {
        "ro": {"plain"},
        "ro,unhide": {"plain", "hidden"},
        "ro,undelete": {"plain", "deleted"},
    }.items():
        with t.mount(disk, options) as mount:
            equal(set(os.listdir(mount)), names, options)
            equal(os.path.exists(mount / "hidden"), "hidden" in names, options)


@test
def symlink_components(t):
    name = b"\x05\x02\0\0\x08n"
    root = directory(
        {
            "type-1": symlink("/n", b"\x01\0\0\0" + name),
            "type-2": symlink("/n"),
            "private": symlink("n", b"\x01\x02\0\0\x08p" + name),
            "root": symlink("/"),
            "dots": symlink("./../.."),
            "in-a-block": symlink("/".join(["d" * 200] * 9), form=Form.SHORT),
        }
    )
    t.shows_tree(t.craft(root))


@test
def unchecked_tags_of_directory_entries(t):
    disk = t.craft(directory({name: file(name.encode()) for name in ("crc", "checksum", "place")}))
    root = disk.image.entry()
    root.identifier("crc").patch(8, u16(0x1234), reseal=False)
    root.identifier("checksum").patch(4, b"\x01", reseal=False)
    root.identifier("place").patch(12, u16(999))
    disk.image.entry().patch(0, b"")
    t.shows_tree(disk)


@test
def tag_across_two_blocks(t):
    root = directory({name * 193: file(name.encode()) for name in "abc"}, scattered=True)
    disk = t.craft(root, block_size=512)
    equal(disk.image.entry().identifier("c" * 193).offset % 512, 504, "the place of the tag")
    t.shows_tree(disk)


@test
def unchecked_tag_of_an_allocation_extent(t):
    node = file(noise(6 * 2048), scattered=True, per_block=3)
    disk = t.craft(directory({"file": node}))
    for address in disk.volume.place(node).continuations:
        disk.image.write(disk.volume.sector(address) * 2048, bytes(16))
    t.shows_tree(disk)


@test
def directory_positions(t):
    names = [f"{index:03}{'n' * 200}" for index in range(200)]
    mount = t.mount(t.craft(directory({name: file() for name in names})))
    # The listing takes two calls of getdents, so the second resumes from a position.
    equal(os.listdir(mount), names)
    assert all(entry.inode() == entry.stat().st_ino for entry in os.scandir(mount))
    assert stat.S_ISDIR(os.stat(mount / ".").st_mode)
