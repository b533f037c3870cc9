# SPDX-License-Identifier: GPL-2.0
"""Volumes made by other programs, read from a disk and from a CD drive."""

import errno
import functools
import importlib.util
import itertools
import os
import pathlib
import stat
import sys
import tempfile

from craft.nodes import expected
from craft.volume import Volume
from harness import settings
from harness.checks import Skip, equal
from harness.fixtures import Fixture
from harness.judges import put_by_udfclient
from harness.mounts import Refused
from harness.programs import mkudffs, run
from harness.runner import cases
from harness.samples import BLOCK_SIZES, FORMS, LAYOUTS, varied_tree
from harness.trees import COPIED, EXTRACTED, noise, populate, same_tree, snapshot

REVISIONS = ("1.01", "1.02", "1.50", "2.00", "2.01", "2.50", "2.60")
MEDIA = {
    **dict.fromkeys(("hd", "dvd", "dvdram", "worm", "mo", "cd"), REVISIONS[:5]),
    **dict.fromkeys(("cdrw", "dvdrw"), REVISIONS[2:5]),
    **dict.fromkeys(("cdr", "dvdr"), REVISIONS[2:]),
    "bdr": REVISIONS[5:],
}
WRITABLE_BY_UDF = ("hd", "dvdram", "cdrw", "dvdrw")
WITH_VAT = ("cdr", "dvdr", "bdr")
# mkudffs cannot lay out a larger worm or mo volume.
BLOCKS = 3000
EMPTY = {".": {"mode": stat.S_IFDIR | 0o755, "uid": 0, "gid": 0, "nlink": 2}}


def formats(block_sizes):
    """The whole product under --soak; else each medium with each revision, the rest in turn."""
    variants = list(itertools.product(("inicb", "short", "long"), block_sizes, (4, 4096)))
    turns = itertools.count(step=5 if len(variants) > 6 else 1)
    for medium, revisions in MEDIA.items():
        for revision in revisions:
            chosen = variants if settings.soak else [variants[next(turns) % len(variants)]]
            if medium in WITH_VAT:
                # mkudffs makes a VAT in no other way.
                chosen = sorted({("inicb", block_size, 4) for _, block_size, _ in chosen})
            for form, block_size, strategy in chosen:
                options = f"-b {block_size} -m {medium} -r {revision} --ad={form}"
                yield (
                    f"{medium}-{revision}-{block_size}-{strategy}-{form}",
                    (f"{options} --strategy={strategy}"),
                )


def make_and_judge(t, options):
    """Returns a volume, filled through udf if it can write there, and what it must show."""
    disk = t.disk(lambda path: mkudffs(path, options, BLOCKS))
    medium = options.split()[3]
    if medium in WITH_VAT and "1.50" in options:
        # udf takes the attributes of this VAT's entry for the table.
        t.beyond_udf()
        return disk, EMPTY
    form = dict(FORMS.values())[options.split("--ad=")[1].split()[0]]
    try:
        with t.mount(disk, form, "udf") as mount:
            populate(mount)
    except Refused as refusal:
        assert refusal.errno == errno.EACCES and medium not in WRITABLE_BY_UDF, refusal
    tree = t.snapshot(disk, driver="udf")
    if medium in (*WITH_VAT, "cdrw", "dvdrw"):
        for facts in tree.values():
            del facts["ino"]
    return disk, tree


@cases(dict(formats(BLOCK_SIZES)))
def mkudffs_on_disk(t, options):
    disk, wanted = make_and_judge(t, options)
    written = disk.sectors_changed() if disk.loop else 0
    same_tree(t.snapshot(disk), wanted)
    equal(disk.sectors_changed(), written, "sectors written")


def blank(path):
    path.write_bytes(bytes(BLOCKS * 2048))


REWRITABLE_DISC = Fixture("rewritable", blank, disc=True)


def disc_formats():
    """A VAT must end its disc, so those volumes have drives of their own below."""
    chosen = {n: o for n, o in formats([2048]) if n.split("-")[0] not in WITH_VAT}
    return chosen if settings.soak else dict(list(chosen.items())[1::5])


@cases(disc_formats())
def mkudffs_in_cd_drive(t, options):
    REWRITABLE_DISC.drive()
    disk, wanted = make_and_judge(t, options)
    same_tree(t.snapshot(REWRITABLE_DISC.burn(disk.path)), wanted)


def plain_source(source):
    populate(source, posix=False)
    (source / "été 日本").write_bytes(b"wide")


def bluray_source(source):
    os.makedirs(source / "BDMV/STREAM")
    (source / "BDMV/index.bdmv").write_bytes(noise(120))
    for index in range(40):
        (source / f"BDMV/STREAM/{index:05}.m2ts").write_bytes(noise(index * 1999))


def master(fill, command, path):
    with tempfile.TemporaryDirectory() as source:
        fill(pathlib.Path(source))
        command(source, path)


def genisoimage(source, path):
    run("genisoimage", "-quiet", "-input-charset", "utf-8", "-udf", "-o", path, source)


def udfkit(source, path):
    if not importlib.util.find_spec("udfkit"):
        raise Skip("udfkit is not installed")
    run(sys.executable, "-m", "udfkit", "bluray", "--label", "BLURAY", source, path)


def newfs_udf(source, path):
    # newfs_udf crashes on a much smaller volume.
    run("newfs_udf", "-b", 2048, "-s", 8192, "-L", "newfs", path)
    put_by_udfclient(source, path, 2048)


def newfs_source(source):
    os.mkdir(source / "dir")
    for size in 1, 2048, 70_001:
        (source / f"dir/{size}").write_bytes(noise(size))


MASTERED = {
    command.__name__: (
        Fixture(command.__name__, functools.partial(master, fill, command), disc=True),
        fill,
    )
    for fill, command in (
        (plain_source, genisoimage),
        (bluray_source, udfkit),
        (newfs_source, newfs_udf),
    )
}


def check_mastered(t, device, fill):
    source = t.directory()
    fill(source)
    tree = t.snapshot(device)
    same_tree(tree, snapshot(source, EXTRACTED))
    same_tree(tree, t.snapshot(device, driver="udf"), ignore=["ino"])


@cases(MASTERED)
def mastered_on_disk(t, case):
    fixture, fill = case
    check_mastered(t, t.disk(fixture.create), fill)


@cases(MASTERED)
def mastered_in_cd_drive(t, case):
    fixture, fill = case
    check_mastered(t, fixture.drive(), fill)


def sequential_disc(options):
    make = functools.partial(mkudffs, options=f"-b 2048 {options}", blocks=BLOCKS)
    return Fixture(f"mkudffs{options.replace(' ', '')}", make, disc=True)


@cases(
    {
        options: sequential_disc(options)
        for options in ("-m cdr -r 1.50", "-m dvdr -r 2.01 --closed", "-m bdr -r 2.60")
    }
)
def mkudffs_vat_in_cd_drive(t, fixture):
    if "1.50" in fixture.name:
        t.beyond_udf()
    same_tree(t.snapshot(fixture.drive()), EMPTY)


def crafted_disc(layout):
    return Fixture(layout, lambda path: Volume(varied_tree(), **LAYOUTS[layout]).write(path), True)


@cases({layout: crafted_disc(layout) for layout in ("vat-2.01", "metadata-sparable")})
def crafted_in_cd_drive(t, fixture):
    same_tree(t.snapshot(fixture.drive()), expected(varied_tree()))


@cases(settings.scale([512], BLOCK_SIZES))
def udf_keeps_the_tree(t, block_size):
    """The judge of the tests above is itself held against tmpfs."""
    source, disk = t.directory(), t.mkudffs(f"-b {block_size}")
    populate(source)
    with t.mount(disk, "rw", "udf") as mount:
        populate(mount)
    same_tree(t.snapshot(disk), snapshot(source, COPIED))
