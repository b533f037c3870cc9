// SPDX-License-Identifier: GPL-2.0

//! What other systems may record, and udfrs does not.

use super::{
    files::assert_mapped,
    image::*,
    specimens::{self, choose},
    volume::{assert_ours, descriptors},
};
use crate::{
    behaviour::file,
    disk::Disk,
    host::Host,
    judge::Reading,
    model::Tree,
    packets::put_file,
    recording::open,
    volumes::{self, layout},
};
use udfrs::{
    ctl::settings::{set_protection, Protection},
    mkfs::layout::{Choices, Media},
};
use udfrs_core::{
    engine::open_volume,
    format::time::Time,
    inode::{Kind, Update},
    volume::Options,
};

/// A volume with the specimens' files, to be changed behind the driver's back.
struct Patient {
    disk: Disk,
    choices: Choices,
    /// As it was before any patch.
    image: Image,
    tree: Tree,
}

fn le(number: u64, bytes: usize) -> Vec<u8> {
    number.to_le_bytes()[..bytes].to_vec()
}

/// Changes the descriptor that starts `bytes`, and seals it again.
fn amend(bytes: &mut [u8], changes: &[(usize, &[u8])]) {
    for (at, new) in changes {
        bytes[*at..][..new.len()].copy_from_slice(new);
    }
    let crc = crc(&bytes[16..][..bytes.u16(10) as usize]);
    bytes[8..10].copy_from_slice(&crc.to_le_bytes());
    bytes[4] = checksum(bytes);
}

impl Patient {
    fn new(media: Media, revision: u16) -> Self {
        let choices = choose(media, revision, 2048);
        let (disk, _) = specimens::make(&choices);
        Self::of(disk, choices)
    }

    fn of(disk: Disk, choices: Choices) -> Self {
        let (image, tree) = (Image::of(&disk, 2048), Reading::of(&disk).tree);
        Self {
            disk,
            choices,
            image,
            tree,
        }
    }

    fn mount(&self) -> Host {
        specimens::mount(&self.disk, &self.choices)
    }

    /// Has the driver add its files, without the huge one.
    fn changed(self) -> Self {
        specimens::change(self.mount());
        let mut host = self.mount();
        let sparse = host.find(&["sparse".into()]);
        host.set_size(sparse, 260 * 2048).unwrap();
        host.unmount();
        Self::of(self.disk, self.choices)
    }

    fn now(&self) -> Image {
        Image::of(&self.disk, 2048)
    }

    /// Writes a changed copy of the descriptor at `offset` in the sector `from` to the sector `to`.
    fn copy(&self, (from, offset): (u64, usize), to: u64, changes: &[(usize, &[u8])]) {
        let mut block = self.disk.bytes(from * 2048, 2048);
        amend(&mut block[offset..], changes);
        if offset != 0 && [tag::ENTRY, tag::EXTENDED_ENTRY].contains(&block.u16(0)) {
            amend(&mut block, &[]);
        }
        self.disk.put(to * 2048, &block);
    }

    fn patch(&self, sector: u64, changes: &[(usize, &[u8])]) {
        self.copy((sector, 0), sector, changes);
    }

    fn patch_sequences(&self, id: u64, changes: &[(usize, &[u8])]) {
        for found in self.image.sequences().concat() {
            if found.u16(0) == id {
                self.patch(found.location, changes);
            }
        }
    }

    fn entry(&self, path: &str) -> u64 {
        self.image.sector(self.image.file(path).unwrap().address)
    }

    /// Changes a name in the root, which is kept in its entry.
    fn patch_name(&self, name: &str, changes: &[(usize, &[u8])]) {
        let root = &self.image.files[0];
        let found = root.children().find(|found| text(found.recorded()) == name);
        let offset = root.offset(176, 216) + found.unwrap().offset as usize;
        self.copy((self.entry(""), offset), self.entry(""), changes);
    }

    fn assert_reads_as_before(&self) {
        let reading = Reading::of(&self.disk);
        assert!(reading.damaged.is_empty());
        assert_eq!(reading.tree.differs(&self.tree), None);
    }

    fn assert_takes_a_file(&self) {
        let mut host = self.mount();
        let root = host.volume().root();
        let new = put_file(&mut host, root, "new", &[5; 9000]);
        host.unmount();
        assert!(self.mount().read(new) == [5; 9000]);
    }
}

#[test]
fn a_sequence_may_end_with_its_extent() {
    let patient = Patient::new(Media::Hd, 0x201);
    let image = &patient.image;
    // After each extent comes a descriptor that would prevail, and lead nowhere.
    for (sequence, at) in image.sequences().iter().zip([16, 24]) {
        let (logical, end) = (image.descriptor(tag::LOGICAL), sequence[5].location);
        let changes = [(12, &*le(end, 4)), (16, &le(99, 4)), (252, &le(999, 4))];
        patient.copy((logical.location, 0), end, &changes);
        for anchor in image.anchors() {
            patient.patch(anchor, &[(at, &le(5 * 2048, 4))]);
        }
    }
    let (set, integrity) = (image.file_set(), image.integrity().location);
    let (first, next) = (image.start + set.location, le(set.location + 1, 4));
    patient.copy(
        (first, 0),
        first + 1,
        &[(12, &next), (44, &[9]), (404, &le(999, 4))],
    );
    let changes = [(12, &*le(integrity + 1, 4)), (128, &le(0x300, 2))];
    patient.copy((integrity, 0), integrity + 1, &changes);
    patient.patch_sequences(tag::LOGICAL, &[(248, &le(2048, 4)), (432, &le(2048, 4))]);
    patient.assert_reads_as_before();
}

#[test]
fn what_is_written_gets_our_identifier_and_the_serial_number_of_the_anchors() {
    let disk = layout(2048, "-r 2.01").make(2000);
    let patient = Patient::of(disk, Choices::default());
    for anchor in patient.image.anchors() {
        patient.patch(anchor, &[(6, &le(77, 2))]);
    }
    assert!(patient.image.files[0].entry.entity(168).contains("UDFFS"));
    specimens::change(patient.mount());
    let mut host = patient.mount();
    host.set_label(b"new").unwrap();
    host.unmount();

    let mut image = patient.now();
    // Nothing has changed the system's stream directory.
    image.files.retain(|file| file.path != ":");
    for file in &image.files {
        assert_ours(&file.entry[168..]);
    }
    for (id, at) in [
        (tag::PRIMARY, 388),
        (tag::INFORMATION, 352),
        (tag::LOGICAL, 272),
    ] {
        assert_ours(&image.descriptor(id)[at..]);
    }
    assert_ours(&image.integrity()[88..]);
    let made = [
        tag::INTEGRITY,
        tag::CONTINUATION,
        tag::EXTENDED_ENTRY,
        tag::ATTRIBUTES,
    ];
    for found in descriptors(&image) {
        let is_new_name = found.u16(0) == tag::NAME && found[18] & bit::PARENT == 0;
        if is_new_name || made.contains(&found.u16(0)) {
            assert_eq!(found.u16(6), 77, "tag {}", found.u16(0));
        }
    }
}

#[test]
fn the_maximum_write_revision_rises_only_with_a_change_and_never_falls() {
    for (recorded, after) in [(0x150, 0x201), (0x260, 0x260)] {
        let patient = Patient::new(Media::Hd, 0x150);
        patient.patch(
            patient.image.integrity().location,
            &[(132, &le(recorded, 2))],
        );
        patient.mount().unmount();
        assert_eq!(patient.now().integrity().u16(132), recorded);
        patient.assert_takes_a_file();
        assert_eq!(patient.now().integrity().u16(132), after);
    }
}

#[test]
fn hard_protection_in_either_descriptor_cannot_be_cleared() {
    for (logical, set) in [(1, 2), (2, 1)] {
        let patient = Patient::new(Media::Hd, 0x201);
        let image = &patient.image;
        patient.patch_sequences(tag::LOGICAL, &[(242, &[logical])]);
        patient.patch(image.start + image.file_set().location, &[(442, &[set])]);
        let refusal = set_protection(&patient.disk, Default::default(), Protection::Off);
        assert!(refusal.unwrap_err().to_string().contains("permanent"));
        let refusal = Host::mount(&patient.disk, Default::default()).err();
        assert_eq!(refusal.unwrap().cause, "the volume is write-protected");
    }
}

#[test]
fn the_highest_file_set_is_the_one_shown() {
    for (first, second, shown) in [(0, 1, "/old"), (1, 0, "")] {
        let patient = Patient::new(Media::Hd, 0x201);
        let image = &patient.image;
        let block = image.file_set().location;
        let (sector, old) = (image.start + block, image.file("/old").unwrap());
        let changes = [
            (12, &*le(block + 1, 4)),
            (40, &[second]),
            (404, &le(old.address.block, 4)),
        ];
        patient.copy((sector, 0), sector + 1, &changes);
        patient.patch(sector, &[(40, &[first])]);
        let root = open(&patient.disk, None).root();
        assert_eq!(image.file_at(physical(root.block.into())).path, shown);
    }
}

#[test]
fn a_name_with_a_compression_id_of_254_or_255_matches_nothing() {
    for id in [254, 255] {
        let patient = Patient::new(Media::Hd, 0x200);
        patient.patch_name("link", &[(38, &[id])]);
        let tree = Reading::of(&patient.disk).tree;
        let listed = tree.paths().into_iter().filter(|(path, _)| path.len() == 1);
        assert_eq!(listed.count(), 3);
        assert_eq!(tree.child(0, "link"), None);
    }
}

#[test]
fn of_a_stored_and_a_translated_name_the_first_is_found() {
    let shown = format!("a_b#{:04X}", crc(b"a/b"));
    for stored_first in [false, true] {
        let patient = Patient::new(Media::Hd, 0x201);
        let (mut host, mut names) = (patient.mount(), ["a-b", &shown]);
        names.rotate_left(stored_first.into());
        let root = host.volume().root();
        let files = names.map(|name| file(&mut host, root, name));
        host.unmount();
        let patient = Patient::of(patient.disk, patient.choices);
        patient.patch_name("a-b", &[(40, b"/")]);
        let found = patient.mount().lookup(root, &shown);
        assert_eq!(found, Some(files[0]));
        patient.assert_takes_a_file();
        assert!(patient.now().file("/a/b").is_some());
    }
}

#[test]
fn the_crc_of_a_name_may_stop_short_of_its_end() {
    let patient = Patient::new(Media::Hd, 0x200);
    // It leaves out the padding.
    patient.patch_name("link", &[(10, &le(38 + 5 - 16, 2))]);
    patient.assert_reads_as_before();
    patient.assert_takes_a_file();
}

#[test]
fn other_times_may_be_earlier_than_the_creation() {
    let patient = Patient::new(Media::Hd, 0x201);
    let mut host = patient.mount();
    let root = host.volume().root();
    let created = host.attributes(root).created;
    let early = Some(Time {
        seconds: created.seconds - 1000,
        nanoseconds: 123_456_000,
    });
    let update = Update {
        accessed: early,
        modified: early,
        changed: early,
        ..Update::default()
    };
    host.update(root, &update).unwrap();
    host.unmount();
    let found = patient.mount().attributes(root);
    assert_eq!(
        [found.accessed, found.modified, found.changed].map(Some),
        [early; 3]
    );
    assert_eq!(found.created, created);
    assert_eq!(patient.now().files[0].entry[101..104], [12, 34, 56]);
}

#[test]
fn an_unrecorded_block_ends_a_chain_of_icbs() {
    let disk = layout(2048, "-r 2.01 --strategy=4096").make(200);
    let patient = Patient::of(disk, Choices::default());
    assert_eq!(patient.image.files[0].entry.u16(20), 4096);
    patient.disk.put((patient.entry("") + 1) * 2048, &[0; 2048]);
    patient.assert_reads_as_before();
    patient.assert_takes_a_file();
}

#[test]
fn a_change_takes_back_the_flags_whose_promise_it_breaks() {
    let (sorted, fixed, contiguous) = (1 << 3, 1 << 4, 1 << 9);
    let patient = Patient::new(Media::Hd, 0x201);
    let flags = |image: &Image| ["/old", "/large"].map(|path| image.file(path).unwrap().flags());
    let before = flags(&patient.image);
    patient.patch(patient.entry("/old"), &[(34, &le(before[0] | sorted, 2))]);
    patient.patch(
        patient.entry("/large"),
        &[(34, &le(before[1] | fixed | contiguous, 2))],
    );
    patient.assert_reads_as_before();

    let mut host = patient.mount();
    let [old, large] = ["old", "large"].map(|name| host.find(&[name.into()]));
    file(&mut host, old, "!");
    host.write(large, 50_000, b"far").unwrap();
    host.unmount();
    assert_eq!(flags(&patient.now()), before);
}

#[test]
fn a_record_format_and_a_device_attribute_mean_nothing_in_a_plain_file() {
    let patient = Patient::new(Media::Hd, 0x201).changed();
    patient.patch(patient.entry("/large"), &[(50, &[1, 1, 80, 0, 0, 0])]);
    patient.assert_reads_as_before();
    patient.patch(patient.entry("/a/block"), &[(27, &[5])]);
    let mut host = patient.mount();
    let former = host.find(&["a".into(), "block".into()]);
    assert_eq!(host.attributes(former).kind, Kind::Regular);
}

#[test]
fn a_section_of_attributes_may_start_at_or_past_their_end() {
    for start in [80, 81, 5000] {
        let patient = Patient::new(Media::Hd, 0x201).changed();
        let (sector, start) = (patient.entry("/a/block"), le(start, 4));
        patient.copy((sector, 216), sector, &[(16, &start), (20, &start)]);
        patient.assert_reads_as_before();
    }
}

#[test]
fn a_continuation_may_have_a_short_crc_and_any_predecessor() {
    let patient = Patient::new(Media::Hd, 0x201).changed();
    let chain = &patient.image.file("/sparse").unwrap().list.chain;
    assert!(!chain.is_empty());
    for link in chain {
        patient.patch(
            patient.image.sector(link.address),
            &[(10, &le(8, 2)), (16, &le(999, 4))],
        );
    }
    patient.assert_reads_as_before();
}

#[test]
fn the_permissions_to_delete_and_to_change_attributes_are_ignored() {
    let patient = Patient::new(Media::Hd, 0x201);
    for (permissions, mode) in [(0x6318, 0), (0x1ca5, 0o755)] {
        patient.patch(patient.entry("/large"), &[(44, &le(permissions, 4))]);
        let mut host = patient.mount();
        let large = host.find(&["large".into()]);
        assert_eq!(host.attributes(large).mode, mode);
    }
    let mut host = patient.mount();
    host.unlink(host.volume().root(), "large").unwrap();
}

#[test]
fn the_crc_of_a_bitmap_may_cover_nothing_its_counts_or_all() {
    for revision in [0x201, 0x250] {
        for covered in [Some(0), Some(8), None] {
            let patient = Patient::new(Media::Hd, revision);
            let image = &patient.image;
            let own = image.metadata.get(2).map(|file| file.list.extents[0]);
            for set in image.space_sets()[1].iter().chain(&own) {
                let covered = covered.unwrap_or(8 + image.block(set.address).u32(20));
                patient.patch(image.sector(set.address), &[(10, &le(covered, 2))]);
            }
            patient.assert_takes_a_file();
            crate::behaviour::assert_spotless(&patient.disk);
        }
    }
}

#[test]
fn a_mapping_stream_in_index_mode_stays_right() {
    let choices = choose(Media::Hd, 0x200, 2048);
    let tree = udfrs::mkfs::tree::Tree::empty(Default::default());
    let disk = Disk::new(volumes::mkfs(&choices, tree, Some(2048), true));
    let mut host = specimens::mount(&disk, &choices);
    let root = host.volume().root();
    (0..9).for_each(|n| _ = file(&mut host, root, &format!("{n}")));
    host.unlink(root, "4").unwrap();
    host.unmount();

    let patient = Patient::of(disk, choices);
    let stream = patient.image.file(":*UDF Unique ID Mapping Data").unwrap();
    let sector = patient.image.sector(stream.list.extents[0].address);
    let mut block = patient.image.read(sector);
    // UDF 2.00 zeroes all of an invalid entry.
    block[32] = 1;
    block[48 + 4 * 16..][..16].fill(0);
    patient.disk.put(sector * 2048, &block);
    for names in [&["0"][..], &["8", "1", "2", "3", "5"]] {
        assert_mapped(&patient.now());
        let mut host = patient.mount();
        names
            .iter()
            .for_each(|name| host.unlink(root, name).unwrap());
        file(&mut host, root, &names.concat().repeat(2));
        host.unmount();
    }
    assert_mapped(&patient.now());
}

#[test]
fn the_mapping_stream_goes_when_the_ids_outgrow_it() {
    let disk = layout(2048, "mapped").make(400);
    let patient = Patient::of(disk, Choices::default());
    patient.patch(patient.image.integrity().location, &[(40, &le(UNSET, 8))]);
    let mut host = patient.mount();
    let root = host.volume().root();
    (0..2).for_each(|n| _ = file(&mut host, root, &format!("{n}")));
    host.unmount();
    let has_stream = |image: &Image| image.file(":*UDF Unique ID Mapping Data").is_some();
    let image = patient.now();
    assert!(
        !has_stream(&image) || image.integrity().u32(28) == 0,
        "closed with a wrong stream"
    );
    patient.mount().unmount();
    let image = patient.now();
    assert!(!has_stream(&image) && image.integrity().u32(28) == 1);
}

#[test]
fn a_vat_may_be_embedded_and_have_implementation_use() {
    let patient = Patient::new(Media::Cdr, 0x201);
    let vat = patient.image.vat.as_ref().unwrap();
    let mut data = [&vat.data[..152], &[0; 36], &vat.data[152..]].concat();
    data[..4].copy_from_slice(&[188, 0, 36, 0]);
    let length = data.len() as u64;
    let changes = [
        (10, &*le(200 + length, 2)),
        (34, &le(EMBEDDED, 2)),
        (56, &le(length, 8)),
        (212, &le(length, 4)),
        (216, &data),
    ];
    patient.patch(patient.image.last, &changes);
    let table = patient.image.sector(vat.list.extents[0].address);
    patient.disk.put(table * 2048, &[0; 2048]);
    patient.assert_reads_as_before();
    patient.assert_takes_a_file();
}

#[test]
fn behind_a_vat_an_entry_may_be_physical_and_data_cut_by_links() {
    let patient = Patient::new(Media::Cdr, 0x201);
    let image = &patient.image;
    let (link, vat) = (image.file("/link").unwrap(), image.vat.as_ref().unwrap());
    let block = vat.list.extents[0].address.block + 1;
    patient.copy(
        (image.sector(link.address), 0),
        image.start + block,
        &[(12, &le(block, 4))],
    );
    patient.patch_name("link", &[(24, &le(block, 4)), (28, &le(0, 2))]);

    let first = image.file("/large").unwrap().list.extents[0].address.block;
    let rest = image.bytes((image.start + first + 1) * 2048, 4 * 2048);
    patient
        .disk
        .put((image.start + first + 1) * 2048, &[0xee; 4 * 2048]);
    patient.disk.put((image.start + block + 8) * 2048, &rest);
    let extent = |length, block| [le(length, 4), le(block, 4), vec![0; 8]].concat();
    let list = [extent(2048, first), extent(9001 - 2048, block + 8)].concat();
    patient.patch(
        patient.entry("/large"),
        &[(10, &le(232, 2)), (212, &le(32, 4)), (216, &list)],
    );
    // The last VAT has to follow all that.
    let end = image.last + 32;
    patient.copy((image.last, 0), end, &[(12, &le(end - image.start, 4))]);
    patient.assert_reads_as_before();
}

#[test]
fn the_last_vat_rules_and_an_entry_of_type_0_needs_the_trailer() {
    let patient = Patient::new(Media::Cdr, 0x150);
    let first = patient.image.last;
    let patient = patient.changed();
    let (image, next) = (&patient.image, patient.image.last + 1);
    let copy = |from, to, changes: &[(usize, &[u8])]| {
        let location = le(to - image.start, 4);
        patient.copy((from, 0), to, &[&[(12, &*location)], changes].concat());
    };
    // Another track ends with an older VAT, and spare entries lie between.
    copy(first, next, &[]);
    copy(patient.entry("/large"), next + 1, &[]);
    copy(image.last, next + 2, &[]);
    patient.assert_reads_as_before();
    copy(patient.entry("/large"), next + 3, &[(27, &[0])]);
    patient.assert_reads_as_before();
}

#[test]
fn a_last_session_without_udf_hides_the_earlier_ones() {
    let patient = Patient::new(Media::Cdr, 0x201);
    for (start, is_udf) in [(0, true), (2048 * 4, false)] {
        let options = Options {
            drive_session: start,
            ..Options::default()
        };
        assert_eq!(open_volume(patient.disk.clone(), &options).is_ok(), is_udf);
    }
}

#[test]
fn fixed_packets_need_not_start_at_a_multiple_of_their_length() {
    let patient = Patient::new(Media::Cdrw, 0x201);
    let image = &patient.image;
    let mut host = patient.mount();
    let root = host.volume().resolve(host.volume().root()).unwrap().0;
    host.spare(root).unwrap();
    patient.disk.put(root.0 * 2048, &[0; 2048]);

    let length = image.length - 32;
    let partition = patient
        .disk
        .bytes(image.start * 2048, length as usize * 2048);
    patient.disk.put((image.start + 5) * 2048, &partition);
    patient.patch_sequences(
        tag::PARTITION,
        &[(188, &le(image.start + 5, 4)), (192, &le(length, 4))],
    );
    patient.assert_reads_as_before();
}

#[test]
fn non_allocatable_space_may_have_any_length() {
    let patient = Patient::new(Media::Cdrw, 0x200);
    let bad = 320..352;
    let extent = [le((ALLOCATED << 30) | (32 * 2048), 4), le(bad.start, 4)].concat();
    let changes = [
        (10, &*le(208, 2)),
        (56, &le(32 * 2048, 8)),
        (212, &le(8, 4)),
        (216, &extent),
    ];
    patient.patch(patient.entry(":*UDF Non-Allocatable Space"), &changes);
    let mut host = patient.mount();
    let root = host.volume().root();
    let filler = file(&mut host, root, "filler");
    let full = (0..).find(|block| host.write(filler, block * 2048, &[1; 2048]).is_err());
    assert!(full > Some(2000) && host.usage().free < 32);
    host.unmount();
    let image = patient.now();
    assert!(bad
        .clone()
        .all(|block| image.block(physical(block)).is_zero()));
}

#[test]
fn a_read_only_metadata_partition_may_have_a_bitmap_and_unknown_flags() {
    let patient = Patient::new(Media::Bdre, 0x250);
    patient.patch_sequences(tag::PARTITION, &[(184, &le(1, 4))]);
    patient.patch_sequences(tag::LOGICAL, &[(446 + 58, &[0xff])]);
    assert_eq!(patient.now().metadata.len(), 3);
    patient.assert_reads_as_before();
}

#[test]
fn the_list_of_the_metadata_file_may_be_continued() {
    let patient = Patient::new(Media::Bdre, 0x250);
    let image = &patient.image;
    for (file, block) in image.metadata[..2].iter().zip(2000..) {
        let (list, mut bytes) = (file.list.raw.concat(), vec![0; 2048]);
        let head = [tag::CONTINUATION, 3, 0, 0, 0, 8, block].map(|field| le(field, 2));
        amend(
            &mut bytes,
            &[
                (0, &head.concat()),
                (20, &le(list.len() as u64, 4)),
                (24, &list),
            ],
        );
        patient.disk.put((image.start + block) * 2048, &bytes);
        let link = [le((CONTINUED << 30) | 2048, 4), le(block, 4)].concat();
        let changes = [(10, &*le(208, 2)), (212, &le(8, 4)), (216, &link)];
        patient.patch(image.sector(file.address), &changes);
    }
    patient.assert_reads_as_before();
}
