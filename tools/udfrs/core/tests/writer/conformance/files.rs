// SPDX-License-Identifier: GPL-2.0

//! File entries, extents, directories, attributes and streams.

use super::{
    image::*,
    specimens::{self, files, volumes, State},
    volume::assert_ours,
};
use std::collections::{BTreeMap, BTreeSet};
use udfrs::mkfs::layout::Media;

const SYSTEM: u64 = 1 << 10;
const STREAM: u64 = 1 << 13;

#[test]
fn entries_are_direct_and_promise_nothing() {
    for image in volumes(|_| true) {
        for file in image.every_file() {
            let entry = &file.entry;
            assert!(entry.len() as u64 <= image.size);
            assert_eq!([20, 22, 24].map(|at| entry.u16(at)), [4, 0, 1], "strategy");
            assert!(entry[28..34].is_zero(), "the parent ICB of {}", file.path);
            assert!(
                entry[50..56].is_zero(),
                "the record format of {}",
                file.path
            );
            let is_system = file.path.starts_with(":*UDF") || file.path.contains("Non-Alloc");
            let allowed = 7 | STREAM | if is_system { SYSTEM } else { 0 };
            assert_eq!(file.flags() & !allowed, 0, "the flags of {}", file.path);
        }
    }
}

#[test]
fn each_kind_of_file_has_its_type() {
    for image in volumes(|image| image.state == State::Changed) {
        let names = [
            "",
            "/large",
            "/block",
            "/character",
            "/fifo",
            "/socket",
            "/link",
        ];
        let kinds = names.map(|name| image.file(&format!("/a{name}")).unwrap().kind());
        assert_eq!(kinds, [4, 5, 6, 7, 9, 10, 12]);
    }
}

#[test]
fn times_are_local_and_have_a_zone() {
    for (_, file) in files(|_, _| true) {
        let times = file.entry[file.offset(72, 80)..file.offset(108, 128)].chunks(12);
        for time in times {
            assert_eq!(time.u16(0), 0x1000, "type 1, and 0 minutes from UTC");
            assert!(time[9..].iter().all(|&digits| digits < 100));
        }
    }
}

#[test]
fn extents_are_whole_blocks_up_to_the_end_of_the_file() {
    let mut longest = 0;
    for (image, file) in files(|_, _| true) {
        let recorded = file.entry.u64(file.offset(64, 72));
        assert!([SHORT, LONG, EMBEDDED].contains(&file.form()));
        if file.form() == EMBEDDED {
            assert_eq!((recorded, file.data.len() as u64), (0, file.size()));
            continue;
        }
        let (mut end, mut blocks) = (0, 0);
        for extent in &file.list.extents {
            assert!((1..=(1 << 30) - image.size).contains(&extent.length));
            assert!(
                end < file.size() || extent.kind == ALLOCATED,
                "{}",
                file.path
            );
            end += extent.length;
            assert!(extent.length % image.size == 0 || end == file.size());
            if extent.kind == RECORDED {
                blocks += extent.length.div_ceil(image.size);
            }
            longest = longest.max(extent.length);
        }
        assert!(end >= file.size() && recorded == blocks, "{}", file.path);
        assert!(file
            .list
            .raw
            .iter()
            .all(|raw| raw[8..].iter().skip(2).all(|&b| b == 0)));
    }
    assert_eq!(longest, (1 << 30) - 512);
}

#[test]
fn a_list_goes_on_in_one_block_of_the_partition_that_holds_it() {
    for (image, file) in files(|_, file| !file.list.chain.is_empty()) {
        for link in &file.list.chain {
            assert_eq!(link.address.partition, file.address.partition);
            assert!(link.length <= image.size);
            let (block, descriptor) = (image.block(link.address), image.at(link.address));
            assert_eq!((block.u16(0), block.u32(16)), (tag::CONTINUATION, 0));
            assert!(block[descriptor.len()..].is_zero());
        }
    }
}

#[test]
fn a_directory_starts_with_its_parent_and_no_name_crosses_a_block() {
    let mut padded = 0;
    for (image, directory) in files(|_, file| matches!(file.kind(), 4 | 13)) {
        let parent = &directory.names[0];
        assert_eq!(
            (parent.target(), parent.recorded()),
            (directory.parent, &[][..])
        );
        let is_directory = matches!(image.file_at(directory.parent).kind(), 4 | 13);
        assert_eq!(
            parent.fid[18],
            bit::PARENT | (u8::from(is_directory) * bit::DIRECTORY)
        );
        for name in &directory.names[1..] {
            assert!(!name.is(bit::PARENT) && name.recorded().len() >= 2);
        }
        for name in directory.children() {
            assert_eq!(
                name.is(bit::DIRECTORY),
                image.file_at(name.target()).kind() == 4
            );
        }
        for name in &directory.names {
            assert_eq!(name.fid.u16(16), 1, "version");
            assert!(name.offset % image.size + name.fid.len() as u64 <= image.size);
            assert!(!(1..32).contains(&name.fid.u16(36)), "implementation use");
            padded += name.fid.u16(36);
        }
    }
    assert_ne!(padded, 0);
}

#[test]
fn names_are_narrow_or_wide_with_surrogate_pairs() {
    for image in volumes(|_| true) {
        let names = Vec::from_iter(image.files[0].children().map(Name::recorded));
        assert!(names.contains(&&b"\x08large"[..]));
        let wide = b"\x10\0g\0r\0\xfc\0n\0 \x65\xe5\x67\x2c\0 \xd8\x3d\xdc\x27";
        assert!(names.contains(&&wide[..]));
    }
}

#[test]
fn a_deleted_name_is_marked_and_leads_nowhere() {
    for image in volumes(|image| image.state == State::Changed) {
        for (path, marked) in [("/a", &b"\xff\x65\xe5\x67\x2c"[..]), ("/b", b"\xfe0")] {
            let names = image.file(path).unwrap().names.iter();
            let deleted = Vec::from_iter(names.filter(|name| name.is(bit::DELETED)));
            assert!(!deleted.is_empty() && deleted.iter().all(|name| name.fid[20..36].is_zero()));
            if image.revision >= 0x201 {
                assert!(deleted.iter().any(|name| name.recorded() == marked));
            } else {
                let is_new = |name: &[u8]| name[0] == 8 && name[1..] != marked[1..];
                assert!(deleted.iter().all(|name| is_new(name.recorded())));
            }
        }
    }
}

#[test]
fn a_link_count_is_that_of_the_names_that_lead_to_the_file() {
    for image in volumes(|_| true) {
        let mut counts = BTreeMap::new();
        let names = image.files.iter().flat_map(|file| &file.names);
        for name in names.filter(|name| !name.is(bit::DELETED)) {
            let (all, proper) = counts.entry(name.target()).or_insert((0, 0));
            (*all, *proper) = (*all + 1, *proper + u64::from(!name.is(bit::PARENT)));
        }
        for file in &image.files {
            let (all, proper) = counts.get(&file.address).copied().unwrap_or_default();
            assert_eq!(file.links(), all, "{}", file.path);
            assert!(proper <= 1 || (file.kind() != 4 && !file.is_stream()));
        }
    }
}

#[test]
fn unique_ids_start_at_16_and_each_name_has_its_own() {
    for image in volumes(|_| true) {
        let next = image
            .vat
            .as_ref()
            .map_or(image.integrity().u64(40), File::id);
        let proper = || image.files.iter().filter(|file| !file.is_stream());
        // The list of bad blocks of UDF 1.50 is among them.
        let ids = BTreeSet::from_iter(proper().skip(1).map(File::id));
        assert_eq!((image.files[0].id(), ids.len()), (0, proper().count() - 1));
        assert!(ids.first() == Some(&16) && ids.last() < Some(&next));
        if image.revision < 0x200 {
            continue;
        }
        let names = Vec::from_iter(proper().flat_map(File::children).map(Name::id));
        let distinct = BTreeSet::from_iter(names.iter().copied());
        assert!(distinct.len() == names.len() && distinct.last() < Some(&next));
        assert!(
            distinct.is_superset(&ids),
            "a first name has the ID of its file"
        );
        for directory in proper().filter(|file| file.kind() == 4) {
            assert_eq!(
                directory.names[0].id(),
                image.file_at(directory.parent).id()
            );
        }
    }
}

#[test]
fn a_symbolic_link_is_a_list_of_components_of_version_0() {
    for (_, link) in files(|_, file| file.kind() == 12) {
        let named = |letter| vec![5, 2, 0, 0, 8, letter];
        let [root, up, here] = [1, 3, 4].map(|kind| vec![kind, 0, 0, 0]);
        let wanted = [root, named(b'a'), up, named(b'b'), here, named(b'c')];
        assert_eq!(link.data, wanted.concat());
    }
}

#[test]
fn only_a_device_has_an_attribute_and_that_is_its_numbers() {
    for (_, file) in files(|_, file| !matches!(file.kind(), 6 | 7)) {
        assert!(file.attributes.is_empty() && file.attribute_file().is_none());
    }
    for (image, file) in files(|_, file| matches!(file.kind(), 6 | 7)) {
        let absent = if image.revision < 0x200 { 80 } else { UNSET };
        let space = &file.attributes;
        assert_eq!((space.u16(0), space.len()), (tag::ATTRIBUTES, 80));
        let [major, minor] = if file.kind() == 6 { [8, 17] } else { [1, 3] };
        let fields = Vec::from_iter(space[16..48].chunks(4).map(|field| field.u32(0)));
        assert_eq!(fields, [absent, absent, 12, 1, 56, 32, major, minor]);
        assert_ours(&space[48..]);
    }
}

#[test]
fn streams_take_after_their_owner() {
    for (_, file) in files(|_, _| true) {
        let is_named_stream = file.is_stream() && file.kind() != 13;
        assert_eq!(file.flags() & STREAM != 0, is_named_stream, "{}", file.path);
    }
    for (image, directory) in files(|_, file| file.path.ends_with(':')) {
        let owner = image.file_at(directory.parent);
        let is_system = directory.path == ":";
        assert_eq!(directory.kind(), 13);
        assert!(!is_system || (owner.address, owner.id()) == (directory.address, 0));
        let owners = image
            .files
            .iter()
            .filter(|file| file.streams() == Some(directory.address));
        assert_eq!(owners.count(), usize::from(!is_system));
        assert!(directory.names.iter().all(|name| name.id() == owner.id()));

        let streams = directory
            .children()
            .map(|name| image.file_at(name.target()));
        for file in streams.chain([directory]) {
            assert_eq!((file.id(), file.streams()), (owner.id(), None));
            assert!(file.attributes.is_empty() && file.attribute_file().is_none());
            assert!(
                is_system || file.entry[36..44] == owner.entry[36..44],
                "owner and group"
            );
        }
        for name in directory.children() {
            let text = text(name.recorded());
            assert_eq!(image.file_at(name.target()).kind(), 5);
            assert_eq!(name.is(bit::METADATA), text != "small", "{text}");
            assert_eq!(text.starts_with("*UDF"), is_system, "{text}");
        }
    }
}

/// Checks that the valid entries of the Unique ID Mapping stream are those of the names.
pub fn assert_mapped(image: &Image) {
    let stream = &image.file(":*UDF Unique ID Mapping Data").unwrap().data;
    assert_ours(stream);
    assert_eq!(stream.len() as u64, 48 + 16 * stream.u32(36));
    let entries = stream[48..].chunks(16);
    if stream.u32(32) & 1 != 0 {
        assert!(entries
            .clone()
            .zip(16..)
            .all(|(entry, id)| entry.u32(0) == id || entry.is_zero()));
    }
    let valid = entries.filter(|entry| !entry[4..].is_zero());
    let listed = valid.map(|entry| {
        let [parent, object] = [(4, 12), (8, 14)].map(|(block, partition)| Address {
            partition: entry.u16(partition),
            block: entry.u32(block),
        });
        (entry.u32(0), parent, object)
    });
    let mut names = BTreeSet::new();
    for directory in image.files.iter().filter(|file| file.kind() == 4) {
        names.extend(
            (directory.children()).map(|name| (name.id(), directory.address, name.target())),
        );
    }
    assert_eq!(Vec::from_iter(listed), Vec::from_iter(names));
}

#[test]
fn a_mastered_volume_maps_its_unique_ids() {
    volumes(|image| image.access == 1 && image.revision >= 0x200).for_each(|i| assert_mapped(i));
}

#[test]
fn a_path_may_be_longer_than_1023_bytes() {
    let choices = specimens::choose(Media::Hd, 0x200, 512);
    let (disk, _) = specimens::make(&choices);
    let (mut host, path) = (specimens::mount(&disk, &choices), vec!["d".repeat(250); 5]);
    let kind = udfrs_core::inode::Kind::Directory;
    let deepest = (path.iter()).fold(host.volume().root(), |parent, name| {
        host.create(parent, name, kind, "").unwrap()
    });
    host.unmount();
    assert_eq!(specimens::mount(&disk, &choices).find(&path), deepest);
}
