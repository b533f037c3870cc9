// SPDX-License-Identifier: GPL-2.0

//! The rules that the Philips verifier has taught: we keep each, and the checker sees a breach.

use crate::{
    common::{self, ctl, memory::Memory, mkfs, noise, run},
    Studio,
};
use std::{
    fs::{self, File, FileTimes},
    os::unix::fs::FileExt,
    time::UNIX_EPOCH,
};
use udfrs::{finding::Problem, record};
use udfrs_core::format::{
    address::BlockAddress, attribute::AttributeSpace, extent::Allocation, fid::Fid,
    space::SpaceEntry, tag::Tag, view, view_mut,
};

fn sound(studio: &Studio) -> Memory {
    let memory = Memory::new(fs::read(&studio.image).unwrap());
    assert!(memory.check().findings.is_empty(), "{:?}", memory.check());
    memory
}

fn assert_warns(memory: &Memory, problem: Problem, words: &str) {
    let report = memory.check();
    let is_it =
        |own: &udfrs::finding::Finding| own.problem == problem && own.detail.contains(words);
    assert!(
        report.is_clean() && report.findings.iter().any(is_it),
        "{report:?}"
    );
}

/// An empty volume, to which the engine has added the tree.
fn added(studio: &Studio, options: &str) -> Memory {
    run(mkfs(options).arg("-f").arg(&studio.image).arg("4000"));
    run(ctl("add", &studio.image).arg(studio.tree.join(".")));
    sound(studio)
}

#[test]
fn a_mirror_beside_its_file_is_warned_of() {
    let studio = Studio::new();
    let memory = added(&studio, "-m bdre");
    let disc = memory.disc();
    let (metadata, start) = (
        disc.partitions[1].metadata().unwrap(),
        disc.partitions[0].sectors().start,
    );
    // Each copy gains a unit, one after the other.
    for (replica, entry) in [metadata.map.file, metadata.map.mirror]
        .into_iter()
        .enumerate()
    {
        let file = metadata.files[replica].as_ref().unwrap();
        let address = BlockAddress {
            partition: 0,
            block: 1024 + 32 * (1 - replica as u32),
        };
        let extents = [
            file.extents[0],
            Allocation {
                address,
                bytes: 65_536,
                ..file.extents[0]
            },
        ];
        let mut grown = file.entry.with_content(&[]).unwrap();
        grown.set_size(file.entry.size() + 65_536);
        record::set_extents(&mut grown, &extents, &[], disc.size, disc.sealer()).unwrap();
        let block = record::entry_block(&grown, file.address, disc.size, disc.sealer()).unwrap();
        memory.poke(start + u64::from(entry.get()), |old| {
            old.copy_from_slice(&block)
        });
    }
    assert!(memory.check().has(Problem::MirrorNear));
}

#[test]
fn four_sparing_tables_lie_apart() {
    let memory = added(&Studio::new(), "-m dvdrw --spartable=4");
    let disc = memory.disc();
    let mut tables = Vec::from_iter(
        disc.partitions[0]
            .sparing()
            .unwrap()
            .tables()
            .map(|at| at.0),
    );
    tables.sort();
    assert!(tables.len() == 4 && tables.windows(2).all(|pair| pair[1] - pair[0] > 1000));
}

#[test]
fn an_absent_section_of_attributes_is_marked_as_the_revision_wants() {
    let studio = Studio::new();
    studio.put("node", "");
    for (options, absent) in [("-r 1.02", 80), ("-r 1.50", 80), ("-r 2.00", u32::MAX)] {
        let memory = added(&studio, options);
        let (block, sealer) = (memory.file("node").address.block, memory.disc().sealer());
        let mut space =
            udfrs_core::format::attribute::device_space((1, 3), block, &sealer).unwrap();
        let header: &mut AttributeSpace = view_mut(&mut space, 0).unwrap();
        assert_eq!(
            [header.implementation_start, header.application_start].map(|at| at.get()),
            [absent; 2]
        );
        header.application_start = (u32::MAX - absent + 80).into();
        Tag::reseal(&mut space).unwrap();
        memory.edit_entry("node", |entry| entry.attributes = space);
        assert_warns(&memory, Problem::AttributesForm, "absent section");
    }
    studio.master("-m cdr -r 1.50");
    let memory = sound(&studio);
    let space = memory.disc().vat.unwrap().file.entry.attributes;
    let header: &AttributeSpace = view(&space, 0).unwrap();
    assert_eq!(header.application_start.get() as usize, space.len());
}

#[test]
fn a_full_space_table_has_a_descriptor() {
    let studio = Studio::new();
    // The size at which no block is free depends on the alignment of all the others.
    let is_full = |blocks: &usize| {
        studio.put("filling", noise(1, blocks * 512));
        studio
            .master("--space unalloctable --packetlen 1")
            .contains(" 0 free")
    };
    assert!((1..=32).any(|blocks| is_full(&blocks)));
    let memory = sound(&studio);
    let table = memory.disc().partitions[0].sectors().start;
    memory.edit(table, 0, |entry: &mut SpaceEntry| {
        assert_eq!(entry.descriptors_length.get(), 8);
        entry.descriptors_length = 0.into();
    });
    assert_warns(&memory, Problem::SpaceMapForm, "length 0");
}

#[test]
fn before_2_01_the_crc_of_a_continuation_covers_only_its_header() {
    let studio = Studio::new();
    let file = File::create(studio.tree.join("holes")).unwrap();
    (0..150).for_each(|at| file.write_all_at(b"data", at << 16).unwrap());
    for (options, is_old) in [("-r 2.00", true), ("-r 2.01", false)] {
        studio.master(options);
        for memory in [sound(&studio), added(&studio, options)] {
            let sector = memory.sector(memory.file("holes").chain[0]);
            memory.edit(sector, 0, |tag: &mut Tag| {
                assert_eq!(tag.crc_length.get() == 8, is_old);
                tag.crc_length = 496.into();
            });
            assert_eq!(memory.check().has(Problem::TagForm), is_old);
        }
    }
}

#[test]
fn before_2_01_no_deleted_name_is_marked_or_repeats() {
    let studio = Studio::new();
    let names = Vec::from_iter((0..200).map(|n| format!("{}{n}", "x".repeat(n * 7 % 50))));
    names.iter().for_each(|name| studio.put(name, ""));
    studio.put("zz", "");
    for options in ["-r 1.02", "-r 2.00"] {
        added(&studio, options);
        run(ctl("rm", &studio.image).args(&names));
        run(ctl("add", &studio.image).args(names[100..].iter().map(|own| studio.tree.join(own))));
        let memory = sound(&studio);
        let directory = memory.disc().read_directory(&memory.file(""));
        let mut recorded = Vec::from_iter(directory.slots().skip(1).map(|own| own.recorded_name()));
        assert!(recorded.len() > 150 && recorded.iter().all(|name| name[0] == 8));
        recorded.sort();
        assert!(recorded.windows(2).all(|pair| pair[0] != pair[1]));
    }
    for (name, complaint) in [(b"\x08zz", "repeats a name"), (b"\xfeyy", "too short")] {
        studio.put("yy", "");
        studio.master("-r 2.00");
        let memory = sound(&studio);
        memory.edit_name("yy", |fid, recorded| {
            fid.characteristics |= Fid::DELETED;
            recorded[..3].copy_from_slice(name);
        });
        assert!(memory
            .check()
            .findings
            .iter()
            .any(|own| own.summary().contains(complaint)));
    }
}

#[test]
fn a_directory_of_any_length_from_mkfs_grows_in_one_extent() {
    let (studio, more) = (Studio::new(), Studio::new());
    (0..3).for_each(|clip| more.put(&format!("9{clip:04}.m2ts"), ""));
    for clip in 0..40 {
        studio.put(&format!("{clip:05}.m2ts"), "");
        run(studio.mkfs("-m bdre").arg(&studio.image).arg("4000"));
        run(ctl("add", &studio.image).arg(more.tree.join(".")));
        assert!(sound(&studio).file("").extents.len() <= 1, "{clip}");
    }
}

#[test]
fn a_copy_is_created_at_the_earliest_of_its_times() {
    let studio = Studio::new();
    studio.put("file", common::noise(1, 10));
    let age = || {
        let file = File::open(studio.tree.join("file")).unwrap();
        file.set_times(FileTimes::new().set_accessed(UNIX_EPOCH))
            .unwrap();
    };
    age();
    studio.master("");
    age();
    for memory in [sound(&studio), added(&studio, "")] {
        memory.edit_entry("file", |entry| {
            assert_eq!(entry.fields.created.year.get(), 1970);
            entry.fields.created = entry.fields.modified;
        });
        assert_warns(&memory, Problem::TimeOrder, "");
    }
}
