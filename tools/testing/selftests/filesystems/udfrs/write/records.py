# SPDX-License-Identifier: GPL-2.0
"""What reaches the medium: attributes, options and the writer's rules of the specification."""

import errno
import os

from craft import fields
from craft.fields import UNSET, Flag, Form, Tag, u64
from craft.nodes import directory, file
from harness import syscalls
from harness.checks import equal, fails
from harness.runner import cases, test
from harness.samples import small_tree
from harness.syscalls import as_user, opened
from harness.trees import noise, populate, read, remove_contents

DELETE, CHANGE_ATTRIBUTES = 16, 8


@test
def attributes(t):
    disk, mount = t.fresh()
    (mount / "file").write_bytes(b"x")
    os.symlink("file", mount / "link")
    os.chown(mount / "file", 4_000_000_000, 77)
    os.lchown(mount / "link", 5, 6)
    os.chmod(mount / "file", 0o7531)
    os.utime(mount / "file", ns=(1_234_567_891, -86_400_000_001_000))
    equal(os.stat(mount / "file").st_atime_ns, 1_234_567_000, "rounded to microseconds")
    tree = t.persists(disk, mount)
    facts = tree["./file"]
    equal((facts["uid"], facts["gid"], facts["mode"] & 0o7777), (4_000_000_000, 77, 0o7531))
    equal((facts["mtime"], tree["./link"]["uid"]), (-86_400_000_001_000, 5))


@test
def times_are_clamped_to_the_years_1_to_9999(t):
    t.beyond_udf()
    disk, mount = t.fresh()
    os.utime(mount, (-(10**12), 10**12))
    before = os.stat(mount)
    mount.unmount()
    after = os.stat(t.mount(disk))
    equal((after.st_atime, after.st_mtime), (before.st_atime, before.st_mtime))
    # A day's margin lets any time zone record the limits.
    assert 0 <= after.st_atime + 62_135_596_800 <= 86_400, after
    assert 0 <= 253_402_300_799 - after.st_mtime <= 86_400, after


@test
def birth_time_is_kept(t):
    t.beyond_udf()
    disk, mount = t.fresh()
    os.mknod(mount / "file")
    born = syscalls.birth_time(mount / "file")
    equal(born, os.stat(mount / "file").st_mtime_ns)
    (mount / "file").write_bytes(noise(5000))
    mount.unmount()
    equal(syscalls.birth_time(t.mount(disk) / "file"), born)


@test
def access_times(t):
    disk = t.craft(small_tree())
    old = disk.volume.root["file"].times["atime"]
    for options, changes in ("noatime", False), ("strictatime", True):
        with t.mount(disk, options) as mount:
            read(mount / "file")
        equal(t.snapshot(disk)["./file"]["atime"] != old, changes, options)


@test
def setgid_directory_and_setuid_file(t):
    disk, mount = t.fresh()
    os.chown(mount, 0, 55)
    os.chmod(mount, 0o2777)
    with as_user(1000):
        os.mkdir(mount / "dir")
        os.mknod(mount / "file", 0o4755)
        (mount / "file").write_bytes(b"changed")
    tree = t.persists(disk, mount)
    equal((tree["./dir"]["uid"], tree["./dir"]["gid"], tree["./dir"]["mode"]), (1000, 55, 0o42755))
    equal(tree["./file"]["mode"], 0o100755)


@cases(
    {
        "default": ("rw", Form.EMBEDDED, Form.LONG),
        "shortad": ("shortad", Form.EMBEDDED, Form.SHORT),
        "noadinicb": ("noadinicb", Form.LONG, Form.LONG),
        "noadinicb-shortad": ("noadinicb,shortad", Form.SHORT, Form.SHORT),
    }
)
def descriptor_options(t, case):
    options, small, large = case
    disk, mount = t.fresh(mount=options)
    (mount / "small").write_bytes(b"x")
    (mount / "large").write_bytes(noise(9000))
    os.mkdir(mount / "dir")
    mount.remount("shortad" if large == Form.LONG else "longad")
    (mount / "later").write_bytes(noise(9000))
    t.persists(disk, mount)
    forms = [disk.image.entry(name).form for name in ("small", "dir", "large", "later")]
    equal(forms, [small, small, large, Form.SHORT if large == Form.LONG else Form.LONG])


@test
def forget_options(t):
    disk, mount = t.fresh(mount="uid=forget,gid=forget,uid=1000")
    with as_user(1000):
        os.mknod(mount / "file")
    with fails(errno.EPERM):
        os.chown(mount / "file", 1001, -1)
    mount.unmount()
    entry = disk.image.entry("file")
    equal((entry.uid, entry.gid), (UNSET, UNSET))


@test
def imposed_owner_and_mode_do_not_reach_the_disc(t):
    t.beyond_udf()
    names = "written", "chmod"
    disk = t.craft(directory({name: file(uid=5, gid=6, mode=0o664) for name in names}))
    with t.mount(disk, "uid=1000,gid=1000,mode=0600,dmode=0700,umask=077") as mount:
        (mount / "written").write_bytes(noise(5000))
        os.chmod(mount / "chmod", 0o444)
        os.mknod(mount / "new", 0o644)
        equal(os.stat(mount / "new").st_mode & 0o777, 0o644)
    equal(
        t.snapshot(disk, facts=("uid", "gid", "mode")),
        {
            ".": {"uid": 0, "gid": 0, "mode": 0o40755},
            "./written": {"uid": 5, "gid": 6, "mode": 0o100664},
            "./chmod": {"uid": 5, "gid": 6, "mode": 0o100444},
            "./new": {"uid": 1000, "gid": 1000, "mode": 0o100644},
        },
    )


@test
def windows_can_delete_what_it_can_write(t):
    def rights(owner, group, other):
        return owner << 10 | group << 5 | other

    disk, mount = t.fresh()
    os.mknod(mount / "created", 0o644)
    os.mknod(mount / "changed", 0o644)
    os.chmod(mount / "changed", 0o462)
    mount.unmount()
    created, changed = (disk.image.entry(name).permissions for name in ("created", "changed"))
    equal(created, rights(6 | DELETE | CHANGE_ATTRIBUTES, 4, 4))
    equal(changed, rights(4 | CHANGE_ATTRIBUTES, 6 | DELETE, 2 | DELETE))


@cases([512, 2048])
def extents_add_up_to_the_size(t, block_size):
    disk = t.mkudffs(f"-b {block_size}")
    with t.mount(disk, "rw") as mount:
        (mount / "file").write_bytes(noise(600))
    for size in 5000, 5100:
        with t.mount(disk, "rw") as mount:
            os.truncate(mount / "file", size)
        entry = disk.image.entry("file")
        equal(sum(run.length for run in entry.runs()), size, "the sum of the extents")
    t.fsck(disk)
    last = entry.runs()[-1]
    rounded = fields.blocks_for(last.length, block_size) * block_size
    entry.patch(entry.body_offset + len(entry.body) - 16, fields.u32(last.kind << 30 | rounded))
    equal(read(t.mount(disk) / "file"), noise(600).ljust(5100, b"\0"), "with a rounded extent")


@cases(["1.02", "1.50", "2.00", "2.01"])
def a_volume_keeps_its_revision(t, revision):
    disk = t.mkudffs(f"-b 2048 -r {revision}")
    before = disk.image.integrity.revisions
    mount = t.mount(disk, "rw")
    populate(mount)
    os.unlink(mount / "size-1")
    tree = t.persists(disk, mount)
    image, new = disk.image, revision >= "2.00"
    entry, integrity = image.entry("size-4097"), image.integrity
    equal(entry.tag, Tag.EXTENDED_FILE_ENTRY if new else Tag.FILE_ENTRY)
    equal(entry.number(2, 2), 3 if new else 2, "descriptor version")
    equal(entry.number(6, 2), image.descriptor(256).number(6, 2), "tag serial number")
    equal(entry.number(entry.mtime_offset, 2) >> 12, 1, "timestamp type")
    equal(integrity.is_open, False, "open")
    equal(integrity.free, image.free_bits().bit_count(), "free count")
    if t.udfrs:
        equal(integrity.revisions[:2], before[:2], "minimum revisions")
        directories = sum("size" not in facts for facts in tree.values())
        equal(integrity.counts, (len(tree) - directories, directories), "counts")


@test
def unique_ids(t):
    t.beyond_udf()
    disk, mount = t.fresh()
    os.makedirs(mount / "a/moved")
    os.mkdir(mount / "b")
    os.mknod(mount / "file")
    os.link(mount / "file", mount / "link")
    os.rename(mount / "file", mount / "a/renamed")
    os.rename(mount / "a/moved", mount / "b/moved")
    mount.unmount()
    image = disk.image
    a, b, target = image.entry("a"), image.entry("b"), image.entry("link")
    link = image.entry().identifier("link")
    ids = [a.unique_id, b.unique_id, b.child("moved").unique_id, target.unique_id, link.unique_id]
    assert len(set(ids)) == 5 and min(ids) >= 16 and max(ids) < image.integrity.next_id, ids
    equal(a.identifier("renamed").unique_id, target.unique_id, "after a move")
    equal(a.identifier("..").unique_id, 0, "the root's")
    equal(b.child("moved").identifier("..").unique_id, b.unique_id, "the new parent's")


@test
def unique_ids_skip_0_to_15(t):
    disk = t.mkudffs()
    disk.image.integrity.patch(40, u64(0xFFFFFFFF))
    with t.mount(disk, "rw") as mount:
        os.mknod(mount / "a")
        os.mknod(mount / "b")
    equal([disk.image.entry(name).unique_id for name in "ab"], [0xFFFFFFFF, 0x100000010])


@test
def deleted_entry(t):
    t.beyond_udf()
    disk = t.craft(directory({"gone": file(noise(5000)), "last": file()}))
    with t.mount(disk, "rw") as mount:
        os.unlink(mount / "gone")
    for entry in disk.image.entry().identifiers()[1:-1]:
        assert entry.flags & Flag.DELETED
        equal((entry.encoded_name[0], bytes(entry.data[20:30])), (254, bytes(10)))


def decorated():
    return {
        "implementation_attributes": fields.implementation_attribute("*Somebody", noise(30)),
        "attribute_file": fields.implementation_attribute("*Somebody", noise(62)),
        "streams": {"fork": file(noise(9000)), "note": file(b"small")},
    }


def decorations(entry):
    streams = {name: entry.streams.child(name).content() for name in ("fork", "note")}
    return entry.attributes[16:], entry.attribute_file.content(), streams


@test
def foreign_attributes_and_streams_survive_and_are_freed(t):
    t.beyond_udf()
    disk = t.craft(
        directory({"file": file(b"data", **decorated()), "dir": directory(**decorated())})
    )
    moves = {"dir": "renamed", "file": "renamed/link"}
    wanted = {new: decorations(disk.image.entry(old)) for old, new in moves.items()}
    with t.mount(disk, "rw") as mount:
        equal([os.stat(mount / name).st_nlink for name in ("file", "dir")], [1, 2], "links")
        with opened(mount / "file", os.O_RDWR) as fd:
            for index in range(150):
                os.pwrite(fd, b"x", index * 8192)
            os.fsync(fd)
            os.ftruncate(fd, 3)
        os.chmod(mount / "file", 0o600)
        for index in range(20):
            os.mknod(mount / f"dir/{index}{'n' * 200}")
        os.link(mount / "file", mount / "dir/link")
        os.unlink(mount / "file")
        os.rename(mount / "dir", mount / "renamed")
    t.fsck(disk)
    for name in wanted:
        equal(decorations(disk.image.entry(name)), wanted[name], name)
    with t.mount(disk, "rw") as mount:
        remove_contents(mount)
    equal(disk.image.free_bits(), t.craft(directory()).image.free_bits(), "the bitmap")


@test
def foreign_flags_survive(t):
    t.beyond_udf()
    system = 1 << 10
    disk = t.craft(small_tree())
    entry = disk.image.entry("file")
    entry.patch(34, fields.u16(entry.flags | system))
    with t.mount(disk, "rw") as mount:
        (mount / "file").write_bytes(noise(9000))
    assert disk.image.entry("file").flags & system


@test
def real_time_files_are_not_changed(t):
    t.beyond_udf()
    disk = t.craft(directory({"video": file(noise(5000), file_type=249)}))
    mount = t.mount(disk, "rw")
    for change in os.unlink, lambda path: os.truncate(path, 0), lambda path: path.write_bytes(b"x"):
        with fails(errno.EPERM):
            change(mount / "video")
    equal(read(mount / "video"), noise(5000))


@test
def strategy_4096(t):
    disk, mount = t.fresh("-b 2048 --strategy=4096")
    populate(mount)
    t.persists(disk, mount)
    with t.mount(disk, "rw", "udf") as mount:
        (mount / "by-udf").write_bytes(noise(5000))
    mount = t.mount(disk, "rw")
    (mount / "by-udf").write_bytes(noise(9000))
    remove_contents(mount / "crowd")
    equal(t.persists(disk, mount)["./by-udf"]["content"], noise(9000))
