// SPDX-License-Identifier: GPL-2.0

//! Single rules of the writer.

use crate::{
    disk::{Disk, Event},
    host::Host,
    judge::{self, Reading},
    volumes::{layout, Layout},
};
use udfrs::finding::Problem;
use udfrs_core::{
    dir::Cursor,
    engine::Policy,
    format::{
        address::{BlockAddress, FileBlock},
        error::ErrorKind,
        integrity::{Integrity, IntegrityUse},
        name::Utf8,
        note::{Note, Step},
        put,
        tag::{id, Tag},
        view, view_mut, U32,
    },
    inode::{Kind, Location},
    mount::NAMING,
};

pub fn mounted(layout: Layout, blocks: usize) -> (Disk, Host, BlockAddress) {
    let disk = layout.make(blocks);
    let host = Host::mount(&disk, layout.policy).unwrap();
    let root = host.volume().root();
    (disk, host, root)
}

pub fn file(host: &mut Host, directory: BlockAddress, name: &str) -> BlockAddress {
    host.create(directory, name, Kind::Regular, "").unwrap()
}

pub fn assert_spotless(disk: &Disk) {
    judge::none(&judge::check(disk), |_| true).unwrap();
}

/// Changes the integrity descriptor of a volume with 512-byte blocks.
fn patch_integrity(disk: &Disk, change: impl FnOnce(&mut [u8])) {
    let is_it =
        |&sector: &u64| Tag::require(&disk.bytes(sector * 512, 512), sector, id::INTEGRITY).is_ok();
    let offset = (0..256).find(is_it).unwrap() * 512;
    let mut block = disk.bytes(offset, 512);
    change(&mut block);
    Tag::reseal(&mut block).unwrap();
    disk.put(offset, &block);
}

#[test]
fn a_mount_without_changes_writes_nothing() {
    let (disk, host, _) = mounted(layout(512, ""), 100);
    host.unmount();
    assert!(disk
        .0
        .trace
        .borrow()
        .iter()
        .all(|event| matches!(event, Event::Flush)));
}

#[test]
fn names_that_udf_cannot_hold_are_refused() {
    let (_, mut host, root) = mounted(layout(512, ""), 100);
    for (name, outcome) in [
        ("a".repeat(254), None),
        ("a".repeat(255), Some(ErrorKind::NameTooLong)),
        ("語".repeat(85), None),
        ("語".repeat(86), Some(ErrorKind::NameTooLong)),
        (format!("ж{}", "a".repeat(126)), None),
        (
            format!("ж{}", "a".repeat(127)),
            Some(ErrorKind::NameTooLong),
        ),
        ("\u{feff}mark".into(), Some(ErrorKind::Invalid)),
        ("..a".into(), None),
        ("..a".into(), Some(ErrorKind::Exists)),
    ] {
        let made = host.create(root, &name, Kind::Fifo, "");
        assert_eq!(made.err().map(|error| error.kind), outcome, "{name}");
        assert!(outcome.is_some() || host.lookup(root, &name) == made.ok());
    }
}

#[test]
fn small_files_fill_the_volume_to_its_last_blocks() {
    for flags in ["", "--space=unalloctable"] {
        let (disk, mut host, root) = mounted(layout(512, flags), 2000);
        let free = host.usage().free;
        let count = (0..)
            .take_while(|n| {
                host.create(root, &format!("{n}"), Kind::Regular, "")
                    .is_ok()
            })
            .count();
        assert_eq!(host.usage().available, 0, "{:?}", host.usage());
        assert!(host.usage().free <= free / 256, "{:?}", host.usage());
        // Every other name goes first, which cuts the free space into as many pieces as can be.
        for first in [0, 1] {
            (first..count)
                .step_by(2)
                .for_each(|n| host.unlink(root, &format!("{n}")).unwrap());
            host.unmount();
            assert_spotless(&disk);
            host = Host::mount(&disk, Policy::default()).unwrap();
        }
        assert_eq!(host.usage().free, free);
        assert!(host.with_node(root, |_, node| node.embedded().is_some()));
    }
}

#[test]
fn deleted_entries_are_used_again() {
    let (_, mut host, root) = mounted(layout(512, ""), 1000);
    (100..300).for_each(|n| _ = file(&mut host, root, &format!("name{n}")));
    host.commit();
    let size = host.attributes(root).size;
    for round in 4..9 {
        (0..90).for_each(|n| {
            host.unlink(
                root,
                &format!(
                    "name{}",
                    n + if round == 4 { 100 } else { round * 100 - 100 }
                ),
            )
            .unwrap()
        });
        host.commit();
        (0..90).for_each(|n| _ = file(&mut host, root, &format!("name{}", n + round * 100)));
        assert_eq!(host.attributes(root).size, size);
    }
}

#[test]
fn a_listing_goes_on_rightly_while_the_directory_changes() {
    let (_, mut host, root) = mounted(layout(512, ""), 2000);
    let name = |n: usize| format!("{n}{}", "x".repeat(n % 40));
    (0..300).for_each(|n| _ = file(&mut host, root, &name(n)));
    let (mut seen, mut offset) = (Vec::new(), 0);
    for round in 0.. {
        let next = host.with_node(root, |volume, node| {
            let mut cursor = Cursor::new(offset);
            let listed = cursor.next(node, volume, NAMING).unwrap();
            offset = cursor.offset().into();
            listed
        });
        let Some(listed) = next else { break };
        seen.push(String::from_utf8(listed.name.to_vec()).unwrap());
        // The entries around the position go, and others of other lengths take their room.
        if round < 100 {
            host.unlink(root, &name(3 * round)).unwrap();
            host.unlink(root, &name(3 * round + 1)).unwrap();
            host.commit();
            file(&mut host, root, &format!("new{}", name(round * 7)));
        }
    }
    for stayed in (2..300).step_by(3).map(name) {
        assert_eq!(
            seen.iter().filter(|name| **name == stayed).count(),
            1,
            "{stayed}"
        );
    }
    assert_eq!(*host.disk.0.warnings.borrow(), [""; 0]);
}

#[test]
fn files_past_the_longest_extent_are_recorded() {
    let (disk, mut host, root) = mounted(layout(512, ""), 500);
    let big = file(&mut host, root, "big");
    let far = (5 << 30) + 100;
    host.write(big, far, b"end").unwrap();
    host.unmount();
    assert_spotless(&disk);

    let mut host = Host::mount(&disk, Policy::default()).unwrap();
    assert_eq!(host.attributes(big).size, far + 3);
    let found = host.with_node(big, |volume, node| {
        [0, far / 512].map(|b| node.map(volume, FileBlock(b)).unwrap())
    });
    assert_eq!(
        (found[0].location, found[0].blocks),
        (Location::Hole, far / 512)
    );
    assert!(matches!(found[1].location, Location::Written(_)));
    assert_eq!(
        host.set_size(big, (1 << 42) + 1).unwrap_err().kind,
        ErrorKind::TooBig
    );
}

#[test]
fn a_wrong_free_count_is_put_right() {
    for wrong in [0, 7, 1_000_000] {
        let disk = layout(512, "").make(200);
        let right = Host::mount(&disk, Policy::default()).unwrap().usage().free;
        patch_integrity(&disk, |block| {
            _ = put(block, size_of::<Integrity>(), &U32::new(wrong)).unwrap()
        });
        let mut host = Host::mount(&disk, Policy::default()).unwrap();
        assert_eq!(host.usage().free, right);
        let root = host.volume().root();
        file(&mut host, root, "one");
        host.unmount();
        assert_spotless(&disk);
    }
}

/// Leaves a volume open with a file that has no name, and returns the blocks that are free.
fn crash_with_an_orphan() -> (Disk, u64) {
    let (disk, mut host, root) = mounted(layout(512, ""), 200);
    file(&mut host, root, "kept");
    let orphan = host.create_unnamed().unwrap();
    host.write(orphan, 0, &[1; 5120]).unwrap();
    host.rest();
    assert!(
        judge::check(&disk).state.open,
        "a volume with an unnamed file was closed"
    );
    (disk, host.usage().free)
}

#[test]
fn our_own_orphans_are_freed() {
    let (disk, free) = crash_with_an_orphan();
    assert_eq!(
        Host::mount(&disk, Policy::default()).unwrap().usage().free,
        free + 11
    );
    assert_spotless(&disk);
    assert_eq!(*disk.0.warnings.borrow(), [""; 0]);
}

#[test]
fn nothing_is_freed_for_another_system() {
    let (disk, free) = crash_with_an_orphan();
    // This is all that `udf` changes when it writes to an open volume.
    patch_integrity(&disk, |block| {
        view_mut::<Integrity>(block, 0).unwrap().recorded.year += 1
    });
    for (round, name) in ["first", "second"].into_iter().enumerate() {
        let mut host = Host::mount(&disk, Policy::default()).unwrap();
        assert_eq!(host.usage().free, free - round as u64);
        let root = host.volume().root();
        file(&mut host, root, name);
        host.unmount();
        let report = judge::check(&disk);
        assert!(report.state.open && !report.has(Problem::UsedBlocksFree));
    }
    assert!(disk.0.warnings.borrow()[0].contains("hibernating"));
}

#[test]
fn a_note_of_a_later_version_forbids_writing() {
    let (disk, _) = crash_with_an_orphan();
    patch_integrity(&disk, |block| {
        block[view::<Integrity>(block, 0).unwrap().use_offset() + 46] = 3
    });
    let error = Host::mount(&disk, Policy::default()).err().unwrap();
    assert!(error.kind == ErrorKind::ReadOnly && error.cause.contains("later version"));
    assert_eq!(Reading::of(&disk).tree.files.len(), 2);
}

#[test]
fn a_commit_goes_on_after_a_write_error() {
    let mut failed = 0;
    for allowed in 0.. {
        let (disk, mut host, root) = mounted(layout(512, ""), 200);
        let directory = host.create(root, "directory", Kind::Directory, "").unwrap();
        file(&mut host, root, "old");
        host.rest();
        host.rename((root, "old"), (directory, "new"), false)
            .unwrap();
        host.begin_commit();
        disk.0.writes_left.set(Some(allowed));
        if host.try_end_commit().is_ok() {
            break;
        }
        failed += 1;
        disk.0.writes_left.set(None);
        host.unmount();
        assert_spotless(&disk);
        assert!(Reading::of(&disk)
            .tree
            .at(&["directory".into(), "new".into()])
            .is_some());
    }
    assert!(failed >= 4);
}

#[test]
fn the_label_changes_everywhere() {
    let (disk, mut host, _) = mounted(layout(512, ""), 100);
    let label = "Архив 2026, a label longer than thirty bytes";
    host.set_label(label.as_bytes()).unwrap();
    for refused in [String::new(), "x".repeat(127)] {
        let error = host.set_label(refused.as_bytes()).unwrap_err();
        assert_eq!(error.kind, ErrorKind::Invalid);
    }
    host.rest();
    assert_eq!(&*host.volume().label(&Utf8, 255).unwrap(), label.as_bytes());
    assert_spotless(&disk);
}

#[test]
fn an_intent_that_names_no_directory_is_refused() {
    let (disk, mut host, root) = mounted(layout(512, ""), 200);
    let huge = file(&mut host, root, "huge");
    host.set_size(huge, 5 << 30).unwrap();
    host.commit();
    patch_integrity(&disk, |block| {
        let integrity: &mut Integrity = view_mut(block, 0).unwrap();
        integrity.implementation_length += size_of::<Step>() as u32;
        integrity.tag.crc_length += size_of::<Step>() as u16;
        let note = integrity.use_offset() + size_of::<IntegrityUse>();
        view_mut::<Note>(block, note).unwrap().steps = 1.into();
        let step: &mut Step = view_mut(block, note + size_of::<Note>()).unwrap();
        (step.directory_block, step.offset) = (huge.block.into(), u32::MAX.into());
    });
    let error = Host::mount(&disk, Policy::default()).err().unwrap();
    assert_eq!(
        (error.kind, error.cause),
        (ErrorKind::ReadOnly, "not a directory")
    );
}

#[test]
fn the_entry_of_a_file_that_recovery_freed_counts_as_free() {
    let (disk, mut host, root) = mounted(layout(512, ""), 200);
    let (kept, orphan) = (
        file(&mut host, root, "kept"),
        host.create_unnamed().unwrap(),
    );
    host.commit();
    let host = Host::mount(&disk, Policy::default()).unwrap();
    assert_eq!(
        [kept, orphan].map(|at| host.engine().is_free(at)),
        [false, true]
    );
}

#[test]
fn only_reserved_blocks_expect_data() {
    let (_, mut host, root) = mounted(layout(512, ""), 200);
    let made = file(&mut host, root, "file");
    host.preallocate(made, 0..2048).unwrap();
    host.write(made, 512, b"data").unwrap();
    let found = host.with_node(made, |volume, node| {
        [0, 1].map(|b| node.map(volume, FileBlock(b)).unwrap().location)
    });
    assert!(matches!(
        found,
        [Location::Preallocated(_), Location::Unwritten(_)]
    ));
}

#[test]
fn an_emptied_directory_is_short_again_before_it_takes_a_name() {
    for committed in [false, true] {
        let (_, mut host, root) = mounted(layout(512, ""), 500);
        (0..200).for_each(|n| _ = file(&mut host, root, &format!("{n}")));
        if committed {
            host.commit();
        }
        (0..200).for_each(|n| host.unlink(root, &format!("{n}")).unwrap());
        file(&mut host, root, "a name that fits no gap");
        assert!(host.with_node(root, |_, node| node.embedded().is_some()));
    }
}
