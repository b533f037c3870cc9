// SPDX-License-Identifier: GPL-2.0

//! Volumes with a freed-space set, with two partitions, and with a Unique ID Mapping stream.

use crate::{
    behaviour::{assert_spotless, file, mounted},
    disk::Disk,
    host::Host,
    judge::{self, Reading},
    volumes::layout,
};
use udfrs::{
    check::survey,
    repair::{repair, Scope},
    runs::Runs,
};
use udfrs_core::{
    engine::Policy,
    format::{
        address::BlockAddress,
        descriptor::{access, LogicalVolume, PartitionDescriptor},
        entry::ExtendedFileEntry,
        error::ErrorKind,
        extent::LongAd,
        fid::Fid,
        id_mapping,
        integrity::Integrity,
        put,
        tag::{id, Tag},
        view_mut, FromZeros,
    },
    media::Device,
    mount::NAMING,
    namei::Node,
};

/// The freed set and the unallocated one.
fn sets(disk: &Disk) -> [Runs; 2] {
    let maps = survey(disk, Default::default()).unwrap().maps;
    [0, 1].map(|index| maps[index].free.clone().unwrap())
}

#[test]
fn written_blocks_come_back_as_freed_and_are_used_again() {
    for flags in ["rewritable", "rewritable table"] {
        let (disk, mut host, root) = mounted(layout(512, flags), 1000);
        let (free, [_, blank]) = (host.usage().free, sets(&disk));
        (0..400).for_each(|n| _ = file(&mut host, root, &format!("{n}")));
        host.rest();
        let [_, unwritten] = sets(&disk);
        assert!(unwritten.count() + 400 <= blank.count());

        // So many pieces make a table continue outside its entry.
        for first in [0, 1] {
            for n in (first..400).step_by(2) {
                host.unlink(root, &format!("{n}")).unwrap();
            }
            host.unmount();
            assert_spotless(&disk);
            let [freed, unallocated] = sets(&disk);
            assert!(freed.count() >= 190);
            assert!(unallocated
                .iter()
                .all(|run| unwritten.gaps(run).count() == 0));
            host = Host::mount(&disk, Policy::default()).unwrap();
        }
        assert_eq!(host.usage().free, free);
        let large = file(&mut host, root, "large");
        host.preallocate(large, 0..(free - 20) * 512).unwrap();
        host.unmount();
        assert_spotless(&disk);
    }
}

/// The sectors of `disk` that start with a tag of this `kind`.
fn tagged(disk: &Disk, kind: u16) -> Vec<u64> {
    let is_one = |block: &[u8]| Tag::intact(block).is_ok_and(|tag| tag.id.get() == kind);
    let sectors = 0..disk.size() / 512;
    sectors
        .filter(|at| is_one(&disk.bytes(at * 512, 512)))
        .collect()
}

/// Writes the descriptor at `from`, as `change` leaves it, to `to`.
fn patch(disk: &Disk, from: u64, to: u64, change: impl FnOnce(&mut [u8])) {
    let mut block = disk.bytes(from * 512, 512);
    change(&mut block);
    view_mut::<Tag>(&mut block, 0).unwrap().location += (to - from) as u32;
    Tag::reseal(&mut block).unwrap();
    disk.put(to * 512, &block);
}

/// The first sector of the second partition and its blocks, which mkfs leaves unused.
const SECOND: (u32, u32) = (192, 64);

fn second_partition(disk: &Disk) -> Vec<u8> {
    disk.bytes(u64::from(SECOND.0) * 512, SECOND.1 as usize * 512)
}

/// Adds a second partition, which starts as the first one does.
fn add_partition(disk: &Disk, access: u32) {
    let terminators = tagged(disk, id::TERMINATOR);
    for sector in tagged(disk, id::PARTITION) {
        let end = *terminators.iter().find(|&&end| end > sector).unwrap();
        patch(disk, end, end + 1, |_| ());
        patch(disk, sector, end, |block| {
            let new: &mut PartitionDescriptor = view_mut(block, 0).unwrap();
            let start = disk.bytes(u64::from(new.start.get()) * 512, SECOND.1 as usize * 512);
            disk.put(u64::from(SECOND.0) * 512, &start);
            (new.number, new.head.sequence_number) = (1.into(), 99.into());
            (new.start, new.length) = (SECOND.0.into(), SECOND.1.into());
            (new.access, new.header) = (access.into(), FromZeros::new_zeroed());
        });
    }
    for sector in tagged(disk, id::LOGICAL_VOLUME) {
        patch(disk, sector, sector, |block| {
            put(block, size_of::<LogicalVolume>() + 6, &[1u8, 6, 1, 0, 1, 0]).unwrap();
            let logical: &mut LogicalVolume = view_mut(block, 0).unwrap();
            (logical.map_count, logical.maps_length) = (2.into(), 12.into());
            logical.head.tag.crc_length += 6;
        });
    }
    let sector = tagged(disk, id::INTEGRITY)[0];
    patch(disk, sector, sector, |block| {
        let (head, tables) = block.split_at(size_of::<Integrity>());
        let (free, size, rest) = (&tables[..4], &tables[4..8], &tables[8..]);
        let new = [head, free, &[0; 4], size, &SECOND.1.to_le_bytes(), rest].concat();
        block.copy_from_slice(&new[..512]);
        let integrity: &mut Integrity = view_mut(block, 0).unwrap();
        integrity.partitions = 2.into();
        integrity.tag.crc_length += 8;
    });
}

/// A volume whose second partition has the entry of "entry", and the data of "data".
fn two_partitions(access: u32) -> Disk {
    let (disk, mut host, root) = mounted(layout(512, "rewritable"), 40);
    let [_, data] = ["entry", "data"].map(|name| file(&mut host, root, name));
    host.write(data, 0, &[7; 1024]).unwrap();
    let sector = |address: BlockAddress| host.volume().resolve(address).unwrap().0 .0;
    let (root, data, start) = (sector(root), sector(data), sector(BlockAddress::default()));
    host.unmount();
    add_partition(&disk, access);

    let content = size_of::<ExtendedFileEntry>();
    patch(&disk, root, root, |block| {
        let name = &mut block[content + Fid::SHORTEST..];
        view_mut::<Fid>(name, 0).unwrap().icb.partition = 1.into();
        Tag::reseal(name).unwrap();
    });
    patch(&disk, data, data, |block| {
        let extent: &mut LongAd = view_mut(block, content).unwrap();
        let bytes = disk.bytes((start + u64::from(extent.block.get())) * 512, 1024);
        (extent.partition, extent.block) = (1.into(), (SECOND.1 - 2).into());
        disk.put(u64::from(SECOND.0 + SECOND.1 - 2) * 512, &bytes);
    });
    disk
}

#[test]
fn a_read_only_partition_is_neither_written_nor_given_out() {
    let disk = two_partitions(access::READ_ONLY);
    // That frees what the files had in the first partition.
    repair(&disk, Default::default(), Scope::All).unwrap();
    let (first, before) = (judge::check(&disk), second_partition(&disk));
    assert_eq!(first.errors().count(), 0, "{:?}", first.findings);

    let mut host = Host::mount(&disk, Policy::default()).unwrap();
    let (root, free) = (host.volume().root(), host.usage().free);
    for name in ["entry", "data"] {
        let fixed = host.lookup(root, name).unwrap();
        for refused in [
            host.write(fixed, 0, b"new"),
            host.set_size(fixed, 0),
            host.unlink(root, name),
            host.link(root, "link", fixed),
        ] {
            assert_eq!(refused.unwrap_err().kind, ErrorKind::NotPermitted);
        }
    }
    let new = file(&mut host, root, "new");
    host.write(new, 0, &[1; 5120]).unwrap();
    host.write_back(new);
    host.create_unnamed().unwrap();
    host.commit();

    let host = Host::mount(&disk, Policy::default()).unwrap();
    assert_eq!(host.usage().free, free - 11);
    judge::none(&judge::check(&disk), |finding| !first.has(finding.problem)).unwrap();
    assert!(second_partition(&disk) == before);
    let tree = Reading::of(&disk).tree;
    assert_eq!(*tree.files[&tree.child(0, "data").unwrap()].data, [7; 1024]);
}

#[test]
fn two_writable_partitions_are_refused() {
    let disk = two_partitions(access::OVERWRITABLE);
    let error = Host::mount(&disk, Policy::default()).err().unwrap();
    assert!(error.kind == ErrorKind::ReadOnly && error.cause.contains("several partitions"));
}

fn has_id_mapping(disk: &Disk) -> bool {
    let survey = survey(disk, Default::default()).unwrap();
    let address = survey.disc.file_set.unwrap().1.system_streams.address();
    let host = Host::mount(disk, Policy::default()).unwrap();
    let mut directory = Node::load(host.volume(), address).unwrap();
    let found = directory.lookup(host.volume(), NAMING, id_mapping::NAME.as_bytes());
    found.unwrap().is_some()
}

#[test]
fn recovery_rebuilds_the_id_mapping_unless_ids_have_outgrown_it() {
    for outgrown in [false, true] {
        let (disk, mut host, root) = mounted(layout(512, "mapped"), 400);
        (0..100).for_each(|n| _ = file(&mut host, root, &format!("{n}")));
        host.commit();
        // A block of the stream that did not arrive.
        let second = [&17u32.to_le_bytes()[..], &root.block.to_le_bytes()].concat();
        let holds_it =
            |&at: &u64| disk.bytes(at, 512)[id_mapping::offset_of(1)..].starts_with(&second);
        let block = (0..disk.size()).step_by(512).find(holds_it).unwrap();
        disk.put(block, &[0xff; 512]);
        let sector = tagged(&disk, id::INTEGRITY)[0];
        patch(&disk, sector, sector, |block| {
            view_mut::<Integrity>(block, 0).unwrap().next_unique_id += u64::from(outgrown) << 32;
        });

        let mut host = Host::mount(&disk, Policy::default()).unwrap();
        assert_spotless(&disk);
        host.unlink(root, "7").unwrap();
        file(&mut host, root, "later");
        host.unmount();
        assert_spotless(&disk);
        assert_eq!(has_id_mapping(&disk), !outgrown);
    }
}
