// SPDX-License-Identifier: GPL-2.0

//! Past each limit, the refusal comes after a bounded number of reads and names the limit. Any
//! scan on the way there can be killed.

use crate::draft::{Draft, SEALER};
use std::{
    ops::{ControlFlow, Range},
    rc::Rc,
    time::Duration,
};
use udfrs_core::{
    engine::{open_volume, platform::Platform},
    format::{
        address::{BlockAddress, FileBlock},
        descriptor::*,
        entry::{file_type, flag, Entry, ExtendedFileEntry, IndirectEntry, STRATEGY_CHAINED},
        error::{Error, ErrorKind, Result},
        extent::{Allocation, AllocationExtent, ExtentAd, ExtentKind, Form, LongAd},
        fid::Fid,
        ident::EntityId,
        integrity::Integrity,
        name::Utf8,
        partition::VatHeader,
        tag::{id, Tag},
        view, view_mut,
    },
    host::Vec,
    media::mmc::{self, Data, FaultKind, Reply, Transport},
    mount::{Mount, NAMING},
    namei::Node,
    volume::{
        limit::{self, past},
        Volume,
    },
};
use udfrs_fuzz::{
    medium::{Medium, State, Tail},
    seed::RECIPES,
    Case,
};
use udfrs_recorder::{opcode, Profile};

/// More than any mount of a seed takes, with a search for its VAT.
const USUAL_READS: u64 = 2000;

struct Trial<'a> {
    draft: &'a Draft,
    unreadable: Option<Range<u64>>,
    tail: Option<Tail>,
    /// The reads that it may take beyond the usual.
    reads: u64,
}

fn trial(draft: &Draft, reads: u64) -> Trial<'_> {
    Trial {
        draft,
        unreadable: None,
        tail: None,
        reads,
    }
}

impl Trial<'_> {
    fn run(&self, pauses: u32, work: &dyn Fn(&Mount) -> Result) -> (Medium, Result) {
        let medium = Medium::from(State {
            unreadable: self.unreadable.iter().cloned().collect(),
            tail: self.tail.clone(),
            pauses_left: Some(pauses).into(),
            unkillable: Some(0).into(),
            ..self.draft.device()
        });
        let volume = open_volume(medium.clone(), &self.draft.options());
        let mount = volume.and_then(|volume| Mount::new(volume, NAMING));
        (medium, mount.and_then(|mount| work(&mount)))
    }

    /// Expects `cause` from a mount or from `work`, as an error or in the log.
    fn expect_in_time(&self, cause: Error, work: &dyn Fn(&Mount) -> Result) -> Medium {
        let (medium, result) = self.run(u32::MAX, work);
        let mut said = medium.warnings.take();
        said.extend(result.err());
        assert!(
            said.iter().any(|error| error.cause == cause.cause),
            "{cause}: {said:?}"
        );
        let reads = medium.reads.get();
        assert!(reads <= USUAL_READS + self.reads, "{cause}: {reads} reads");
        medium
    }

    /// The same, and that a long scan stops when its caller is killed.
    fn expect(&self, cause: Error, work: impl Fn(&Volume) -> Result) {
        let work = |mount: &Mount| work(mount.volume());
        let medium = self.expect_in_time(cause, &work);
        if self.reads > USUAL_READS {
            let reads = medium.reads.get();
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

/// The block of the newest VAT of `draft`, with its data embedded and as another system's.
/// Also returns where the data starts.
fn foreign_vat(draft: &mut Draft) -> (std::vec::Vec<u8>, usize) {
    let decode = |at: usize| {
        let block = &draft.bytes[at..][..draft.block_size];
        Entry::decode(block, view::<Tag>(block, 0).unwrap().location.get()).unwrap()
    };
    let mut entries = draft.find(id::EXTENDED_FILE_ENTRY).into_iter().map(decode);
    let mut entry = entries
        .rfind(|entry| entry.file_type() == file_type::VAT)
        .unwrap();
    if entry.form() != Form::Embedded {
        let extent = entry.form().decode(&entry.content, 0).next().unwrap();
        let data = draft.sector(draft.start + extent.address.block);
        entry.content = Vec::copy_of(&data[..entry.size() as usize]).unwrap();
        entry.set_form(Form::Embedded);
    }
    let mut block = vec![0; draft.block_size];
    entry.encode(&mut block, 0, &SEALER).unwrap();
    let fields = view_mut::<ExtendedFileEntry>(&mut block, 0).unwrap();
    fields.end.implementation = EntityId::new("*Another", [0; 8]);
    // A CRC that covers nothing need not be computed a million times.
    view_mut::<Tag>(&mut block, 0).unwrap().crc_length.set(0);
    Tag::reseal(&mut block).unwrap();
    (block, draft.block_size - entry.room(draft.block_size))
}

#[test]
fn generations_by_other_systems() {
    let mut draft = Draft::new("-m bdr", 0);
    let (start, blocks) = (draft.start, limit::GENERATIONS + 10_000);
    let length = draft.spare + blocks - start;
    draft.edit_all(id::PARTITION, |partition: &mut PartitionDescriptor| {
        partition.length.set(length)
    });
    let (model, data) = foreign_vat(&mut draft);
    let fill = Rc::new(move |block: &mut [u8], sector: u32| {
        block.copy_from_slice(&model);
        view_mut::<Tag>(block, 0).unwrap().relocate(sector - start);
        view_mut::<VatHeader>(block, data)
            .unwrap()
            .previous
            .set(sector - start - 1);
    });
    let tail = Some(Tail {
        block_size: draft.block_size as u64,
        blocks,
        fill,
    });
    Trial {
        tail,
        ..trial(&draft, limit::GENERATIONS.into())
    }
    .expect(past::GENERATIONS, |volume| {
        let mut newest = None;
        volume.generations(&mut |generation| {
            newest = Some(generation.number);
            ControlFlow::Break(())
        })?;
        assert_eq!(newest, Some(limit::GENERATIONS));
        Ok(())
    });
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

/// The short descriptors that fit in a block of a chain.
fn in_block(block_size: usize) -> usize {
    (block_size - AllocationExtent::SIZE) / 8
}

/// Fills `sectors` with a chain of extents of `kind`, which all are its own first block.
/// Returns the descriptor that leads to it.
fn put_chain(draft: &mut Draft, sectors: Range<u32>, kind: ExtentKind) -> [u8; 8] {
    let (first, size) = (draft.address(sectors.start), draft.block_size);
    let describe = |list: &mut [u8], offset, kind, block: u32| {
        let allocation = Allocation {
            kind,
            bytes: size as u32,
            address: first + block.into(),
        };
        Form::Short.encode(list, offset, &allocation).unwrap()
    };
    let mut model = vec![0; size];
    let last = (1..in_block(size)).fold(AllocationExtent::SIZE, |at, _| {
        describe(&mut model, at, kind, 0)
    });
    view_mut::<AllocationExtent>(&mut model, 0)
        .unwrap()
        .descriptors_length = (8 * in_block(size) as u32).into();
    for (sector, next) in sectors.clone().zip(1..) {
        match sector + 1 < sectors.end {
            true => describe(&mut model, last, ExtentKind::Continuation, next),
            false => describe(&mut model, last, kind, 0),
        };
        draft.put(sector, id::ALLOCATION_EXTENT, |block| {
            block.copy_from_slice(&model)
        });
    }
    let mut link = [0; 8];
    describe(&mut link, 0, ExtentKind::Continuation, 0);
    link
}

/// Records a file of a terabyte, whose extents are those of `chain`.
fn put_chained(draft: &mut Draft, sector: u32, chain: [u8; 8]) -> BlockAddress {
    draft.put_entry(sector, file_type::REGULAR, |entry| {
        entry.content = Vec::copy_of(&chain).unwrap();
        entry.set_size(1 << 40);
    })
}

#[test]
fn allocation_descriptors() {
    let reads = limit::DESCRIPTORS / in_block(512) as u64;
    let blocks = reads as u32 + 10_000;
    let mut draft = Draft::new("", blocks + 1);
    let entry = draft.spare;
    let chain = put_chain(&mut draft, entry + 1..entry + 1 + blocks, ExtentKind::Hole);
    let file = put_chained(&mut draft, entry, chain);
    trial(&draft, reads).expect(past::DESCRIPTORS, |volume| {
        Node::load(volume, file)?
            .map(volume, FileBlock(1 << 30))
            .map(drop)
    });
}

/// The streams share one chain, so that a small volume has room for them. Whoever deletes a file
/// holds the writer, and cannot be killed.
#[test]
fn extents_of_a_deleted_file_and_its_streams() {
    const STREAMS: u32 = 80;
    const CHAIN: u32 = 200;
    let (mut draft, mut end) = (Draft::new("-b 4096", 0), 0);
    draft.edit_all(id::PARTITION, |partition: &mut PartitionDescriptor| {
        end = partition.start.get() + partition.length.get();
    });
    let (size, home) = (draft.block_size, end - CHAIN - STREAMS - 1);
    assert!((home..end).all(|sector| draft.sector(sector).iter().all(|&byte| byte == 0)));

    let chain = put_chain(&mut draft, end - CHAIN..end, ExtentKind::Recorded);
    let mut names = vec![];
    for index in 1..=STREAMS {
        let stream = LongAd::new(put_chained(&mut draft, home + index, chain), size as u32);
        let name = format!("\x08{index}");
        let (mut fid, block) = (
            vec![0; Fid::size_for(name.len())],
            draft.address(home).block,
        );
        Fid::encode(&mut fid, 0, stream, name.as_bytes(), block, &SEALER).unwrap();
        names.extend(fid);
    }
    let streams = draft.put_entry(home, file_type::STREAM_DIRECTORY, |entry| {
        udfrs::record::embed(entry, &names).unwrap()
    });
    draft.edit_entries(|entry| {
        entry.fields.stream_directory = LongAd::new(streams, size as u32);
        entry.file_type() == file_type::SYMLINK
    });

    let reads = (limit::FREED_EXTENTS / in_block(size)) as u64;
    trial(&draft, reads).expect_in_time(past::FREED_EXTENTS, &|mount| {
        mount.start_writing(Default::default())?;
        let root = mount.root()?;
        root.unlink(b"link", &root.lookup(b"link")?.unwrap())?;
        // Had freeing the file failed, the volume would be halted.
        mount.engine().check_writable().unwrap();
        Ok(())
    });
}

/// A recorder that claims to have so many tracks.
struct Boastful(Medium, u16);

impl Transport for Boastful {
    fn execute(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Reply {
        match (cdb[0], data) {
            (opcode::READ_DISC_INFORMATION, Data::In(reply)) => {
                let outcome = self.0.execute(cdb, Data::In(reply), timeout);
                [reply[11], reply[6]] = self.1.to_be_bytes();
                outcome
            }
            (_, data) => self.0.execute(cdb, data, timeout),
        }
    }

    fn max_transfer(&self) -> usize {
        self.0.max_transfer()
    }

    fn sleep(&self, _: Duration) {}
}

#[test]
fn tracks_that_a_drive_reports() {
    let recipe = RECIPES
        .iter()
        .position(|recipe| recipe.2 == Some(Profile::BdR));
    let medium = Medium::from(State::of(&Case::sound(recipe.unwrap())));
    let believed = |tracks| {
        let disc = mmc::Drive::new(&Boastful(medium.clone(), tracks)).disc();
        disc.map(|disc| disc.last_track).map_err(|fault| fault.kind)
    };
    assert_eq!(believed(8192), Ok(8192));
    assert_eq!(believed(8193), Err(FaultKind::Garbled));
    assert_eq!(believed(u16::MAX), Err(FaultKind::Garbled));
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
        trial(&draft, 0).expect_in_time(cause, &|mount| mount.start_writing(Default::default()));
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
    trial(&draft, 0).expect_in_time(cause, &|mount| mount.start_writing(Default::default()));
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
