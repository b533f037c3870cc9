// SPDX-License-Identifier: GPL-2.0

//! The rules for names, times, modes and symbolic links.

use proptest::prelude::*;
use udfrs_core::{
    format::{
        entry::{file_type, Entry},
        extent::Form,
        integrity::usable_unique_id,
        name::{suits_windows, Charset, Name, Utf8, CHARACTER_MAX},
        symlink,
        time::{Time, Timestamp},
        FromBytes, FromZeros, IntoBytes,
    },
    host::crc16,
};

fn narrow(text: &[u8]) -> Vec<u8> {
    [&[8], text].concat()
}

fn wide(units: &[u16]) -> Vec<u8> {
    let bytes = units.iter().flat_map(|unit| unit.to_be_bytes());
    [16].into_iter().chain(bytes).collect()
}

fn shown(recorded: &[u8]) -> Option<String> {
    Name::decode_file_name(recorded, &Utf8).map(|name| String::from_utf8(name.to_vec()).unwrap())
}

#[test]
fn the_crc_is_that_of_the_specification() {
    assert_eq!(crc16(&[0x70, 0x6a, 0x77]), 0x3299);
}

#[test]
fn names_that_the_host_cannot_show_get_a_crc() {
    let long = [[0xe9; 200].as_slice(), b".text"].concat();
    for (recorded, stem, extension) in [
        (narrow(b"a/b.txt"), "a_b", ".txt"),
        (narrow(b"a//\0b"), "a_b", ""),
        (narrow(b"a/b.toolong"), "a_b.toolong", ""),
        (narrow(b"a.x/"), "a", ".x_"),
        (narrow(b"."), ".", ""),
        (narrow(b".."), "..", ""),
        (wide(&[0x61, 0xdc00, 0x62]), "a_b", ""),
        (wide(&[0x61, 0xd800]), "a_", ""),
        (narrow(&long), &"é".repeat(122), ".text"),
    ] {
        let expected = format!("{stem}#{:04X}{extension}", crc16(&recorded[1..]));
        assert_eq!(shown(&recorded), Some(expected));
    }
    assert_eq!(shown(&wide(&[0xd83d, 0xdc27])).unwrap(), "🐧");
    for undecodable in [&[][..], &[8], &[16, 0], &[254, b'a'], &[9, b'a']] {
        assert_eq!(shown(undecodable), None);
    }
}

#[test]
fn windows_names_are_told_from_others() {
    let suits = |name: &str| suits_windows(&Name::encode(name.as_bytes(), &Utf8).unwrap());
    for bad in [
        "a:b", "a?", "tab\t", "dot.", "space ", "con", "NUL.txt", "aux .c", "COM1", "lpt².x",
    ] {
        assert!(!suits(bad), "{bad}");
    }
    for good in ["a", ".hidden", "console", "com", "com10", "nul_", "жук.txt"] {
        assert!(suits(good), "{good}");
    }
}

#[test]
fn stamps_count_their_zone() {
    let seconds = |word: u16| {
        let mut bytes = [0, 0, 0xd0, 0x07, 2, 29, 12, 0, 0, 0, 0, 0];
        bytes[..2].copy_from_slice(&word.to_le_bytes());
        Timestamp::read_from_bytes(&bytes).unwrap().time().seconds - 951_825_600
    };
    let local = |zone: i16| 0x1000 | (zone as u16 & 0xfff);
    assert_eq!(
        [local(0), local(-300), local(-2047), 60].map(seconds),
        [0, 18_000, 0, 0]
    );
}

#[test]
fn unique_ids_skip_the_reserved_low_halves() {
    let usable = [0, 16, 0xffff_ffff, 0x1_0000_0000].map(usable_unique_id);
    assert_eq!(usable, [16, 16, 0xffff_ffff, 0x1_0000_0010]);
}

#[test]
fn deleting_follows_writing_and_the_owner_may_change_attributes() {
    let mut entry = Entry::new(
        true,
        file_type::REGULAR,
        Form::Short,
        Timestamp::new_zeroed(),
    );
    for (mode, permissions) in [(0o755, 0x7ca5), (0o444, 0x3084), (0o7020, 0x2240)] {
        entry.set_mode(mode);
        assert_eq!(
            (entry.mode(), entry.fields.base.permissions.get()),
            (mode, permissions)
        );
    }
}

#[test]
fn link_targets_lose_only_spare_slashes() {
    for (target, read) in [
        ("/", "/"),
        ("/a/../b/.", "/a/../b/."),
        ("a//b/", "a/b"),
        ("//é", "/é"),
    ] {
        let data = symlink::encode(target.as_bytes(), &Utf8).unwrap();
        assert_eq!(&*symlink::decode(&data, &Utf8).unwrap(), read.as_bytes());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::with_cases(2000) })]

    #[test]
    fn times_read_back(seconds in Time::MIN_SECONDS..=Time::MAX_SECONDS, micro in 0..1_000_000u32, zone: i16) {
        let time = Time { seconds, nanoseconds: micro * 1000 };
        let stamp = Timestamp::new(time, zone % 1500);
        prop_assert_eq!(stamp.time(), time);
        prop_assert!((1..=12).contains(&stamp.month) && (1..=31).contains(&stamp.day));
    }

    #[test]
    fn every_stamp_is_a_time_in_range(bytes: [u8; 12]) {
        let mut stamp = Timestamp::new_zeroed();
        stamp.as_mut_bytes().copy_from_slice(&bytes);
        prop_assert!((Time::MIN_SECONDS..=Time::MAX_SECONDS).contains(&stamp.time().seconds));
    }

    #[test]
    fn names_read_back(name in "[^/\0\u{feff}\u{fffe}]{3,60}") {
        prop_assert_eq!(shown(&Name::encode_file_name(name.as_bytes(), &Utf8).unwrap()), Some(name));
    }

    #[test]
    fn every_name_that_is_shown_is_legal(id in prop_oneof![Just(8u8), Just(16)], bytes in prop::collection::vec(any::<u8>(), 1..255)) {
        let name = shown(&[&[id], &bytes[..]].concat());
        prop_assert_eq!(name.is_some(), id == 8 || bytes.len() % 2 == 0);
        prop_assert!(name.is_none_or(|name| !name.is_empty() && !name.contains(['/', '\0'])));
    }
}

/// UTF-8 that does not let on that ASCII can be copied.
struct Slow;

impl Charset for Slow {
    fn encode(&self, character: char, out: &mut [u8; CHARACTER_MAX]) -> Option<usize> {
        Utf8.encode(character, out)
    }

    fn decode(&self, bytes: &[u8]) -> Option<(char, usize)> {
        Utf8.decode(bytes)
    }

    fn has_all_planes(&self) -> bool {
        true
    }
}

proptest! {
    #[test]
    fn copying_ascii_changes_no_name(text in "[./a\\x00\\x7f\\x80]{0,3}|[a-z]{250,258}") {
        let bytes = |name: Name| name.to_vec();
        let results = |charset: &dyn Charset| (
            Name::encode(text.as_bytes(), charset).map(bytes),
            Name::encode_file_name(text.as_bytes(), charset).map(bytes),
            Name::decode_file_name(&narrow(&text.as_bytes()[..text.len().min(254)]), charset)
                .map(bytes),
        );
        prop_assert_eq!(results(&Utf8), results(&Slow));
    }
}
