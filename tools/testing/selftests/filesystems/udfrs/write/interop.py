# SPDX-License-Identifier: GPL-2.0
"""What udfrs writes, others read and go on writing; and the reverse."""

import itertools
import os
import shutil

from harness import judges, settings
from harness.checks import equal
from harness.corpus import IMAGES
from harness.programs import run
from harness.runner import cases, test
from harness.samples import BLOCK_SIZES, FORMS
from harness.syscalls import opened
from harness.trees import (
    COPIED,
    EXTRACTED,
    noise,
    populate,
    remove_contents,
    same_tree,
    snapshot,
)

REVISIONS = ("1.02", "1.50", "2.00", "2.01")
if settings.soak:
    FORMATS = itertools.product(BLOCK_SIZES, REVISIONS, FORMS)
else:
    FORMATS = zip(BLOCK_SIZES, ("2.01", "1.50", "1.02", "2.00"), itertools.cycle(FORMS))
FORMATS = {
    f"{size}-{revision}-{form}": (f"-b {size} -r {revision} --ad={FORMS[form][0]}", FORMS[form][1])
    for size, revision, form in FORMATS
}


def edit(root, turn):
    """Changes a populated tree in a different way on each turn."""
    with opened(root / "size-150001", os.O_RDWR) as fd:
        os.pwrite(fd, noise(30_000, turn), 140_000 + turn * 20_000)
    with open(root / "size-300", "ab") as grown:
        grown.write(noise(1500, turn))
    os.truncate(root / "size-4097", 4000 - turn * 1000)
    for name in sorted(os.listdir(root / "crowd"))[turn::5]:
        os.unlink(root / "crowd" / name)
    os.mkdir(root / f"turn-{turn}")
    for index in range(6):
        (root / f"crowd/{turn}-{index}{'m' * index * 30}").write_bytes(noise(index * 700))
    os.rename(root / (f"turn-{turn - 1}" if turn else "nested/deeper"), root / f"turn-{turn}/moved")


@cases(FORMATS)
def taking_turns_with_udf(t, case):
    model, disk = t.directory(), t.mkudffs(case[0])
    populate(model)
    with t.mount(disk, case[1]) as mount:
        populate(mount)
    same_tree(t.snapshot(disk, driver="udf"), snapshot(model, COPIED))
    t.fsck(disk)
    for turn, driver in enumerate(("udf", None, "udf", None)):
        edit(model, turn)
        mount = t.mount(disk, case[1], driver)
        edit(mount, turn)
        same_tree(t.persists(disk, mount), snapshot(model, COPIED), ignore=["mtime"])


@cases(FORMATS)
def udfclient_and_7zip_read_it(t, case):
    # After an append within a block, udf's extent is too short, and udfclient stops at its end.
    t.beyond_udf()
    disk, mount = t.fresh(case[0], mount=case[1])
    populate(mount, posix=False)
    edit(mount, 0)
    wanted = snapshot(mount, EXTRACTED)
    mount.unmount()
    same_tree(judges.read_by_udfclient(t, disk), wanted)
    if disk.image.block_size in (512, 2048):
        same_tree(judges.read_by_7zip(t, disk), wanted)


@test
def taking_turns_with_udfclient(t):
    model, extra = t.directory(), t.directory()
    # udfclient puts entries only in the first thousandth of a volume, so that must stay free.
    disk = t.disk(lambda path: run("newfs_udf", "-b", 2048, "-s", 500_000, "-L", "newfs", path))
    populate(model, posix=False)
    with t.mount(disk, "rw") as mount:
        populate(mount, posix=False)
    t.fsck(disk)
    os.mkdir(extra / "extra")
    (extra / "extra/file").write_bytes(noise(70_000))
    judges.put_by_udfclient(extra, disk.path, 2048)
    shutil.copytree(extra, model, dirs_exist_ok=True)
    with t.mount(disk, "rw") as mount:
        for root in mount, model:
            edit(root, 0)
            os.truncate(root / "extra/file", 30_000)
    same_tree(judges.read_by_udfclient(t, disk), snapshot(model, EXTRACTED))


def writable(name):
    usual = ("win7", "macosx", "udfclient-0.7.7", "mkudffs-1.0.0-1", "archive2-1")
    return any(word in name for word in ("absent", *settings.scale(usual, ("hdd", "sevenzip"))))


@cases({name: image for name, image in IMAGES.items() if writable(name)})
def writing_on_real_volumes(t, image):
    if "macosx" in image.name or "win7" in image.name:
        t.beyond_udf()
    disk = image.disk(t)
    before = t.snapshot(disk, facts=COPIED)
    mount = t.mount(disk, "rw")
    os.mkdir(mount / "ours")
    (mount / "ours/file").write_bytes(noise(20_000))
    after = t.persists(disk, mount)
    equal(after.pop("./ours/file")["content"], noise(20_000))
    del before["."], after["."], after["./ours"]
    same_tree(after, before)
    t.fsck(disk)
    with t.mount(disk, "rw") as mount:
        remove_contents(mount)


@test
def second_rsync_copies_nothing(t):
    source = t.directory()
    populate(source)
    # A time finer than UDF's microseconds.
    os.utime(source / "size-1", ns=(0, 1_600_000_000_999_999_999))
    disk, mount = t.fresh()
    assert run("rsync", "-aHi", f"{source}/", f"{mount}/")
    equal(run("rsync", "-aHi", f"{source}/", f"{mount}/"), "")
    mount.unmount()
    equal(run("rsync", "-aHic", f"{source}/", f"{t.mount(disk, 'rw')}/"), "")


@cases(["before-writeback", "after-remount"])
def tar_archives_sparse_and_embedded_files(t, moment):
    t.beyond_udf()
    disk, mount = t.fresh()
    populate(mount)
    if moment == "after-remount":
        mount.unmount()
        mount = t.mount(disk)
    archive, target = t.path(), t.directory()
    run("tar", "-S", "--format=posix", "-cf", archive, "-C", mount, ".")
    run("tar", "--numeric-owner", "-xpf", archive, "-C", target)
    same_tree(snapshot(target), snapshot(mount, COPIED))
    assert os.stat(target / "sparse").st_blocks * 512 < 100_000
