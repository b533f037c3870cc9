# SPDX-License-Identifier: GPL-2.0
"""Extended attributes and POSIX ACLs, which are named streams."""

import errno
import json
import os
import re

from craft.fields import Flag, u32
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
from harness.checks import equal, fails
from harness.judges import read_by_7zip
from harness.programs import load_module, run
from harness.runner import cases, test
from harness.samples import LAYOUTS
from harness.syscalls import as_user, birth_time, file_handle, open_handle, opened
from harness.trees import noise, read, same_tree, snapshot


def survives(t, disk, mount):
    """Expects a new mount to show the same xattrs, and udf to show the same files."""
    tree = with_xattrs(mount)
    mount.unmount()
    with t.mount(disk) as again:
        same_tree(with_xattrs(again), tree)
    # udf counts the parent entry of a stream directory as a link.
    same_tree(t.snapshot(disk, driver="udf"), tree, ignore=("xattrs", "nlink"))


def streams_by_udfdump(t, disk, path):
    """udfdump finds a file's stream directory, but lists only the system's. A copy swaps them."""
    copy = t.copy(disk)
    owner = copy.image.entry(path)
    copy.image.file_set.patch(464, owner.data[152:168])
    dump = run("udfdump", "-t", "-u", 3, "-b", 2048, copy.path)
    link = f"Streamdir ICB( at)+ sector {owner.number(156)} "
    assert re.search(link, dump), "the file leads nowhere"
    return set(re.findall(r"^:Streamdir/(.*)$", dump, re.MULTILINE))


def fresh(t, *options, **settings):
    """A new volume with a file that has some data."""
    t.beyond_udf()
    disk, mount = t.fresh(*options, **settings)
    (mount / "file").write_bytes(b"main data")
    return disk, mount, mount / "file"


@cases({"plain": "-b 512 -r 2.00", "metadata": "-b 2048 -r 2.50"})
def set_get_list_remove(t, options):
    t.beyond_udf()
    disk = t.mkfs(options)
    mount = t.mount(disk, "rw")
    path = mount / "file"
    path.write_bytes(b"main data")
    os.sync()
    free = mount.free
    values = {f"user.size {size}": noise(size) for size in (0, 1, 297, 5000, LARGEST)}
    values |= {"user.日本語": b"wide", "user." + "n" * 250: b"long", "trusted.t": b"private"}
    for owner in path, mount.path:
        give(owner, dict.fromkeys(values, b"old"))
    os.sync()
    for owner in path, mount.path:
        give(owner, values)
        equal(xattrs(owner), values)
    equal((os.stat(path).st_nlink, os.stat(mount).st_nlink), (1, 2), "links")
    survives(t, disk, mount)
    t.fsck(disk)

    mount = t.mount(disk, "rw")
    for owner in mount / "file", mount.path:
        for name in values:
            os.removexattr(owner, name)
        equal(xattrs(owner), {})
    os.sync()
    equal(mount.free, free, "free blocks")
    # The final check finds any block that this leaves behind.
    give(mount / "file", values)
    os.sync()
    os.unlink(mount / "file")


@test
def errors(t):
    _, mount, path = fresh(t)
    for _ in "without streams", "with streams":
        with fails(errno.ENODATA):
            os.getxattr(path, "user.absent")
        with fails(errno.ENODATA):
            os.removexattr(path, "user.absent")
        with fails(errno.ENODATA):
            os.setxattr(path, "user.absent", b"1", os.XATTR_REPLACE)
        os.setxattr(path, "trusted.a", b"secret")
    os.setxattr(path, "user.a", b"1", os.XATTR_CREATE)
    os.setxattr(path, "user.a", b"2", os.XATTR_REPLACE)
    for code, name, flags in [
        (errno.EEXIST, "user.a", os.XATTR_CREATE),
        (errno.EOPNOTSUPP, "system.other", 0),
        (errno.EINVAL, "user.", 0),
        (errno.EINVAL, "user.a/b", 0),
        (errno.EINVAL, b"user.\xff", 0),
        (errno.ERANGE, "user.ж" + "n" * 127, 0),
        (errno.ERANGE, "trusted." + "n" * 238, 0),
        (errno.EPERM, f"user.{PRIVATE}trusted.a", 0),
        (errno.EPERM, "user.*UDF NT ACL", 0),
    ]:
        with fails(code):
            os.setxattr(path, name, b"3", flags)
    with fails(errno.ENODATA):
        os.getxattr(path, f"user.{PRIVATE}trusted.a")
    with as_user(1000):
        equal(xattrs(path), {"user.a": b"2"}, "what a user sees")
    equal(xattrs(path), {"user.a": b"2", "trusted.a": b"secret"})
    mount.remount("ro")
    with fails(errno.EROFS):
        os.setxattr(path, "user.a", b"3")


@test
def none_before_2_00(t):
    _, mount, path = fresh(t, "-b 2048 -r 1.50")
    for name, value in ("user.a", b"1"), ("trusted.a", b"1"), (ACCESS, acl(6, {1: 4}, 4, 4, 0)):
        with fails(errno.EOPNOTSUPP):
            os.setxattr(path, name, value)
        with fails(errno.EOPNOTSUPP):
            os.getxattr(path, name)
    equal(os.listxattr(path), [])
    equal(mode(path), 0o644, "mode under the umask")


@test
def only_ctime_changes(t):
    _, _, path = fresh(t)
    os.chmod(path, 0o6755)
    os.utime(path, (1000, 2000))
    for change in lambda: give(path, {"user.a": b"1"}), lambda: os.removexattr(path, "user.a"):
        before = os.stat(path).st_ctime_ns
        run("sleep", 0.02)
        change()
        xattrs(path)
        after = os.stat(path)
        assert after.st_ctime_ns > before, "ctime stayed"
        equal((after.st_atime, after.st_mtime, mode(path)), (1000, 2000, 0o6755))


@test
def a_full_volume(t):
    disk, mount, path = fresh(t, "-b 512", 1000)
    give(path, {"user.a": b"kept", "user.b": noise(600)})
    with opened(mount / "filler", os.O_WRONLY | os.O_CREAT) as fd:
        os.posix_fallocate(fd, 0, (mount.free - 10) * 512)
    os.sync()
    free = mount.free
    for owner in path, mount / "filler":
        with fails(errno.ENOSPC):
            os.setxattr(owner, "user.a", noise(20 * 512))
    equal((os.getxattr(path, "user.a"), mount.free), (b"kept", free))
    with fails(errno.ENOSPC):
        for index in range(free + 1):
            os.setxattr(path, f"user.{index}", b"")
    os.removexattr(path, "user.b")
    survives(t, disk, mount)


@test
def plain_entries_are_widened(t):
    t.beyond_udf()
    room = 2048 - 176
    children = {name: file(b"first", extended=False) for name in ("cached", "small")}
    children["full"] = file(noise(room), extended=False)
    children["extents"] = file(noise(room // 8 * 2048), scattered=True, extended=False)
    disk = t.craft(directory(children, extended=False))
    mount = t.mount(disk, "rw")
    with opened(mount / "cached", os.O_WRONLY) as fd:
        os.write(fd, noise(room))
        os.setxattr(fd, "user.a", b"cached")
    for name in *children, ".":
        born = birth_time(mount / name)
        os.setxattr(mount / name, "user.name", name.encode())
        equal(birth_time(mount / name), born, "birth time")
    survives(t, disk, mount)
    mount = t.mount(disk)
    for name, node in (children | {"cached": children["full"]}).items():
        equal(read(mount / name), node.content, name)


def foreign_tree():
    streams = {
        "Zone.Identifier": file(b"[ZoneTransfer]"),
        "sparse": file(noise(2048), Hole(4096), b"end"),
        "large": file(noise(LARGEST + 1)),
        "theirs": file(b"metadata", flags=Flag.METADATA),
        f"{PRIVATE}trusted.a": file(b"private", flags=Flag.METADATA),
        f"{PRIVATE}trusted.forged": file(b"without the bit"),
        "*Linux.2.trusted.b": file(b"a later version", flags=Flag.METADATA),
    }
    shown = {f"user.{name}": streams[name].content for name in ("Zone.Identifier", "sparse")}
    root = directory({"file": file(b"main data", streams=streams)})
    return root, shown | {"trusted.a": b"private"}


@cases(["vat-2.01", "sparable", "metadata-shared"])
def every_partition_kind_is_read(t, layout):
    t.beyond_udf()
    root, shown = foreign_tree()
    path = t.mount(t.craft(root, **LAYOUTS[layout])) / "file"
    equal(set(os.listxattr(path)), {*shown, "user.large"})
    equal({name: os.getxattr(path, name) for name in shown}, shown)


@test
def other_streams_stay_intact(t):
    t.beyond_udf()
    root, shown = foreign_tree()
    disk = t.craft(root)
    mount = t.mount(disk, "rw")
    path = mount / "file"
    for attempt in os.getxattr, os.removexattr, lambda *place: os.setxattr(*place, b"1"):
        with fails(errno.E2BIG):
            attempt(path, "user.large")
    with fails(errno.EPERM):
        os.setxattr(path, "user.theirs", b"1")
    for name in shown:
        os.removexattr(path, name)
    equal(os.listxattr(path), ["user.large"])
    mount.unmount()
    kept = {name: node.content for name, node in root["file"].streams.items()}
    for name in "Zone.Identifier", "sparse", f"{PRIVATE}trusted.a":
        del kept[name]
    equal(streams_by_udf(t, disk, "file"), kept)


@test
def udfrsctl_copies_streams(t):
    t.beyond_udf()
    root, _ = foreign_tree()
    image, streams, copy = t.craft(root).path, root["file"].streams, t.path()
    listed = json.loads(run("udfrsctl", "streams", "--json", image, "file"))
    sizes = {name: stream.size for name, stream in streams.items()}
    equal({stream["name"]: stream["size"] for stream in listed}, sizes)
    for name in "large", "sparse":
        run("sh", "-ec", f"udfrsctl streams {image} file {name} > {copy}")
        equal(read(copy), streams[name].content, name)
    assert "no such stream" in run("udfrsctl", "streams", image, "file", "absent", status=(1,))


@test
def other_readers_agree(t):
    disk, mount, path = fresh(t)
    values = {"small": b"value", "large": noise(5000)} | {f"{n:0200}": b"" for n in range(12)}
    give(path, {f"user.{name}": value for name, value in values.items()} | {"trusted.t": b"t"})
    mount.unmount()
    equal(streams_by_udf(t, disk, "file"), values | {f"{PRIVATE}trusted.t": b"t"})
    equal(read_by_7zip(t, disk)["./file"]["content"], b"main data")
    equal(streams_by_udfdump(t, disk, "file"), {*values, f"{PRIVATE}trusted.t"})


@test
def streams_have_no_file_handles(t):
    disk, mount, path = fresh(t)
    os.setxattr(path, "trusted.secret", b"private")
    kind, data = file_handle(path)
    mount.unmount()
    owner, mount = disk.image.entry("file"), t.mount(disk)

    def handle(entry):
        """Generation 0 matches any."""
        return kind, u32(entry.sector - disk.image.start) + data[4:8] + u32(0)

    os.close(open_handle(mount, handle(owner)))
    for entry in owner.streams, owner.streams.child(f"{PRIVATE}trusted.secret"):
        with fails(errno.ESTALE):
            open_handle(mount, handle(entry))


def may(path, flags, uid=1000):
    try:
        with as_user(uid), opened(path, flags):
            return True
    except PermissionError:
        return False


@test
def acls_are_enforced_and_follow_chmod(t):
    disk, mount, path = fresh(t)
    os.setxattr(path, ACCESS, acl(6, {1000: 6, 1001: 0}, 0, 6, 4))
    equal(mode(path), 0o664)
    assert may(path, os.O_RDWR) and may(path, os.O_RDONLY, 1002)
    assert not may(path, os.O_RDONLY, 1001) and not may(path, os.O_RDWR, 1002)
    os.chmod(path, 0o740)
    for _ in "at once", "after a new mount":
        equal(xattrs(path), {ACCESS: acl(7, {1000: 6, 1001: 0}, 0, 4, 0)})
        assert may(path, os.O_RDONLY) and not may(path, os.O_RDWR)
        mount.unmount()
        mount = t.mount(disk, "rw")
        path = mount / "file"
    with as_user(1000), fails(errno.EPERM):
        os.setxattr(path, ACCESS, acl(7, {1000: 7}, 7, 7, 7))
    run("setfacl", "-b", path)
    equal((xattrs(path), mode(path)), ({}, 0o700))
    assert not may(path, os.O_RDONLY)


@test
def acls_are_inherited(t):
    disk, mount, _ = fresh(t)
    default = acl(7, {1000: 7}, 5, 7, 0)
    os.setxattr(mount, DEFAULT, default)
    os.mkdir(mount / "dir")
    os.mknod(mount / "dir/file", 0o666)
    os.mkfifo(mount / "fifo", 0o640)
    os.symlink("dir", mount / "link")
    with opened(mount, os.O_TMPFILE | os.O_WRONLY, 0o660) as fd:
        equal(os.getxattr(fd, ACCESS), acl(6, {1000: 7}, 5, 6, 0), "a file without a name")
    equal(xattrs(mount / "dir"), {ACCESS: default, DEFAULT: default})
    equal(xattrs(mount / "fifo"), {ACCESS: acl(6, {1000: 7}, 5, 4, 0)})
    equal(xattrs(mount / "link"), {})
    equal(mode(mount / "dir/file"), 0o660, "the mode, which the umask has no say in")
    assert may(mount / "dir/file", os.O_RDWR) and not may(mount / "dir/file", os.O_RDONLY, 1001)
    os.removexattr(mount, DEFAULT)
    os.mknod(mount / "later", 0o666)
    equal((xattrs(mount / "later"), mode(mount / "later")), ({}, 0o644))
    survives(t, disk, mount)


@test
def a_damaged_acl_grants_nothing(t):
    t.beyond_udf()
    streams = {PRIVATE + ACCESS: file(b"junk", flags=Flag.METADATA)}
    path = t.mount(t.craft(directory({"file": file(b"data", uid=7, streams=streams)}))) / "file"
    assert not may(path, os.O_RDONLY) and may(path, os.O_RDONLY, 7)
    equal(read(path), b"data", "what root reads")
    assert any("no valid ACL (block" in line for line in t.driver_log()), t.driver_log()


@test
def a_write_drops_capabilities(t):
    _, _, path = fresh(t)
    give(path, {"security.capability": CAPABILITY, "security.other": b"stays"})
    equal(os.getxattr(path, "security.capability"), CAPABILITY)
    with opened(path, os.O_WRONLY) as fd:
        os.write(fd, b"x")
    equal(xattrs(path), {"security.other": b"stays"})


TAR = "tar --xattrs --xattrs-include=* --acls --format=posix"
COPIERS = {
    "cp": lambda source, target: run("cp", "-a", source, target),
    "rsync": lambda source, target: run("rsync", "-aHAX", f"{source}/", target),
    "tar": lambda source, target: run(
        "sh", "-fec", f"mkdir {target}; {TAR} -cC {source} . | {TAR} -xpC {target}"
    ),
}


@test
def round_trips_from_ext4(t):
    disk, mount, _ = fresh(t)
    load_module("ext4")
    ext4 = t.mount(t.disk(lambda path: run("mkfs.ext4", "-qb4096", path, "4M")), "rw", "ext4")
    source = ext4 / "source"
    os.makedirs(source / "dir")
    (source / "dir/file").write_bytes(noise(5000))
    (source / "program").write_bytes(b"#!/bin/sh\n")
    os.link(source / "dir/file", source / "hard")
    os.symlink("dir/file", source / "link")
    os.mkfifo(source / "fifo")
    os.chown(source / "hard", 12, 34)
    give(source / "hard", {"user.a": noise(3000), "user.é": b"", ACCESS: acl(6, {9: 6}, 4, 4, 0)})
    give(source / "dir", {"user.d": b"d", DEFAULT: acl(7, {9: 7}, 5, 7, 0)})
    give(source / "program", {"security.capability": CAPABILITY})
    give(source / "link", {"trusted.link": b"l"})
    give(source / "fifo", {ACCESS: acl(6, {9: 2}, 0, 2, 0)})
    for index, name in enumerate(snapshot(source, ["mode"])):
        time = 1_600_000_000_123_456_000 + index * 1000
        os.utime(source / name, ns=(time, time), follow_symlinks=False)
    tree = with_xattrs(source)

    for name, copy in COPIERS.items():
        copy(source, mount / name)
    survives(t, disk, mount)
    mount = t.mount(disk)
    for name, copy in COPIERS.items():
        same_tree(with_xattrs(mount / name), tree)
        copy(mount / name, ext4 / name)
        same_tree(with_xattrs(ext4 / name), tree)
