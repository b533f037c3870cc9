# SPDX-License-Identifier: GPL-2.0
"""Sparable, virtual and metadata partitions whose remapping really matters."""

import errno
import itertools

from craft.fields import Tag, u16, u32
from craft.nodes import directory, expected, file
from craft.volume import PACKET, SPARING_TABLES, Metadata, Sparing, Volume
from harness import settings
from harness.checks import equal, fails
from harness.runner import cases, test
from harness.samples import BLOCK_SIZES, DAMAGE, LAYOUTS, small_tree, varied_tree
from harness.syscalls import label, read_direct
from harness.trees import noise, read, same_tree, snapshot

if settings.soak:
    # The crafter cannot spread the two type 2 maps of the last layout over two blocks.
    COMBINATIONS = set(itertools.product(LAYOUTS, BLOCK_SIZES)) - {("metadata-sparable", 512)}
else:
    COMBINATIONS = [
        *zip(LAYOUTS, itertools.cycle((1024, 512, 4096))),
        *zip(LAYOUTS, [2048] * 9, strict=False),
    ]


@cases({f"{layout}-{size}": (layout, size) for layout, size in sorted(COMBINATIONS)})
def every_file_kind(t, case):
    layout, block_size = case
    t.shows_tree(t.craft(varied_tree(block_size), block_size=block_size, **LAYOUTS[layout]))


@test
def direct_read_across_relocated_packets(t):
    data = noise(6 * PACKET * 2048)
    disk = t.craft(directory({"file": file(data)}), sparing=Sparing(relocated=(1, 2, 4)))
    mount = t.mount(disk)
    equal(read_direct(mount / "file", 0, len(data)), data)
    equal(read_direct(mount / "file", 13 * 2048, 40 * 2048), data[13 * 2048 : 53 * 2048])


@test
def old_places_of_relocated_packets_are_not_read(t):
    disk = t.craft(varied_tree(), sparing=Sparing(relocated=(0, 2, 3)))
    device = t.mapped(disk)
    device.fail_reads(disk.volume.start + p * PACKET + n for p in (0, 2, 3) for n in range(PACKET))
    t.shows_tree(device)


@test
def sparing_table_of_several_blocks(t):
    t.beyond_udf()
    # 150 entries take three blocks of 512 bytes, and every one of them is in use.
    root = directory({"file": file(noise(149 * PACKET * 512))})
    t.shows_tree(t.craft(root, block_size=512, length=2560, sparing=Sparing(relocated=range(150))))


@cases([0, 1])
def newest_sparing_table_wins(t, stale):
    if stale == 0:
        t.beyond_udf()
    t.shows_tree(t.craft(varied_tree(), sparing=Sparing((0, 3), stale_tables=(stale,))))


@test
def damaged_sparing_table_is_skipped(t):
    disk = t.craft(varied_tree(), sparing=Sparing((0, 3)))
    disk.image.descriptor(SPARING_TABLES[0]).patch(60, u32(9999), reseal=False)
    t.shows_tree(disk)


@test
def no_good_sparing_table(t):
    disk = t.craft(small_tree(), sparing=Sparing())
    for sector in SPARING_TABLES:
        disk.image.erase(sector)
    t.shows_tree(disk)


def generations(revision=0x201):
    """Three states of one disc. Returns the volume and the trees."""
    trees = [
        directory({"first": file(noise(5000, 1)), "kept": file(b"old")}),
        directory({"kept": file(noise(7000, 2)), "second": directory({"x": file(b"x")})}),
        directory({"third": file(noise(9000, 3)), "kept": file(b"newest")}),
    ]
    volume = Volume(trees[0], vat=True, revision=revision, label="one")
    volume.record(trees[1], "two")
    volume.record(trees[2], "three")
    return volume, trees


REVISIONS = {"1.50": 0x150, "2.01": 0x201}


@cases(REVISIONS)
def vat_generations(t, revision):
    volume, trees = generations(revision)
    disk = t.craft(volume)
    t.shows_tree(disk)
    for entry, tree in zip(volume.vat_entries, trees, strict=False):
        t.shows_tree(disk, f"ro,lastblock={volume.sector(entry)}", tree)


@cases([3, 7, 200])
def vat_before_run_out_blocks(t, count):
    if count > 3:
        t.beyond_udf()
    volume, _ = generations()
    volume.append(bytes(count * 2048))
    t.shows_tree(t.craft(volume))


@test
def vat_before_unreadable_run_out_blocks(t):
    volume, _ = generations()
    volume.append(bytes(2 * 2048))
    device = t.mapped(t.craft(volume))
    device.fail_reads([volume.last_sector - 1, volume.last_sector])
    t.shows_tree(device)


TEARS = {
    "entry-missing": lambda image, volume: image.resize(volume.last_sector),
    "entry-half-written": lambda image, volume: image.write(
        volume.last_sector * 2048 + 100, b"?" * 99
    ),
    "table-missing": lambda image, volume: image.erase(volume.sector(volume.vat_table)),
    # The last block is then an ordinary file entry, which must not pass for a VAT.
    "cut-after-a-file-entry": lambda image, volume: image.resize(
        volume.sector(volume.place(volume.root["kept"]).entry) + 1
    ),
}


@cases({f"{r}-{name}": (REVISIONS[r], tear) for r in REVISIONS for name, tear in TEARS.items()})
def torn_vat_gives_the_one_before(t, case):
    t.beyond_udf()
    revision, tear = case
    volume, trees = generations(revision)
    disk = t.craft(volume)
    tear(disk.image, volume)
    t.shows_tree(disk, root=trees[1])
    if revision >= 0x200:
        equal(label(t.mount(disk)), "two", "label")


@test
def vat_of_several_blocks(t):
    root = directory({str(index): file(noise(20, index)) for index in range(200)})
    t.shows_tree(t.craft(root, vat=True, block_size=512))


@test
def inode_numbers_outlast_a_new_vat(t):
    t.beyond_udf()
    volume = Volume(small_tree(), vat=True)
    before = t.snapshot(t.craft(volume), facts=["ino"])
    volume.record(small_tree(), "again")
    equal(t.snapshot(t.craft(volume), facts=["ino"]), before)


@cases([layout for layout in LAYOUTS if layout != "metadata-shared"])
def inode_numbers_are_distinct(t, layout):
    tree = t.snapshot(t.craft(varied_tree(), **LAYOUTS[layout]), facts=["ino"])
    numbers = {name: facts["ino"] for name, facts in tree.items()}
    equal(numbers.pop("./sub/linked"), numbers["./linked"], "the hard link's inode")
    equal(len(set(numbers.values())), len(numbers), "distinct inode numbers")
    assert all(0 < number < 2**32 for number in numbers.values()), numbers


def copies(volume):
    """For each used block of the metadata partition, its main and its mirror sector."""
    template = volume.file_set
    return [volume.sectors(template._replace(block=b)) for b in sorted(volume.descriptors.blocks)]


MIRRORED = {name: LAYOUTS[name] for name in ("metadata", "metadata-sparable")}


@cases({**MIRRORED, "metadata-shared": LAYOUTS["metadata-shared"]})
def mirror_replaces_the_main_entry(t, layout):
    disk = t.craft(varied_tree(), **layout)
    disk.image.descriptor(disk.volume.sector(disk.volume.metadata_entries[0])).break_crc()
    t.shows_tree(disk)


@test
def mirror_entry_is_not_needed(t):
    disk = t.craft(varied_tree(), metadata=Metadata())
    disk.image.erase(disk.volume.sector(disk.volume.metadata_entries[1]))
    t.shows_tree(disk)


@cases(MIRRORED)
def mirror_replaces_blocks_with_bad_crcs(t, layout):
    """The two copies take turns at being bad, so that neither would do alone."""
    t.beyond_udf()
    disk = t.craft(varied_tree(), **layout)
    image = disk.image
    for index, sectors in enumerate(copies(disk.volume)):
        descriptor = image.descriptor(sectors[index % 3 == 2])
        # Directory blocks may begin in the middle of an entry; the next test has those.
        if descriptor.tag in list(Tag) and descriptor.tag != Tag.IDENTIFIER:
            descriptor.break_crc()
    t.shows_tree(disk)


@cases({"zeroed": bytes(2048), "one-bit-flipped": None})
def mirror_replaces_directory_blocks(t, replacement):
    t.beyond_udf()
    disk = t.craft(varied_tree(), metadata=Metadata())
    image, volume = disk.image, disk.volume
    for run in volume.place(volume.root["crowd"]).runs:
        offset = volume.sector(run.address) * 2048
        # Each name is a number followed by many an x.
        image.write(
            offset, replacement or image.read(offset, 2048).replace(b"x" * 9, b"xxxxyxxxx", 1)
        )
    t.shows_tree(disk)


@cases(MIRRORED)
def mirror_replaces_unreadable_blocks(t, layout):
    t.beyond_udf()
    device = t.mapped(t.craft(varied_tree(), **layout))
    device.fail_reads(pair[n % 3 == 2] for n, pair in enumerate(copies(device.disk.volume)))
    t.shows_tree(device)


@test
def both_copies_bad_costs_one_file(t):
    root = varied_tree()
    disk = t.craft(root, metadata=Metadata())
    for sector in disk.volume.sectors(disk.volume.place(root["long"]).entry):
        disk.image.descriptor(sector).break_crc()
    mount = t.mount(disk)
    with fails(*DAMAGE):
        read(mount / "long")
    same_tree(snapshot(mount / "crowd"), expected(root["crowd"]))


def patch_map(disk, offset, data):
    disk.image.patch_sequences(Tag.LOGICAL_VOLUME, 440 + offset, data)


def erase_metadata_entries(disk):
    for entry in disk.volume.metadata_entries:
        disk.image.erase(disk.volume.sector(entry))


def patch_vat_header(disk):
    disk.image.write(disk.volume.sector(disk.volume.vat_table) * 2048, u16(60000))


UNUSABLE = {
    "no-vat": ("vat-2.01", lambda disk: disk.image.erase(disk.volume.start, 64), errno.EIO),
    "vat-header-length": ("vat-2.01", patch_vat_header, errno.EUCLEAN),
    "both-metadata-entries": ("metadata", erase_metadata_entries, errno.EIO),
    "packet-length": ("sparable", lambda disk: patch_map(disk, 40, u16(0)), errno.EIO),
    "sparing-table-count": ("sparable", lambda disk: patch_map(disk, 42, b"\x09"), errno.EIO),
}


@cases(UNUSABLE)
def refused(t, case):
    layout, damage, code = case
    disk = t.craft(small_tree(), **LAYOUTS[layout])
    damage(disk)
    t.refused(disk, "ro,bs=2048", code)
