// SPDX-License-Identifier: GPL-2.0

//! The kinds of damage that are injected.

use crate::common::memory::Memory;
use udfrs::{
    disc::space::SpaceMap,
    finding::{Findings, Problem, Problem::*},
};
use udfrs_core::{
    format::{
        address::BlockAddress,
        attribute,
        descriptor::{Anchor, FileSet, LogicalVolume},
        entry::file_type,
        extent::{Allocation, ExtentKind, LongAd, ShortAd},
        fid::Fid,
        integrity::{Integrity, IntegrityUse},
        partition::{SparingEntry, SparingTable},
        tag::{id, Tag},
        U32,
    },
    host,
};

pub struct Damage {
    pub name: &'static str,
    /// The options of mkfs.udfrs.
    pub layout: &'static str,
    pub inject: fn(&Memory),
    /// What the checker has to call it.
    pub problem: Problem,
    /// The paths, with all below them, whose data may be gone.
    pub lost: &'static [&'static str],
    /// The paths, with all below them, whose data has to survive under some other name.
    pub moved: &'static [&'static str],
}

const PLAIN: &str = "";
const OLD: &str = "-r 1.02 -b 2048 --ad=long";
const TABLE: &str = "--space=unalloctable";
const SPARABLE: &str = "-m cdrw --sparspace=64";
const MIRRORED: &str = "-r 2.50 -b 2048";
const SHARED: &str = "-r 2.50 -b 2048 --metadata=shared";
const STACKED: &str = "-m cdrw -r 2.50 --sparspace=64";

const NOWHERE: BlockAddress = BlockAddress {
    partition: 0,
    block: 0x00ff_ffff,
};

fn descriptor(volume: &Memory, id: u16) -> u64 {
    volume.disc().descriptor(id).unwrap().sector.0
}

fn reserve(volume: &Memory) -> u64 {
    volume.disc().anchor.reserve.location.get().into()
}

fn integrity(volume: &Memory) -> u64 {
    volume.disc().integrity.unwrap().sector.0
}

pub fn mark_open(volume: &Memory) {
    volume.edit(integrity(volume), 0, |head: &mut Integrity| {
        head.state.set(Integrity::OPEN)
    });
}

fn usage(volume: &Memory, change: fn(&mut IntegrityUse)) {
    volume.edit(
        integrity(volume),
        volume.disc().integrity.unwrap().head.use_offset(),
        change,
    );
}

fn file_set(volume: &Memory) -> u64 {
    volume.sector(volume.disc().file_set.unwrap().0)
}

fn space(volume: &Memory, index: usize) -> SpaceMap {
    volume
        .disc()
        .read_space(&mut Findings::default())
        .remove(index)
}

/// Records the block at `address` of a plain partition as free or not.
fn mark(volume: &Memory, address: BlockAddress, free: bool) {
    let (bit, size) = (24 * 8 + address.block as usize, volume.disc().size.length());
    let sector = volume.sector(space(volume, 0).address + (bit / 8 / size) as u64);
    let set = |byte: &mut u8| *byte = (*byte & !(1 << (bit % 8))) | (u8::from(free) << (bit % 8));
    volume.poke(sector, |block| set(&mut block[bit / 8 % size]));
}

/// A free block of a plain partition.
fn spare(volume: &Memory, index: u32) -> BlockAddress {
    BlockAddress {
        partition: 0,
        block: volume.disc().partitions[0].length - 50 + index,
    }
}

fn data(volume: &Memory, path: &str) -> BlockAddress {
    volume.file(path).extents[0].address
}

fn table(volume: &Memory, copy: usize) -> u64 {
    volume.disc().partitions[0].sparing().unwrap().map.tables[copy]
        .get()
        .into()
}

/// The sector of the entry of the metadata file, its mirror or its bitmap.
fn metadata(volume: &Memory, which: usize) -> u64 {
    let map = volume.disc().partitions[1].metadata().unwrap().map;
    volume.sector(BlockAddress {
        partition: 0,
        block: [map.file, map.mirror, map.bitmap][which].get(),
    })
}

/// Splits the file `large` into extents of one block, which takes a chain, and returns that.
fn fragment(volume: &Memory) -> [BlockAddress; 2] {
    let chain = [spare(volume, 0), spare(volume, 1)];
    chain.iter().for_each(|&block| mark(volume, block, false));
    volume.edit_extents("large", &chain, |extents| {
        let (whole, size) = (extents[0], volume.disc().size);
        *extents =
            udfrs::record::extents_up_to(whole.kind, whole.address, whole.bytes.into(), 1, size)
                .collect();
    });
    chain
}

fn point(volume: &Memory, name: &str, target: BlockAddress) {
    volume.edit_name(name, |fid, _| {
        (fid.icb.block, fid.icb.partition) = (target.block.into(), target.partition.into())
    });
}

fn unname(volume: &Memory, name: &str) {
    volume.edit_name(name, |fid, _| fid.characteristics |= Fid::DELETED);
}

macro_rules! damages {
    ($($name:ident, $layout:ident, $problem:ident $(, lost $lost:expr)? $(, moved $moved:expr)? => $inject:expr;)*) => {
        pub const ALL: &[Damage] = &[$(Damage {
            name: stringify!($name),
            layout: $layout,
            inject: $inject,
            problem: $problem,
            lost: damages!(@paths $($lost)?),
            moved: damages!(@paths $($moved)?),
        },)*];
    };
    (@paths) => { &[] };
    (@paths $paths:expr) => { &$paths };
}

damages! {
    recognition_zeroed, PLAIN, RecognitionMissing => |v| (64..76).for_each(|at| v.zero(at));
    first_anchor_bad_crc, PLAIN, AnchorDamaged => |v| v.flip(256, 20);
    two_anchors_zeroed, OLD, AnchorDamaged => |v| [256, v.disc().last.0].into_iter().for_each(|at| v.zero(at));
    last_anchor_misleads, PLAIN, AnchorsDiffer => |v| v.edit(v.disc().last.0, 0, |a: &mut Anchor| a.main.location.set(7));
    first_anchor_misleads, PLAIN, AnchorsDiffer => |v| v.edit(256, 0, |a: &mut Anchor| (a.main.location, a.reserve.location) = (7.into(), 7.into()));
    main_sequence_zeroed, PLAIN, SequenceDamaged => |v| (96..112).for_each(|at| v.zero(at));
    partition_descriptor_bad_crc, OLD, SequenceDamaged => |v| v.flip(descriptor(v, id::PARTITION), 190);
    reserve_sequence_zeroed, PLAIN, SequenceDamaged => |v| v.zero(reserve(v));
    both_sequences_holed, PLAIN, SequenceDamaged => |v| [reserve(v), descriptor(v, id::LOGICAL_VOLUME)].into_iter().for_each(|at| v.flip(at, 100));
    reserve_differs, PLAIN, SequencesDiffer => |v| v.edit(reserve(v) + 1, 0, |l: &mut LogicalVolume| l.label[1] = b'X');
    second_integrity_damaged, PLAIN, NewerDamaged => |v| v.poke(integrity(v) + 1, |block| block[0] = id::INTEGRITY as u8);
    integrity_zeroed, PLAIN, IntegrityDamaged => |v| v.zero(integrity(v));
    left_open, PLAIN, VolumeOpen => mark_open;
    file_count_wrong, PLAIN, FileCount => |v| usage(v, |u| u.summary.files.set(3));
    directory_count_wrong, OLD, DirectoryCount => |v| usage(v, |u| u.summary.directories.set(99));
    free_count_wrong, PLAIN, FreeCount => |v| v.edit(integrity(v), 80, |n: &mut U32| n.set(1));
    size_table_wrong, PLAIN, SizeTable => |v| v.edit(integrity(v), 84, |n: &mut U32| n.set(1));
    next_unique_id_low, PLAIN, NextUniqueId => |v| v.edit(integrity(v), 0, |i: &mut Integrity| i.next_unique_id.set(20));
    file_set_zeroed, PLAIN, FileSetDamaged => |v| v.zero(file_set(v));
    file_set_with_streams_zeroed, SPARABLE, FileSetDamaged => |v| v.zero(file_set(v));
    file_set_misleads, PLAIN, RootDamaged => |v| {
        let small = v.file("small").address.block;
        v.edit(file_set(v), 0, |set: &mut FileSet| set.root.block.set(small));
    };
    file_set_and_root_zeroed, PLAIN, FileSetDamaged, moved [""] => |v| [file_set(v), v.entry("")].into_iter().for_each(|at| v.zero(at));
    file_set_and_root_in_metadata_zeroed, SHARED, FileSetDamaged, moved [""] => |v| [file_set(v), v.entry("")].into_iter().for_each(|at| v.zero(at));
    file_set_and_root_zeroed_with_table, TABLE, FileSetDamaged, moved [""] => |v| [file_set(v), v.entry("")].into_iter().for_each(|at| v.zero(at));
    root_zeroed, PLAIN, RootDamaged, moved [""] => |v| v.zero(v.entry(""));
    system_streams_zeroed, SPARABLE, SystemStreamsDamaged => |v| v.zero(v.sector(v.disc().file_set.unwrap().1.system_streams.address()));
    bitmap_zeroed, PLAIN, SpaceMapDamaged => |v| v.zero(v.sector(space(v, 0).address));
    used_block_free, PLAIN, UsedBlocksFree => |v| mark(v, data(v, "large"), true);
    free_block_used, PLAIN, LeakedBlocks => |v| mark(v, spare(v, 0), false);
    table_zeroed, TABLE, SpaceMapDamaged => |v| v.zero(v.sector(space(v, 0).address));
    table_lists_used_blocks, TABLE, UsedBlocksFree => |v| v.edit(v.sector(space(v, 0).address), 40, |ad: &mut ShortAd| ad.block -= 20);
    entry_zeroed_on_open_volume, PLAIN, EntryLost, lost ["docs/a"] => |v| {
        v.zero(v.entry("docs/a"));
        mark_open(v);
    };
    entry_of_another_block, OLD, EntryLost, lost ["docs/a"] => |v| {
        let other = v.disc().read(v.file("docs/b").address).unwrap();
        v.poke(v.entry("docs/a"), |block| block.copy_from_slice(&other));
    };
    entry_bad_crc, PLAIN, EntryDamaged => |v| v.flip(v.entry("large"), 90);
    entry_bad_checksum, OLD, EntryDamaged => |v| v.flip(v.entry("docs"), 4);
    embedded_size_too_large, PLAIN, EntryDamaged => |v| v.edit_entry("small", |e| e.set_size(10_000));
    unknown_strategy, PLAIN, EntryDamaged => |v| v.edit_entry("large", |e| e.fields.base.icb.strategy.set(7));
    unknown_file_type, PLAIN, FileType => |v| v.edit_entry("large", |e| e.fields.base.icb.file_type = 77);
    directory_entry_zeroed, PLAIN, Orphan, moved ["docs"] => |v| v.zero(v.entry("docs"));
    directory_and_bitmap_zeroed, PLAIN, Orphan, moved ["docs"] => |v| [v.entry("docs"), v.sector(space(v, 0).address)].into_iter().for_each(|at| v.zero(at));
    directory_block_zeroed, PLAIN, DirectoryDamaged, moved ["many"] => |v| v.zero(v.sector(data(v, "many") + 3));
    directory_size_cut, OLD, Orphan, moved ["many"] => |v| v.edit_entry("many", |e| e.set_size(2048));
    directory_extent_outside, PLAIN, ExtentOutside, moved ["many"] => |v| v.edit_extents("many", &[], |e| e[0].address = NOWHERE);
    name_bad_crc, PLAIN, NameDamaged => |v| v.poke_name("large", |bytes| bytes[8] ^= 1);
    name_length_wrong, PLAIN, DirectoryDamaged, moved ["block"] => |v| v.poke_name("block", |bytes| bytes[19] = 200);
    name_undecodable, PLAIN, NameInvalid, moved ["large"] => |v| v.edit_name("large", |_, name| name[0] = 9);
    name_twice, PLAIN, NameDuplicate, moved ["docs/b"] => |v| v.edit_name("docs/b", |_, name| name[1] = b'a');
    name_leads_outside, PLAIN, EntryLost, moved ["large"] => |v| point(v, "large", NOWHERE);
    name_leads_to_data, OLD, EntryLost, moved ["small"] => |v| point(v, "small", data(v, "large"));
    file_named_as_directory, PLAIN, NameType => |v| v.edit_name("large", |fid, _| fid.characteristics = Fid::DIRECTORY);
    directory_named_as_file, PLAIN, NameType => |v| v.edit_name("docs", |fid, _| fid.characteristics = 0);
    parent_wrong, PLAIN, ParentWrong => |v| point(v, "docs/deep/..", v.file("many").address);
    parent_deleted, PLAIN, ParentMissing => |v| unname(v, "docs/..");
    directory_named_twice, PLAIN, DirectoryLinked => |v| point(v, "empty", v.file("docs/deep").address);
    directory_loop, PLAIN, DirectoryLinked, moved ["docs/deep/deeper"] => |v| point(v, "docs/deep/deeper", v.file("docs").address);
    detached_loop, PLAIN, Orphan, moved ["docs"] => |v| {
        point(v, "docs/deep/deeper", v.file("docs").address);
        unname(v, "docs");
    };
    orphan_file, OLD, Orphan, moved ["large"] => |v| unname(v, "large");
    orphan_when_the_name_is_taken, PLAIN, Orphan, moved ["large", "0123456789"] => |v| {
        v.edit_name("0123456789", |_, name| name[1..11].copy_from_slice(b"lost+found"));
        unname(v, "large");
    };
    link_count_low, PLAIN, LinkCountLow => |v| v.edit_entry("first", |e| e.fields.base.link_count.set(1));
    link_count_zero, PLAIN, LinkCountLow => |v| v.edit_entry("large", |e| e.fields.base.link_count.set(0));
    link_count_high, PLAIN, LinkCountHigh => |v| v.edit_entry("docs", |e| e.fields.base.link_count.set(9));
    unique_id_twice, PLAIN, UniqueIdShared => |v| v.edit_entry("large", |e| e.fields.end.unique_id.set(v.file("small").unique_id()));
    blocks_recorded_wrong, PLAIN, BlocksRecorded => |v| v.edit_entry("large", |e| e.fields.blocks_recorded.set(1));
    object_size_wrong, PLAIN, ObjectSize => |v| v.edit_entry("large", |e| e.fields.object_size.set(1));
    extent_outside, PLAIN, ExtentOutside, lost ["large"] => |v| v.edit_extents("large", &[], |e| e[0].address = NOWHERE);
    extent_in_no_partition, OLD, ExtentOutside, lost ["large"] => |v| v.edit_extents("large", &[], |e| e[0].address.partition = 9);
    extents_short, PLAIN, ExtentsShort, lost ["large"] => |v| v.edit_extents("large", &[], |e| e[0].bytes = 1024);
    size_absurd, PLAIN, ExtentsShort => |v| v.edit_entry("large", |e| e.set_size(1 << 60));
    extent_ends_mid_block, PLAIN, ExtentPartial => |v| v.edit_extents("large", &[], |e| {
        let rest = Allocation { kind: ExtentKind::Recorded, bytes: e[0].bytes - 512, address: e[0].address + 1 };
        e[0].bytes = 100;
        e.push(rest);
    });
    chain_zeroed, PLAIN, ExtentChain, lost ["large"] => |v| v.zero(v.sector(fragment(v)[0]));
    chain_bad_crc, PLAIN, ExtentChain => |v| v.flip(v.sector(fragment(v)[1]), 8);
    chain_of_another_block, PLAIN, ExtentChain => |v| v.edit(v.sector(fragment(v)[0]), 0, |tag: &mut Tag| tag.location += 7);
    chain_tag_zeroed, PLAIN, ExtentChain => |v| v.poke(v.sector(fragment(v)[0]), |block| block[..16].fill(0));
    file_typed_as_attributes, PLAIN, FileType => |v| v.edit_entry("large", |e| e.fields.base.icb.file_type = file_type::ATTRIBUTES);
    directory_typed_as_streams, PLAIN, FileType => |v| v.edit_entry("docs", |e| e.fields.base.icb.file_type = file_type::STREAM_DIRECTORY);
    chain_loops, PLAIN, ExtentChain, lost ["large"] => |v| {
        let first = fragment(v)[0];
        v.edit(v.sector(first), 504, |link: &mut ShortAd| link.block.set(first.block));
    };
    files_cross_linked, PLAIN, CrossLink, lost ["block"] => |v| v.edit_extents("block", &[], |e| e[0].address = data(v, "large"));
    file_covers_entries, PLAIN, CrossLink, lost ["block"] => |v| v.edit_extents("block", &[], |e| e[0].address = v.file("docs/a").address);
    file_covers_directory, PLAIN, CrossLink, lost ["block"] => |v| v.edit_extents("block", &[], |e| e[0].address = data(v, "many"));
    file_covers_bitmap, PLAIN, CrossLink, lost ["block"] => |v| v.edit_extents("block", &[], |e| e[0].address.block = 0);
    link_target_garbled, PLAIN, SymlinkDamaged, lost ["link"] => |v| v.edit_entry("link", |e| e.content[1] = 200);
    device_without_numbers, PLAIN, DeviceNumbers => |v| v.edit_entry("nothing", |e| e.fields.base.icb.file_type = file_type::BLOCK_DEVICE);
    attribute_header_bad, PLAIN, AttributesDamaged => |v| v.edit_entry("large", |e| {
        e.attributes = attribute::device_space((1, 3), 0, &v.disc().sealer()).unwrap();
        e.attributes[17] ^= 1;
    });
    attributes_garbled, OLD, AttributesDamaged => |v| v.edit_entry("large", |e| e.attributes = host::Vec::filled(64, 0xee).unwrap());
    attribute_file_lost, PLAIN, AttributeFileLost => |v| v.edit_entry("large", |e| e.fields.attribute_file = LongAd::new(spare(v, 0), 512));
    stream_directory_lost, PLAIN, StreamsLost => |v| v.edit_entry("large", |e| e.fields.stream_directory = LongAd::new(spare(v, 0), 512));
    sparing_table_zeroed, SPARABLE, SparingTableDamaged => |v| v.zero(table(v, 0));
    spare_listed_twice, SPARABLE, SparingTableDamaged => |v| v.edit(table(v, 1), 56, |e: &mut [SparingEntry; 2]| e[1] = e[0]);
    sparing_table_stale, SPARABLE, SparingTableStale => |v| {
        // The packet with the root moves, and only the second table hears of it.
        let (start, to) = (v.disc().partitions[0].sectors().start as usize, 288 * 2048);
        let mut bytes = v.bytes.borrow_mut();
        bytes.copy_within(start * 2048..(start + 32) * 2048, to);
        bytes[start * 2048..(start + 32) * 2048].fill(0xbd);
        drop(bytes);
        v.edit(table(v, 1), 0, |t: &mut SparingTable| t.sequence_number += 1);
        v.edit(table(v, 1), 56, |e: &mut SparingEntry| e.original.set(0));
    };
    metadata_file_zeroed, MIRRORED, MetadataFileDamaged => |v| v.zero(metadata(v, 0));
    mirror_file_zeroed, STACKED, MetadataFileDamaged => |v| v.zero(metadata(v, 1));
    shared_metadata_file_zeroed, SHARED, MetadataFileDamaged => |v| v.zero(metadata(v, 0));
    metadata_file_elsewhere, SHARED, MetadataFilesDiffer => |v| v.edit(metadata(v, 0), 216, |ad: &mut ShortAd| ad.block += 32);
    mirror_on_file_data, MIRRORED, MirrorDiffers => |v| {
        let first = data(v, "docs/a").block;
        v.edit(metadata(v, 1), 216, |ad: &mut ShortAd| ad.block.set(first));
    };
    mirror_file_elsewhere, SHARED, MetadataFilesDiffer => |v| v.edit(metadata(v, 1), 216, |ad: &mut ShortAd| ad.block += 32);
    metadata_entry_zeroed, MIRRORED, MetadataBlockDamaged => |v| v.zero(v.entry("docs"));
    metadata_directory_zeroed, STACKED, MetadataBlockDamaged => |v| v.zero(v.sector(data(v, "many") + 1));
    metadata_file_set_zeroed, MIRRORED, MetadataBlockDamaged => |v| v.zero(file_set(v));
    mirror_block_zeroed, MIRRORED, MirrorDiffers => |v| v.zero(v.disc().sector(v.file("docs").address, 1).unwrap().0);
    metadata_bitmap_entry_zeroed, MIRRORED, SpaceMapDamaged => |v| v.zero(metadata(v, 2));
    metadata_bitmap_wrong, MIRRORED, UsedBlocksFree => |v| v.poke(metadata(v, 2) + 1, |block| block[25] = 0xff);
    metadata_orphans, MIRRORED, Orphan, moved ["many"] => |v| v.edit_entry("many", |e| e.set_size(2048));
    unmirrored_directory_zeroed, SHARED, EntryLost, moved ["docs"] => |v| v.zero(v.entry("docs"));
}
