# SPDX-License-Identifier: GPL-2.0
"""The mount options of udf, as they affect reading."""

import errno
import os

from craft.nodes import directory, file, symlink
from harness.checks import equal
from harness.programs import load_module
from harness.runner import test
from harness.samples import small_tree
from harness.trees import read, same_tree

SAME_AS_UDF = (
    "",
    "nostrict,bs=0x800,unhide,undelete,noadinicb,shortad,uid=forget,gid=forget,uid=7,gid=8",
    "noadinicb,adinicb,shortad,longad",
    "session=0,lastblock=1855,anchor=256",
    "session=0xFFFFFFFF,lastblock=0,anchor=0",
    "uid=010",
    "utf8",
    "iocharset=utf8",
    "iocharset=iso8859-1",
    "iocharset=iso8859-1,utf8",
    "novrs,uid=ignore,gid=ignore,volume=1,partition=2,fileset=3,rootdir=4",
)


@test
def shown_as_by_udf(t):
    load_module("nls_iso8859-1")
    disk = t.craft(small_tree())
    for options in SAME_AS_UDF:
        with t.mount(disk, f"ro,{options}", "udf") as mount:
            wanted = mount.options
        with t.mount(disk, f"ro,{options}") as mount:
            equal([o for o in mount.options if not o.startswith("errors=")], wanted, options)


@test
def modes_are_shown_so_that_they_can_be_fed_back(t):
    t.beyond_udf()
    mount = t.mount(t.craft(small_tree()), "ro,umask=22,mode=0644,dmode=0x1ed")
    shown = mount.options
    equal(
        [o for o in shown if "mask" in o or "mode" in o], ["umask=026", "mode=0644", "dmode=0755"]
    )
    mount.remount(",".join(shown))
    equal(mount.options, shown)


@test
def files_and_directories_have_masks_of_their_own(t):
    t.beyond_udf()
    disk = t.craft(directory({"file": file(mode=0o777), "link": symlink("file")}, 0o777))
    for options, (modes, shown) in {
        "fmask=133,dmask=027": ([0o750, 0o644, 0o777], ["fmask=0133", "dmask=027"]),
        "umask=022,fmask=0177": ([0o755, 0o600, 0o777], ["fmask=0177", "dmask=022"]),
        "dmask=077,umask=022": ([0o755, 0o755, 0o777], ["umask=022"]),
        "mode=0666,fmask=02": ([0o777, 0o664, 0o777], ["fmask=02", "dmask=00"]),
    }.items():
        with t.mount(disk, f"ro,{options}") as mount:
            equal([os.lstat(mount / n).st_mode & 0o7777 for n in (".", "file", "link")], modes)
            mount.remount(",".join(mount.options))
            equal([o for o in mount.options if "mask" in o], shown, options)


@test
def bad_values(t):
    disk = t.craft(small_tree())
    for options in (
        "nonsense",
        "bs=256",
        "bs=3000",
        "bs=8192",
        "bs=1024",
        "bs=x",
        "uid=-1",
        "uid=me",
        "gid=4294967295",
        "umask=9z",
        "mode",
        "session=-",
        "iocharset=nonsense",
        "unhide=1",
    ):
        t.refused(disk, f"ro,{options}", errno.EINVAL)
    disk = t.craft(small_tree())
    disk.sector_size = 2048
    t.refused(disk, "ro,bs=512", errno.EINVAL)


@test
def owners_and_modes(t):
    root = directory({"file": file(mode=0o4664, uid=5, gid=6), "link": symlink("file")}, 0o775)
    disk = t.craft(root)
    for options, (owner, file_mode, directory_mode) in {
        "": ((5, 6), 0o4664, 0o775),
        "uid=100,gid=200": ((100, 200), 0o4664, 0o775),
        "uid=forget,gid=ignore": ((5, 6), 0o4664, 0o775),
        "umask=027": ((5, 6), 0o4640, 0o750),
        "mode=07606,dmode=0711": ((5, 6), 0o606, 0o711),
        "mode=0666,dmode=0777,umask=077": ((5, 6), 0o600, 0o700),
    }.items():
        tree = t.snapshot(disk, f"ro,{options}")
        equal((tree["./file"]["uid"], tree["./file"]["gid"]), owner, options)
        equal(tree["./file"]["mode"] & 0o7777, file_mode, options)
        equal(tree["."]["mode"] & 0o7777, directory_mode, options)
        same_tree(tree, t.snapshot(disk, f"ro,{options}", "udf"))


@test
def remount_changes_what_udf_lets_change(t):
    load_module("nls_iso8859-1")
    disk = t.craft(small_tree())
    steps = ("unhide,uid=9,shortad,noadinicb", "longad,adinicb,gid=3,session=5,iocharset=iso8859-1")

    def history(driver):
        with t.mount(disk, "ro,undelete,uid=4", driver) as mount:
            seen = [os.stat(mount / "file").st_uid]
            for step in steps:
                mount.remount(step)
                seen.append([o for o in mount.options if not o.startswith(("errors=", "session="))])
            return [*seen, os.stat(mount / "file").st_uid, os.stat(mount / "dir").st_uid]

    equal(history(None), history("udf"))


@test
def iocharset(t):
    load_module("nls_iso8859-1")
    disk = t.craft(directory({"café": file(b"1"), "a日b.txt": file(b"2"), "l": symlink("é")}))
    tree = t.snapshot(disk, "ro,iocharset=iso8859-1")
    same_tree(tree, t.snapshot(disk, "ro,iocharset=iso8859-1", "udf"))
    mount = os.fsencode(t.mount(disk, "ro,iocharset=iso8859-1"))
    equal(read(mount + b"/caf\xe9"), b"1")
    equal(os.readlink(mount + b"/l"), b"\xe9")
