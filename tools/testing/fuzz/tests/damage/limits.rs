// SPDX-License-Identifier: GPL-2.0

//! Past each limit, the refusal comes after a bounded number of reads and names the limit. Any
//! scan on the way there can be killed.

use crate::draft::Draft;
use std::ops::Range;
use udfrs_core::{
    format::{
        address::FileBlock,
        descriptor::*,
        entry::{file_type, flag, IndirectEntry, STRATEGY_CHAINED},
        error::{Error, ErrorKind, Result},
        extent::{Allocation, AllocationExtent, ExtentAd, ExtentKind, Form, LongAd},
        integrity::Integrity,
        name::Utf8,
        tag::id,
        view_mut,
    },
    host::Vec,
    volume::{
        limit::{self, past},
        node::Node,
        write::Ledger,
        Volume,
    },
};
use udfrs_fuzz::medium::{Medium, State};

/// More than any mount of a seed takes, with a search for its VAT.
const USUAL_READS: u64 = 2000;

struct Trial<'a> {
    draft: &'a Draft,
    unreadable: Option<Range<u64>>,
    /// The reads that it may take beyond the usual.
    reads: u64,
}

fn trial(draft: &Draft, reads: u64) -> Trial<'_> {
    Trial {
        draft,
        unreadable: None,
        reads,
    }
}

impl Trial<'_> {
    fn run(&self, pauses: u32, work: &dyn Fn(&Volume) -> Result) -> (Medium, Result) {
        let medium = Medium::from(State {
            unreadable: self.unreadable.iter().cloned().collect(),
            pauses_left: Some(pauses).into(),
            unkillable: Some(0).into(),
            ..self.draft.device()
        });
        let volume = Volume::open(medium.clone(), &self.draft.options());
        (medium, volume.and_then(|volume| work(&volume)))
    }

    /// Expects `cause` from a mount or from `work`, as an error or in the log.
    fn expect(&self, cause: Error, work: impl Fn(&Volume) -> Result) {
        let (medium, result) = self.run(u32::MAX, &work);
        let mut said = medium.warnings.take();
        said.extend(result.err());
        assert!(
            said.iter().any(|error| error.cause == cause.cause),
            "{cause}: {said:?}"
        );
        let reads = medium.reads.get();
        assert!(reads <= USUAL_READS + self.reads, "{cause}: {reads} reads");
        if self.reads > USUAL_READS {
            let pauses = u32::MAX - medium.pauses_left.get().unwrap();
            let (medium, result) = self.run(pauses / 2, &work);
            assert_eq!(
                result.map_err(|error| error.kind),
                Err(ErrorKind::Interrupted)
            );
            assert!(medium.reads.get() < reads * 3 / 4, "{cause}: it went on");
        }
    }

    fn expect_at_mount(&self, cause: Error) {
        self.expect(cause, |_| Ok(()));
    }
}

fn extent(sector: u32, blocks: u32) -> ExtentAd {
    ExtentAd {
        length: (blocks * 512).into(),
        location: sector.into(),
    }
}

/// A volume whose main sequence is `blocks` descriptors, and then a pointer to the first.
fn sequence(blocks: u32, id: u16, fill: impl Fn(&mut [u8], u32)) -> Draft {
    let mut draft = Draft::new("", blocks + 1);
    let all = extent(draft.spare, blocks + 1);
    (0..blocks).for_each(|n| draft.put(draft.spare + n, id, |block| fill(block, n)));
    draft.put(draft.spare + blocks, id::VOLUME_POINTER, |block| {
        view_mut::<VolumePointer>(block, 0).unwrap().next = all;
    });
    draft.edit_all(id::ANCHOR, |anchor: &mut Anchor| anchor.main = all);
    draft
}

#[test]
fn recognition_sequence() {
    let mut draft = Draft::new("", 20_000);
    let descriptors = draft.bytes[RECOGNITION_START as usize..].chunks_mut(2048);
    descriptors.for_each(|descriptor| descriptor[..7].copy_from_slice(b"\0BEA01\x01"));
    trial(&draft, limit::RECOGNITION_DESCRIPTORS).expect_at_mount(past::RECOGNITION_DESCRIPTORS);
}

#[test]
fn volume_descriptor_sequence() {
    let draft = sequence(0, 0, |_, _| ());
    trial(&draft, 0).expect_at_mount(past::SEQUENCE_POINTERS);
    let draft = sequence(2000, id::IMPLEMENTATION_USE, |_, _| ());
    trial(&draft, limit::SEQUENCE_BLOCKS.into()).expect_at_mount(past::SEQUENCE_BLOCKS);
    let draft = sequence(100, id::PARTITION, |block, number| {
        view_mut::<PartitionDescriptor>(block, 0).unwrap().number = (number as u16).into();
    });
    trial(&draft, 0).expect_at_mount(past::PARTITIONS);
}

#[test]
fn integrity_and_file_set_sequences() {
    for (blocks, reads, cause) in [
        (1, limit::SEQUENCE_EXTENTS, past::SEQUENCE_EXTENTS),
        (100, limit::SEQUENCE_BLOCKS, past::SEQUENCE_BLOCKS),
    ] {
        for id in [id::INTEGRITY, id::FILE_SET] {
            let mut draft = Draft::new("", blocks);
            let model = draft.bytes[draft.find(id)[0]..][..512].to_vec();
            let (first, last) = (draft.spare, draft.spare + blocks - 1);
            let file_sets = LongAd::new(draft.address(first), blocks * 512);
            (first..=last).for_each(|at| draft.put(at, id, |block| block.copy_from_slice(&model)));
            draft.put(last, id, |block| match id {
                id::INTEGRITY => {
                    view_mut::<Integrity>(block, 0).unwrap().next = extent(first, blocks)
                }
                _ => view_mut::<FileSet>(block, 0).unwrap().next = file_sets,
            });
            draft.edit_all(id::LOGICAL_VOLUME, |logical: &mut LogicalVolume| match id {
                id::INTEGRITY => logical.integrity = extent(first, blocks),
                _ => logical.file_set = file_sets,
            });
            trial(&draft, reads.into()).expect_at_mount(cause);
        }
    }
}

#[test]
fn partitions_with_tables() {
    let mut draft = Draft::new("-r 2.60 -b 2048 --metadata=shared", 0);
    for at in draft.find(id::LOGICAL_VOLUME) {
        draft.put(at as u32 / 2048, id::LOGICAL_VOLUME, |block| {
            let metadata = size_of::<LogicalVolume>() + 6;
            (1..5).for_each(|n| block.copy_within(metadata..metadata + 64, metadata + n * 64));
            let logical: &mut LogicalVolume = view_mut(block, 0).unwrap();
            (logical.map_count, logical.maps_length) = (6.into(), (6 + 5 * 64).into());
        });
    }
    trial(&draft, 0).expect_at_mount(past::MAPS_WITH_TABLES);
}

#[test]
fn vat() {
    let mut draft = Draft::new("-m bdr", 0);
    draft.edit_entries(|entry| {
        entry.set_size(5 * limit::VAT_ENTRIES);
        entry.file_type() == file_type::VAT && entry.form() != Form::Embedded
    });
    trial(&draft, 0).expect_at_mount(past::VAT_ENTRIES);

    let mut draft = Draft::new("-m bdr", 100);
    (0..100).for_each(|n| _ = draft.put_entry(draft.spare + n, file_type::VAT, |_| ()));
    trial(&draft, 0).expect_at_mount(past::VAT_CANDIDATES);

    let draft = Draft::new("-m bdr", 8000);
    let unreadable = Some(u64::from(draft.spare) * 2048..u64::MAX);
    Trial {
        unreadable,
        ..trial(&draft, limit::VAT_UNREADABLE.into())
    }
    .expect_at_mount(past::VAT_UNREADABLE);
}

#[test]
fn indirect_entries() {
    let mut draft = Draft::new("", 2);
    let file = draft.put_entry(draft.spare, file_type::REGULAR, |entry| {
        entry.fields.base.icb.strategy.set(STRATEGY_CHAINED);
    });
    draft.put(draft.spare + 1, id::INDIRECT_ENTRY, |block| {
        view_mut::<IndirectEntry>(block, 0).unwrap().next = LongAd::new(file, 1024);
    });
    trial(&draft, 2 * limit::INDIRECT_ENTRIES as u64).expect(past::INDIRECT_ENTRIES, |volume| {
        Node::load(volume, file).map(drop)
    });
}

#[test]
fn allocation_descriptors() {
    const IN_BLOCK: usize = (512 - AllocationExtent::SIZE) / 8;
    let blocks = (limit::DESCRIPTORS / IN_BLOCK as u64) as u32 + 10_000;
    let mut draft = Draft::new("", blocks + 1);
    let first = draft.address(draft.spare + 1);
    let describe = |list: &mut [u8], offset, kind, block: u32| {
        let allocation = Allocation {
            kind,
            bytes: 512,
            address: first + block.into(),
        };
        Form::Short.encode(list, offset, &allocation).unwrap()
    };
    let file = draft.put_entry(draft.spare, file_type::REGULAR, |entry| {
        entry.content = Vec::filled(8, 0).unwrap();
        describe(&mut entry.content, 0, ExtentKind::Continuation, 0);
        entry.set_size(1 << 40);
    });
    let mut model = [0; 512];
    let last = (1..IN_BLOCK).fold(AllocationExtent::SIZE, |at, _| {
        describe(&mut model, at, ExtentKind::Hole, 0)
    });
    view_mut::<AllocationExtent>(&mut model, 0)
        .unwrap()
        .descriptors_length = (8 * IN_BLOCK as u32).into();
    for index in 1..=blocks {
        describe(&mut model, last, ExtentKind::Continuation, index);
        draft.put(draft.spare + index, id::ALLOCATION_EXTENT, |block| {
            block.copy_from_slice(&model)
        });
    }
    trial(&draft, limit::DESCRIPTORS / IN_BLOCK as u64).expect(past::DESCRIPTORS, |volume| {
        Node::load(volume, file)?
            .map(volume, FileBlock(1 << 30))
            .map(drop)
    });
}

#[test]
fn sizes_of_files_that_are_read_whole() {
    let mut draft = Draft::new("", 4);
    let mut sized = |offset, kind, most: u64| {
        draft.put_entry(draft.spare + offset, kind, |entry| entry.set_size(most + 1))
    };
    let directory = sized(0, file_type::DIRECTORY, limit::DIRECTORY_BYTES);
    let link = sized(1, file_type::SYMLINK, limit::SYMLINK_BYTES);
    let attributes = sized(2, file_type::ATTRIBUTES, limit::ATTRIBUTE_FILE_BYTES);
    let device = draft.put_entry(draft.spare + 3, file_type::BLOCK_DEVICE, |entry| {
        entry.fields.attribute_file = LongAd::new(attributes, 512);
    });
    let trial = trial(&draft, 0);
    trial.expect(past::DIRECTORY_BYTES, |volume| {
        Node::load(volume, directory)?.parent(volume).map(drop)
    });
    trial.expect(past::SYMLINK_BYTES, |volume| {
        Node::load(volume, link)?
            .link_target(volume, &Utf8)
            .map(drop)
    });
    trial.expect(past::ATTRIBUTE_FILE_BYTES, |volume| {
        Node::load(volume, device).map(drop)
    });
}

/// Within its limit too, a small volume cannot ask for much memory.
#[test]
fn size_of_the_mapping_stream() {
    let too_large = Error::corrupt("a file without holes is larger than the device");
    for (more, cause) in [(1, past::ID_MAPPING_BYTES), (0, too_large)] {
        let mut draft = Draft::new("-b 1024", 0);
        draft.edit_entries(|entry| {
            entry.content = Vec::new();
            entry.set_form(Form::Short);
            entry.set_size(limit::ID_MAPPING_BYTES + more);
            entry.file_type() == file_type::REGULAR
                && entry.fields.base.icb.flags.get() & flag::STREAM != 0
        });
        trial(&draft, 0).expect(cause, |volume| {
            Ledger::open(volume, Default::default()).map(drop)
        });
    }
}

/// The bitmap in memory goes by that size, even if the mirror has the right one.
#[test]
fn size_of_the_metadata_file() {
    let mut draft = Draft::new("-r 2.50", 0);
    draft.edit_entries(|entry| {
        entry.set_size(1 << 47);
        entry.file_type() == file_type::METADATA
    });
    let cause = Error::corrupt("metadata file larger than its partition");
    trial(&draft, 0).expect(cause, |volume| {
        Ledger::open(volume, Default::default()).map(drop)
    });
}

#[test]
fn the_manual_states_each_limit() {
    let manual = include_str!("../../../../../Documentation/filesystems/udfrs/safety.rst");
    let manual = manual.to_lowercase().replace(',', "");
    for past in past::ALL {
        let (most, what) = past.cause["past the limit of ".len()..]
            .split_once(' ')
            .unwrap();
        let states = |line: &str| {
            line.starts_with(&what.to_lowercase()) && line.ends_with(&format!(" {most}"))
        };
        assert!(manual.lines().any(states), "{past}");
    }
}
