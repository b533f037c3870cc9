# SPDX-License-Identifier: GPL-2.0
"""Runs the commands of the manual's tasks, with only the devices and /mnt replaced."""

import os
import pathlib
import re
import struct

from harness.checks import Skip, equal
from harness.programs import run
from harness.runner import test
from harness.samples import small_tree
from harness.trees import noise, read

PAGE = pathlib.Path(__file__).parent / "../../../../../../Documentation/filesystems/udfrs/tasks.rst"
PICTURE = noise(100_000)


def follow(t, title, home, drive=None, stick=None, status=(0,)):
    """Runs the commands of a section in the directory `home`."""
    if not PAGE.exists():
        raise Skip("the manual is not installed with the tests")
    section = PAGE.read_text().partition(f"\n{title}\n")[2].partition("\n==")[0]
    commands = re.findall(r"^    (\S.*)", section.replace("\\\n", ""), re.MULTILINE)
    assert commands, f"no commands under {title}"
    target = t.directory()
    names = {"/mnt": target, "/dev/sr0": drive and drive.node, "/dev/sdX": stick and stick.node}
    try:
        for command in commands:
            ours = re.sub("|".join(names), lambda name: str(names[name[0]]), command)
            run("sh", "-c", ours, cwd=home, status=status)
    finally:
        if os.path.ismount(target):
            run("umount", target)


def home_with(t, folder):
    t.beyond_udf()
    home = t.directory()
    (home / folder).mkdir()
    (home / folder / "lost.jpg").write_bytes(PICTURE)
    return home


@test
def read_a_blu_ray(t):
    movie, home = home_with(t, "BDMV"), t.directory()
    run("mkfs.udfrs", "-m", "bd", "--from", movie, home / "disc.iso")
    drive = t.drive(t.disc("bd-r", image=home / "disc.iso", finalise=True), "reader")
    follow(t, "Read a Blu-ray", home, drive=drive)
    equal([read(home / path / "BDMV/lost.jpg") for path in (".", "out")], [PICTURE] * 2)


@test
def share_a_stick(t):
    home, stick = home_with(t, "photos"), t.mkudffs("-b 512", 16384)
    follow(t, "Share a stick with Windows", home, stick=stick)
    equal(read(t.mount(stick, driver="udf") / "photos/lost.jpg"), PICTURE)
    t.fsck(stick)


@test
def archive_then_get_a_deleted_file_back(t):
    home, drive = home_with(t, "photos"), t.drive("bd-r")
    follow(t, "Archive to BD-R", home, drive=drive)
    follow(t, "Check an archive", home, drive=drive)
    with t.mount(drive, "record") as mount:
        os.unlink(mount / "photos/lost.jpg")
    follow(t, "Get a deleted file back", home, drive=drive)
    equal(read(home / "lost.jpg"), PICTURE)


@test
def rescue_a_scratched_disc(t):
    tree, home = home_with(t, "photos"), t.directory()
    worn = noise(60_000, 1)
    (tree / "photos/worn.jpg").write_bytes(worn)
    run("mkfs.udfrs", "-m", "dvd", "--from", tree, home / "original.iso")
    image = read(home / "original.iso")
    # The first entry in the partition is that of the root.
    root = next(at for at in range(288, 400) if image[at * 2048 :][:2] == b"\x05\x01")
    bad = image.index(worn[:64]) // 2048 + 20
    drive = t.drive(t.disc("dvd+r", image=home / "original.iso", finalise=True), "reader")
    for sector in (root, bad):
        drive.scratch(sector, 1)
    follow(t, "Rescue a scratched disc", home, drive=drive, status=(0, 1))
    equal(read(home / "saved/photos/lost.jpg"), PICTURE)
    gap = slice(20 * 2048, 21 * 2048)
    expected = worn[: gap.start] + bytes(2048) + worn[gap.stop :]
    equal(read(home / "saved/photos/worn.jpg.partial"), expected)
    assert f"bytes {gap.start} to {gap.stop - 1}:" in (home / "list.txt").read_text()

    # Given only the domain, ddrescue gets all that the rescue lacks.
    run("ddrescue", "-r1", "-m", "need", "original.iso", "disc.img", "disc.map", cwd=home)
    run("udfrsctl", "rescue", "--mapfile", "disc.map", "disc.img", "saved", cwd=home)
    equal(sorted(os.listdir(home / "saved/photos")), ["lost.jpg", "worn.jpg"])
    equal(read(home / "saved/photos/worn.jpg"), worn)


def video_set(mark, fields):
    """An IFO of two blocks, with big-endian numbers at the offsets of `fields`."""
    info = bytearray(mark.ljust(4096, b"\0"))
    for offset, number in fields.items():
        struct.pack_into(">I", info, offset, number)
    return info


@test
def master_a_video_disc(t):
    home, drive = home_with(t, "blu-ray"), t.drive("dvd+r")
    (home / "blu-ray/BDMV/STREAM").mkdir(parents=True)
    (home / "blu-ray/BDMV/STREAM/00000.m2ts").write_bytes(PICTURE)
    folder, movie = home / "dvd/VIDEO_TS", noise(40 * 2048)
    folder.mkdir(parents=True)
    # One title, in a set at block 32, whose VOB starts 16 blocks into that.
    table = {2048: 1 << 16, 2060: 0x0101, 2064: 32}
    manager = video_set(b"DVDVIDEO-VMG", {0x0C: 17, 0x1C: 1, 0x3C: 1, 0xC4: 1} | table)
    titles = video_set(b"DVDVIDEO-VTS", {0x0C: 57, 0x1C: 1, 0xC4: 16})
    for extension in "IFO", "BUP":
        (folder / f"VIDEO_TS.{extension}").write_bytes(manager)
        (folder / f"VTS_01_0.{extension}").write_bytes(titles)
    (folder / "VTS_01_1.VOB").write_bytes(movie)
    follow(t, "Master a video disc", home, drive=drive)
    drive.reinsert()
    disc = read(drive.node)
    equal(disc.index(movie) - disc.index(manager), 48 * 2048)
    for driver in "udf", "iso9660":
        with t.mount(drive, driver=driver) as mount:
            equal(read(mount / "VIDEO_TS/VTS_01_1.VOB"), movie)
    run("udfrsctl", "verify", "blu-ray.iso", "--against", "blu-ray", cwd=home)


@test
def change_a_bootable_image(t):
    tree, home = home_with(t, "sources"), t.directory()
    loader, system = noise(4096, 1), noise(510, 2) + b"\x55\xaa" + noise(1536, 3)
    (tree / "etfsboot.com").write_bytes(loader)
    (tree / "efisys.bin").write_bytes(system)
    (home / "autounattend.xml").write_text("<unattend/>")
    boot = "-b etfsboot.com -no-emul-boot -eltorito-alt-boot -e efisys.bin -no-emul-boot".split()
    run("genisoimage", "-udf", "-V", "My Setup", *boot, "-o", home / "installer.iso", tree)
    follow(t, "Change a bootable image", home)
    listed = run("xorriso", "-indev", home / "new.iso", "-report_el_torito", "plain")
    assert "'My Setup'" in listed, listed
    found = re.findall(r"boot img : +\d+ +(\w+) .* (\d+) +(\d+)$", listed, re.MULTILINE)
    image = read(home / "new.iso")
    loaded = {kind: image[int(at) * 2048 :][: int(units) * 512] for kind, units, at in found}
    equal(loaded, {"BIOS": loader, "UEFI": system})
    equal(run("udfrsctl", "cat", home / "new.iso", "autounattend.xml"), "<unattend/>")


@test
def repair(t):
    t.beyond_udf()
    home, stick = t.directory(), t.craft(small_tree())
    stick.image.erase(stick.image.entry("dir").sector)
    before = read(stick.path)
    follow(t, "Repair a volume", home, stick=stick, status=(0, 1, 4))
    equal(read(home / "before.img"), before)
    t.fsck(stick)
    found = [path for path in (t.mount(stick) / "lost+found").rglob("*") if path.is_file()]
    equal(list(map(read, found)), [noise(9000)])
