# SPDX-License-Identifier: GPL-2.0
"""Trouble that users have had in reading UDF."""

import errno
import os

from craft.fields import Extent, short_ad, u16, u32
from craft.nodes import directory, file
from craft.volume import Volume
from harness.checks import equal
from harness.programs import run
from harness.runner import cases, test
from harness.samples import BLOCK_SIZES, DAMAGE, small_tree
from harness.syscalls import as_user, label
from harness.trees import read


@test
def windows_10_on_4_kib_sectors(t):
    disk = t.mkudffs("-b 4096", 4096)
    image = disk.image
    descriptors = image.read(36864, 2048) + image.read(40960, 2048)
    image.write(34816, descriptors + bytes(4096))
    disk.sector_size = 4096
    equal(os.listdir(t.mount(disk)), [])


def video_disc(t):
    source = t.directory()
    for index in range(60):
        (source / f"chapter-{index:02}.vob").write_text(f"chapter-{index:02}.vob")
    return t.disk(lambda path: run("genisoimage", "-quiet", "-udf", "-o", path, source))


def listing(path):
    """The names that a program sees before the end or an error."""
    names = set()
    try:
        for entry in os.scandir(path):
            assert entry.name not in names, f"{entry.name} is listed twice"
            names.add(entry.name)
    except OSError as error:
        assert error.errno in DAMAGE, error
    return names


def intact_entries_work(t, disk, intact):
    mount = t.mount(disk)
    for _ in range(100):
        equal(intact - listing(mount), set(), "names not listed")
    for name in intact:
        equal(read(mount / name), name.encode())
    assert len(t.driver_log()) <= 40, f"{len(t.driver_log())} log lines for 100 listings"


@test
def video_disc_with_a_wrong_crc_length(t):
    t.beyond_udf()
    disk = video_disc(t)
    _, *entries = disk.image.entry().identifiers()
    entries.pop(10).patch(10, u16(8))
    intact_entries_work(t, disk, {entry.name for entry in entries})


@test
def video_disc_with_a_short_directory_extent(t):
    t.beyond_udf()
    disk = video_disc(t)
    root = disk.image.entry()
    (extent,) = root.runs()
    end = disk.image.offset_of(extent.block + 1)
    intact = {e.name for e in root.identifiers()[1:] if e.offset + len(e.data) <= end}
    root.patch(root.body_offset, short_ad(2048, extent.block, Extent.RECORDED))
    assert 30 < len(intact) < 60
    intact_entries_work(t, disk, intact)


@cases(BLOCK_SIZES)
def block_size_need_not_be_guessed(t, block_size):
    equal(os.statvfs(t.mount(t.mkudffs(f"-b {block_size}"))).f_bsize, block_size)


@test
def hard_disk_image_burned_to_a_disc(t):
    disk = t.mkudffs("-b 512")
    disk.sector_size = 2048
    said = t.refused(disk, "ro", errno.EINVAL)
    assert not t.udfrs or ("512" in said and "2048" in said), said


@test
def cd_burned_twice(t):
    volume = Volume(small_tree(b"first burn"), vat=True, label="old label")
    volume.record(small_tree(b"second burn"), "new label")
    disk = t.craft(volume, anchors=[512])
    t.shows_tree(disk)
    if t.udfrs:
        equal(label(t.mount(disk)), "new label")


@test
def mkudffs_cd_burned_twice(t):
    t.beyond_udf()
    disk = t.mkudffs("-b 2048 -m cdr -r 2.01 --label=old --minblocks=600")
    image = disk.image
    old = image.entry_at(image.last_sector - image.start)
    image.descriptor(256).copy_to(512)
    image.erase(256)
    image.write(old.offset + 2048, old.data)
    new = image.entry_at(image.last_sector - image.start)
    new.patch(12, u32(image.last_sector - image.start))
    new.patch(new.body_offset + 5, b"new")
    equal(label(t.mount(disk)), "new")


@test
def accents_emoji_and_lone_surrogates(t):
    names = ("é", "\U0001f427", "x\ud83d", "x\udc27")
    disk = t.craft(directory({name: file(ascii(name).encode()) for name in names}))
    tree = t.snapshot(disk)
    equal(t.snapshot(disk), tree, "the second mount")
    shown = {facts["content"]: name for name, facts in tree.items() if name != "."}
    equal(set(shown), {ascii(name).encode() for name in names})
    equal([shown[ascii(name).encode()] for name in names[:2]], ["./é", "./\U0001f427"])


@test
def stick_of_another_user(t):
    disk = t.mkudffs("-b 512 --uid=1005 --mode=0700")
    with t.mount(disk, "rw", "udf") as mount, as_user(1005):
        (mount / "letter").write_bytes(b"private")
        os.chmod(mount / "letter", 0o600)
    mount = t.mount(disk, "ro,uid=1004")
    with as_user(1004):
        equal(os.listdir(mount), ["letter"])
        equal(read(mount / "letter"), b"private")
