# SPDX-License-Identifier: GPL-2.0
"""--from and extract agree with the module about xattrs, ACLs and holes, and lose none unawares."""

import os
import stat

from craft.fields import Flag
from craft.nodes import Hole, directory, file
from harness.attributes import (
    ACCESS,
    CAPABILITY,
    DEFAULT,
    LARGEST,
    PRIVATE,
    acl,
    give,
    mode,
    streams_by_udf,
    with_xattrs,
    xattrs,
)
from harness.checks import equal
from harness.programs import load_module, run
from harness.runner import cases, test
from harness.syscalls import opened
from harness.trees import noise, read, same_tree, snapshot

SHARED = acl(6, {1000: 6}, 0, 6, 0)


def fill(top):
    (top / "dir").mkdir()
    (top / "file").write_bytes(noise(5000))
    os.link(top / "file", top / "dir/hard")
    os.symlink("file", top / "link")
    os.mkfifo(top / "fifo")
    os.mknod(top / "socket", stat.S_IFSOCK | 0o600)
    with opened(top / "sparse", os.O_WRONLY | os.O_CREAT) as fd:
        os.pwrite(fd, b"data", 1 << 16)
        os.ftruncate(fd, 200_000)
    os.chown(top / "file", 12, 34)
    give(top, {"user.root": b"r"})
    give(top / "file", {"user.a": noise(LARGEST), "user.é": b"", ACCESS: SHARED})
    give(top / "dir", {"user.d": b"d", DEFAULT: acl(7, {9: 7}, 5, 7, 0)})
    give(top / "sparse", {"security.capability": CAPABILITY})
    give(top / "link", {"trusted.link": b"l"})
    give(top / "fifo", {ACCESS: acl(6, {9: 2}, 0, 2, 0)})
    give(top / "socket", {"user.socket": b"s"})
    for index, name in enumerate(snapshot(top, ["mode"])):
        time = 1_600_000_000_123_456_000 + index * 1000
        os.utime(top / name, ns=(time, time), follow_symlinks=False)


def data_of(path):
    with opened(path) as fd:
        start = os.lseek(fd, 0, os.SEEK_DATA)
        return start, os.lseek(fd, start, os.SEEK_HOLE)


@cases({"plain": ("-b 2048", "rw"), "metadata": ("-m bdre", "rw"), "vat": ("-m bdr", "ro")})
def the_module_reads_and_changes_what_mkfs_wrote(t, case):
    t.beyond_udf()
    (options, access), source = case, t.directory()
    fill(source)
    disk = t.mkfs(f"{options} --from {source}", 8192 if access == "rw" else None)
    tree = with_xattrs(source)
    same_tree(t.snapshot(disk, driver="udf"), tree, ignore=("xattrs", "nlink"))
    if options == "-b 2048":
        wanted = {"a": noise(LARGEST), "é": b"", PRIVATE + ACCESS: SHARED}
        equal(streams_by_udf(t, disk, "file"), wanted)
    mount = t.mount(disk, access)
    same_tree(with_xattrs(mount), tree)
    equal(data_of(mount / "sparse"), data_of(source / "sparse"))
    if access == "rw":
        give(mount / "file", {"user.a": b"shorter", "user.new": b"new"})
        os.removexattr(mount / "socket", "user.socket")
        os.unlink(mount / "sparse")


@test
def a_disc_is_recorded_with_xattrs_and_holes(t):
    source, drive = t.directory(), t.drive("dvd+r")
    fill(source)
    run("mkfs.udfrs", "--from", source, drive.node)
    same_tree(with_xattrs(t.mount(drive)), with_xattrs(source))


@test
def extract_reads_what_the_module_wrote(t):
    t.beyond_udf()
    disk, mount = t.fresh()
    fill(mount.path)
    # This leaves the old mask in the stream.
    os.chmod(mount / "file", 0o640)
    tree = with_xattrs(mount)
    equal(tree["./socket"]["xattrs"], {"user.socket": b"s"})
    mount.unmount()
    out = t.path()
    run("udfrsctl", "extract", "--privileged", disk.path, out)
    same_tree(with_xattrs(out), tree)
    equal(data_of(out / "sparse"), (1 << 16, (1 << 16) + 4096))

    out = t.path()
    said = run("udfrsctl", "extract", disk.path, out, status=(1,))
    equal(said.count("--privileged"), 2, said)
    equal((xattrs(out / "sparse"), xattrs(out / "link")), ({}, {}))
    equal(xattrs(out / "file"), tree["./file"]["xattrs"])


def private(value):
    return file(value, flags=Flag.METADATA)


@test
def a_target_that_cannot_hold_them(t):
    streams = {PRIVATE + ACCESS: private(SHARED), "fork": file(noise(20_000))}
    junk = {PRIVATE + ACCESS: private(b"junk")}
    files = {"file": file(mode=0o660, streams=streams), "junk": file(mode=0o666, streams=junk)}
    image, bare = t.craft(directory(files)).path, t.directory()
    run("mount", "-t", "ramfs", "ramfs", bare)
    try:
        said = run("udfrsctl", "extract", image, bare, status=(1,))
        assert "user.fork is left out" in said and "narrowed to 0600" in said, said
        equal((mode(bare / "file"), mode(bare / "junk")), (0o600, 0o600))
    finally:
        run("umount", bare)

    load_module("ext4")
    ext4 = t.mount(t.disk(lambda path: run("mkfs.ext4", "-qb4096", path, "4M")), "rw", "ext4")
    run("udfrsctl", "extract", image, ext4.path, status=(1,))
    equal((xattrs(ext4 / "file"), read(ext4 / "file:fork")), ({ACCESS: SHARED}, noise(20_000)))
    equal([mode(ext4 / name) for name in ("file", "file:fork", "junk")], [0o660, 0o600, 0o600])


def large_streams(t):
    t.beyond_udf()
    large = {"large": file(noise(2048), Hole(1 << 20), b"end"), "n" * 254: file(b"long name")}
    owner = file(b"main data", streams=large | {"small": file(b"fits")})
    folder = directory({}, streams={"large": file(noise(LARGEST + 1))})
    return t.craft(directory({"f": owner, "d": folder})), large


@test
def extract_makes_files_of_large_streams(t):
    (disk, large), out = large_streams(t), t.path()
    assert "f:large" in run("udfrsctl", "extract", disk.path, out)
    wanted = {f"f:{name}"[:255]: stream.content for name, stream in large.items()}
    wanted |= {"f": b"main data", "d:large": noise(LARGEST + 1)}
    equal({path.name: read(path) for path in out.iterdir() if path.is_file()}, wanted)
    equal(xattrs(out / "f"), {"user.small": b"fits"})


@test
def a_stream_takes_the_name_of_no_file(t):
    owner = file(streams={"s": file(noise(LARGEST + 1))})
    disk, out = t.craft(directory({"f": owner, "f:s": file(b"a file")})), t.path()
    assert "stream s is left out" in run("udfrsctl", "extract", disk.path, out, status=(1,))
    equal(read(out / "f:s"), b"a file")


@test
def copies_report_large_streams(t):
    mount = t.mount(large_streams(t)[0], "rw")
    for command, status in [
        (("cp", "-a", "--preserve=xattr", mount / "f", t.path()), 1),
        (("rsync", "-aX", mount / "f", t.path()), 23),
        (("tar", "--xattrs", "-cf", t.path(), mount / "f"), 0),
        (("mkfs.udfrs", "--from", mount.path, t.path()), 1),
    ]:
        said = run(*command, status=(status,))
        assert "too l" in said, f"{command[0]}: {said}"
    moved = t.path()
    said = run("mv", mount / "f", moved)
    assert "user.large" in said and "user.nnn" in said, said
    equal(xattrs(moved), {"user.small": b"fits"})
