// SPDX-License-Identifier: GPL-2.0

//! The rules for xattrs, and the widening of plain entries that they need.

use crate::{
    behaviour::{assert_spotless, file, mounted},
    disk::{Disk, Event},
    host::Host,
    judge::{self, entry_at, Reading},
    volumes::layout,
};
use udfrs::finding::Severity;
use udfrs_core::{
    engine::Policy,
    format::{
        address::BlockAddress,
        attribute::{device_space, AttributeSpace},
        entry::Entry,
        error::ErrorKind,
        fid::Fid,
        name::Utf8,
        tag::Sealer,
        time::{Time, Timestamp},
        view, IntoBytes,
    },
    inode::Kind,
    media::Device,
};

/// Changes the entry at `address` behind the back of `host`, which has to mount again.
fn patch(host: &Host, address: BlockAddress, change: impl FnOnce(&mut Entry, &Sealer)) {
    let volume = host.volume();
    let mut entry = entry_at(volume, address).unwrap();
    let tag = entry.fields.base.tag;
    let sealer = Sealer {
        version: tag.version.get(),
        serial: tag.serial.get(),
        revision: 0x201,
    };
    change(&mut entry, &sealer);
    let mut block = vec![0; volume.medium.block_size.length()];
    entry.encode(&mut block, address.block, &sealer).unwrap();
    let (disk, size) = (&host.disk, block.len());
    let old = disk.bytes(volume.resolve(address).unwrap().0 .0 * size as u64, size);
    // That finds the mirror's copy too.
    for at in (0..disk.size()).step_by(size) {
        if disk.bytes(at, 512) == old[..512] {
            disk.put(at, &block);
        }
    }
}

/// Makes the entry at `address` a plain one.
pub fn narrow(host: &Host, address: BlockAddress) {
    if host.volume().has_streams() {
        patch(host, address, |entry, _| entry.set_extended(false));
    }
}

fn remount(host: Host) -> Host {
    let disk = host.disk.clone();
    host.unmount();
    assert_spotless(&disk);
    Host::mount(&disk, Policy::default()).unwrap()
}

/// Makes a volume with an empty file called "plain", which has a plain entry.
fn with_plain(kind: Kind) -> (Host, BlockAddress, BlockAddress) {
    let (disk, mut host, root) = mounted(layout(512, "-r 2.01"), 400);
    let plain = host.create(root, "plain", kind, "").unwrap();
    host.rest();
    narrow(&host, plain);
    (Host::mount(&disk, Policy::default()).unwrap(), root, plain)
}

/// Runs `change` on a copy of `disk`. Wherever its writes are cut off, the volume has to be sound.
fn change_and_cut(disk: &Disk, change: impl FnOnce(&mut Host)) -> Host {
    let mut host = Host::mount(&disk.fork(), Policy::default()).unwrap();
    change(&mut host);
    let host = remount(host);
    let cut = disk.fork();
    for event in host.disk.0.trace.borrow().iter() {
        if let Event::Write(offset, block) = event {
            cut.put(*offset, block);
            judge::none(&judge::check(&cut), |f| f.severity == Severity::Error).unwrap();
            assert!(Reading::of(&cut).damaged.is_empty());
        }
    }
    host
}

#[test]
fn widening_keeps_the_data_of_a_full_entry() {
    let (mut host, _, plain) = with_plain(Kind::Regular);
    for size in [296, 297, 336] {
        host.write(plain, 0, &vec![7; size]).unwrap();
        host = remount(host);
        let mut changed =
            change_and_cut(&host.disk, |h| h.set_xattr(plain, "user.a", b"1").unwrap());
        assert_eq!(changed.read(plain), vec![7; size]);
        let entry = entry_at(changed.volume(), plain).unwrap();
        assert!(entry.is_extended());
        assert_eq!(entry.fields.object_size.get(), size as u64 + 1);
        assert_eq!(entry.content.len() == size, size == 296);
    }
}

#[test]
fn widening_keeps_the_extents_of_a_full_entry() {
    let (mut host, _, plain) = with_plain(Kind::Regular);
    for extent in 0..14 {
        host.write(plain, extent * 1024 + 512, &[9; 512]).unwrap();
        host = remount(host);
        let mut changed =
            change_and_cut(&host.disk, |h| h.set_xattr(plain, "user.a", b"1").unwrap());
        assert!(changed.read(plain) == host.read(plain));
        assert_eq!(changed.xattrs(plain).len(), 1);
    }
}

/// The entry of the directory is full of names at first, and later of extents.
#[test]
fn a_directory_is_widened_while_its_names_change() {
    let (mut host, root, plain) = with_plain(Kind::Directory);
    let name = |n: usize| format!("{n}{}", "x".repeat(if n < 8 { 0 } else { 240 }));
    let mut tight = 0;
    for last in 0..44 {
        // Data in between keeps the directory's blocks apart.
        let made = file(&mut host, plain, &name(last));
        host.write(made, 0, &[1; 512]).unwrap();
        host = remount(host);
        tight += usize::from(entry_at(host.volume(), plain).unwrap().content.len() > 296);
        for grows in [false, true] {
            let mut changed = change_and_cut(&host.disk, |h| {
                h.set_xattr(plain, "user.a", b"1").unwrap();
                if grows {
                    h.create(plain, "new", Kind::Directory, "").unwrap();
                }
                h.rename((plain, &name(last)), (root, "out"), false)
                    .unwrap();
            });
            assert_eq!(changed.attributes(plain).links, 2 + u32::from(grows));
            assert!((0..last).all(|n| changed.lookup(plain, &name(n)).is_some()));
        }
    }
    assert!(tight >= 3, "{tight}");
}

/// A space of attributes with a File Times attribute, padded to `length` bytes.
fn file_times(entry: &mut Entry, at: (BlockAddress, &Sealer), created: Time, length: usize) {
    entry.attributes = device_space((0, 0), at.0.block, at.1).unwrap();
    entry.attributes.truncate(size_of::<AttributeSpace>());
    let own = (length - size_of::<AttributeSpace>()) as u32;
    let head = [5, 1, own, 12, 1].map(u32::to_le_bytes);
    (entry.attributes.extend_from_slice(head.as_flattened())).unwrap();
    let time = Timestamp::new(created, Default::default());
    entry.attributes.extend_from_slice(time.as_bytes()).unwrap();
    entry.attributes.resize(length, 0).unwrap();
}

#[test]
fn widening_keeps_the_attributes_and_the_creation_time() {
    let created = Time {
        seconds: 1_000_000_000,
        nanoseconds: 5000,
    };
    for (length, refusal) in [(56, None), (280, None), (284, Some(ErrorKind::NoSpace))] {
        let (host, _, plain) = with_plain(Kind::Regular);
        patch(&host, plain, |entry, sealer| {
            file_times(entry, (plain, sealer), created, length)
        });
        let before = entry_at(host.volume(), plain).unwrap().attributes;
        let mut host = Host::mount(&host.disk, Policy::default()).unwrap();
        let result = host.set_xattr(plain, "user.a", b"1");
        assert_eq!(result.err().map(|error| error.kind), refusal);
        let mut host = remount(host);
        assert_eq!(host.attributes(plain).created, created);
        assert_eq!(*entry_at(host.volume(), plain).unwrap().attributes, *before);
    }
}

#[test]
fn streams_use_no_unique_id_and_leave_nothing_behind() {
    let (_, mut host, root) = mounted(layout(512, "-r 2.01"), 400);
    let owner = file(&mut host, root, "owner");
    let before = host.usage();
    host.set_xattr(owner, "user.large", &[3; 65_536]).unwrap();
    host.set_xattr(owner, "trusted.empty", b"").unwrap();
    let mut host = remount(host);
    assert_eq!(host.usage().names, before.names);
    assert_eq!(host.usage().free, before.free - 3 - 128);
    assert_eq!(host.attributes(owner).links, 1);
    let fields = entry_at(host.volume(), owner).unwrap().fields;
    assert_eq!(fields.base.link_count.get(), 2);
    let directory = entry_at(host.volume(), fields.stream_directory.address()).unwrap();
    let parent: &Fid = view(&directory.content, 0).unwrap();
    assert_eq!(parent.characteristics, Fid::PARENT);

    host.remove_xattr(owner, "user.large").unwrap();
    host.remove_xattr(owner, "trusted.empty").unwrap();
    let mut host = remount(host);
    assert_eq!(host.usage(), before);
    let next = file(&mut host, root, "next");
    assert_eq!(
        host.attributes(next).unique_id,
        fields.end.unique_id.get() + 1
    );
}

#[test]
fn user_names_cannot_reach_private_streams() {
    let (_, mut host, root) = mounted(layout(512, "-r 2.01"), 100);
    host.set_xattr(root, "trusted.a", b"secret").unwrap();
    for name in [
        "user.*Linux.1.trusted.a",
        "user.*Linux.2.b",
        "user.*UDF NT ACL",
        "system.other",
    ] {
        let refusals = [
            host.set_xattr(root, name, b"x"),
            host.remove_xattr(root, name),
        ];
        assert_eq!(
            refusals.map(|r| r.unwrap_err().kind),
            [ErrorKind::NotPermitted; 2]
        );
        let found = host.with_node(root, |volume, node| {
            node.xattr(volume, &Utf8, name.as_bytes())
        });
        assert!(found.unwrap().is_none());
    }
    assert_eq!(Vec::from_iter(host.xattrs(root).into_keys()), ["trusted.a"]);
}

#[test]
fn another_files_streams_are_left_alone() {
    let (disk, mut host, root) = mounted(layout(512, "-r 2.01"), 100);
    let [owner, other] = ["owner", "other"].map(|name| file(&mut host, root, name));
    host.set_xattr(owner, "user.a", b"1").unwrap();
    host.rest();
    let pointer = entry_at(host.volume(), owner)
        .unwrap()
        .fields
        .stream_directory;
    patch(&host, other, |entry, _| {
        entry.fields.stream_directory = pointer
    });
    let mut host = Host::mount(&disk, Policy::default()).unwrap();
    let refusals = [
        host.set_xattr(other, "user.a", b"2"),
        host.remove_xattr(other, "user.a"),
    ];
    assert_eq!(
        refusals.map(|r| r.unwrap_err().kind),
        [ErrorKind::Corrupt; 2]
    );
}

#[test]
fn volumes_before_2_00_have_no_xattrs() {
    let (_, mut host, root) = mounted(layout(512, "-r 1.50"), 100);
    let error = host.set_xattr(root, "user.a", b"1").unwrap_err();
    assert_eq!(error.kind, ErrorKind::Unsupported);
}

#[test]
fn a_file_without_streams_costs_no_read() {
    let (disk, mut host, root) = mounted(layout(512, "-r 2.01"), 100);
    host.attributes(root);
    let reads = disk.0.reads.get();
    let found = host.with_node(root, |volume, node| {
        node.xattr(volume, &Utf8, b"security.capability")
    });
    assert!(found.unwrap().is_none() && host.xattrs(root).is_empty());
    assert_eq!(disk.0.reads.get(), reads);
}
