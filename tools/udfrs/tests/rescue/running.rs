// SPDX-License-Identifier: GPL-2.0

//! How a rescue treats its source and its target, and what another run adds.

use crate::{
    common::{self, contents, ctl, memory::Memory, mkfs, noise, outcome, run},
    kit::*,
};
use std::{
    fs, io,
    ops::Range,
    os::unix::fs::{symlink, MetadataExt},
    sync::atomic::{AtomicBool, Ordering},
};
use udfrs::{mapfile::Map, rescue::Options, runs::Runs, store::Source};

/// Where in `image` the `bytes` of `data` are.
pub fn place(image: &[u8], data: &[u8], bytes: Range<u64>) -> Range<u64> {
    let start = image.chunks(512).position(|at| at == &data[..512]).unwrap() as u64 * 512;
    start + bytes.start..start + bytes.end
}

pub fn films() -> (Files, Vec<u8>) {
    let files = Files::from_iter((0..4).map(|n| (format!("d/{n}"), noise(n, 1 << 20))));
    let image = master("-m dvd", &files, None);
    (files, image)
}

#[test]
fn a_sound_volume_comes_back_as_it_was_made() {
    let directory = scratch();
    let [tree, image, out] = ["tree", "image", "out"].map(|name| directory.path().join(name));
    common::posix_tree(&tree);
    run(mkfs("--from").arg(&tree).arg(&image));
    for _ in 0..2 {
        let (status, said) = outcome(ctl("rescue", &image).arg(&out));
        assert!(
            status == 0 && said.ends_with(" 0 unsure, 0 partial, 0 lost.\n"),
            "{said}"
        );
        let mut saved = contents(&out);
        saved.retain(|path, _| !path.starts_with(".udfrs-rescue/"));
        assert!(saved == contents(&tree));
    }
    let stat = |top: &std::path::Path, name| top.join(name).metadata().unwrap();
    assert_eq!(stat(&out, "first").ino(), stat(&out, "docs/second").ino());
    for name in ["docs/a", "docs"] {
        let [made, saved] = [&tree, &out].map(|top| stat(top, name));
        assert_eq!((saved.mode(), saved.mtime()), (made.mode(), made.mtime()));
    }
}

#[test]
fn data_is_read_in_order_and_bad_areas_last() {
    let (files, image) = films();
    let scratch = place(&image, &files["d/1"], 200 << 10..300 << 10);
    let source = Scratched::new(&image, [scratch.clone()]);
    let rescued = Rescued::of(&source, PLAIN);
    let missing = &rescued.item("d/1")["missing"];
    assert_eq!(
        *missing,
        serde_json::json!([{"start": 200 << 10, "end": 300 << 10, "cause": "read error", "block": scratch.start / 2048}])
    );
    assert!(rescued.needed[1].iter().eq([scratch]));

    let data = place(&image, &files["d/0"], 0..4 << 20);
    let reads = source
        .reads
        .take()
        .into_iter()
        .filter(|(bytes, _)| data.contains(&bytes.start) && bytes.end - bytes.start != 4096);
    let reads = Vec::from_iter(reads.skip_while(|(bytes, _)| bytes.start != data.start));
    let (first, second) = reads.split_at(
        reads
            .iter()
            .position(|(bytes, _)| bytes.end == data.end)
            .unwrap()
            + 1,
    );
    assert!(first.is_sorted_by_key(|(bytes, _)| bytes.start));
    assert!(first.iter().filter(|(_, is_good)| !is_good).count() <= 2);
    let tries = second
        .iter()
        .filter(|(bytes, is_good)| !is_good && bytes.end - bytes.start == 512);
    assert_eq!(tries.count(), 200, "each bad sector is tried once");
}

#[test]
fn another_run_reads_only_what_is_missing() {
    let (mut files, image) = films();
    let out = scratch();
    let [one, other] = [4096..8192, 65536..69632].map(|bytes| place(&image, &files["d/2"], bytes));
    let memory = Memory::new(image.clone());
    let directory = memory.sector(memory.file("d").extents[0].address) * 2048;
    let rescued = Rescued::at(
        &Scratched::new(&image, [one.clone(), directory..directory + 2048]),
        out.path(),
        PLAIN,
    );
    assert!(
        rescued.files.len() == 4
            && rescued
                .files
                .keys()
                .all(|path| path.starts_with("lost+found/#"))
    );
    assert!(rescued.needed[0]
        .iter()
        .eq(Some(directory..directory + 2048)));

    // What the first run has saved need not be readable any more.
    let source = Scratched::new(&image, [other]);
    let rescued = Rescued::at(&source, out.path(), PLAIN);
    rescued.has_just(&files, "second run");
    assert!(rescued.list["complete"] == true && !out.path().join("lost+found").exists());
    let large = source
        .reads
        .take()
        .into_iter()
        .filter(|(bytes, _)| bytes.end - bytes.start > 4096);
    assert_eq!(large.count(), 0);

    fs::remove_file(out.path().join("d/0")).unwrap();
    files.insert("d/mine".into(), b"mine".into());
    fs::write(out.path().join("d/mine"), "mine").unwrap();
    Rescued::at(&&image[..], out.path(), PLAIN).has_just(&files, "after a deletion");
}

#[test]
fn a_newer_version_takes_the_name_of_one_that_was_unsure() {
    let files = Files::from([("file".into(), noise(1, 5000))]);
    let before = master("-m dvdr", &files, Some(2000));
    let image = change(&before, |mount| {
        open(mount, "file").write_all(0, &noise(2, 5000)).unwrap()
    });
    let first = before.iter().zip(&image).position(|(a, b)| a != b).unwrap() as u64 / 2048 * 2048;
    let out = scratch();
    let rescued = Rescued::at(
        &Scratched::new(&image, Some(first..image.len() as u64)),
        out.path(),
        PLAIN,
    );
    assert_eq!(rescued.holding(&files["file"]), [("unsure", "file")]);
    let expected = [
        ("file".into(), noise(2, 5000)),
        ("lost+found/superseded/file".into(), noise(1, 5000)),
    ];
    Rescued::at(&&image[..], out.path(), PLAIN).has_just(&expected.into(), "second run");
}

#[test]
fn an_interrupted_run_says_so_and_the_next_goes_on() {
    struct Impatient<'a>(&'a [u8], u64, &'a AtomicBool);
    impl Source for Impatient<'_> {
        fn size(&self) -> u64 {
            self.0.size()
        }

        fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
            self.2.fetch_or(offset == self.1, Ordering::Relaxed);
            self.0.read_at(offset, buffer)
        }
    }
    let ((files, image), stop, out) = (films(), false.into(), scratch());
    let source = Impatient(&image, place(&image, &files["d/1"], 0..1).start, &stop);
    let rescued = Rescued::until(&source, out.path(), PLAIN, &stop).unwrap();
    assert_eq!(Vec::from_iter(rescued.files.keys()), ["d/0", "d/1.partial"]);
    assert_eq!(rescued.item("d/3")["missing"][0]["cause"], "not read yet");
    Rescued::at(&&image[..], out.path(), PLAIN).has_just(&files, "second run");
}

#[test]
fn an_image_that_is_cut_short_or_filled_up_with_zeros_gives_no_wrong_whole_file() {
    let (files, mut image) = films();
    let (cut, length) = (
        place(&image, &files["d/2"], 0..5120).end as usize,
        image.len(),
    );
    let rescued = Rescued::of(&&image[..cut + 100], PLAIN);
    assert_eq!(
        Vec::from_iter(rescued.files.keys()),
        ["d/0", "d/1", "d/2.partial"]
    );
    assert_eq!(rescued.item("d/2")["missing"][0]["start"], 5120);
    assert_eq!(
        rescued.item("d/3")["missing"][0]["cause"],
        "past the end of the source"
    );

    let (sound, out) = (image.clone(), scratch());
    image[cut..length].fill(0);
    let without_map = Options {
        reports_errors: false,
        ..PLAIN
    };
    let rescued = Rescued::at(&&image[..], out.path(), without_map);
    let statuses = files.keys().map(|path| &rescued.item(path)["status"]);
    assert_eq!(
        Vec::from_iter(statuses),
        ["whole", "whole", "partial", "lost"]
    );
    // A copy may be on a block device too.
    assert_eq!(Rescued::of(&&image[..], PLAIN).list, rescued.list);
    Rescued::at(&&sound[..], out.path(), without_map).has_just(&files, "a better image");

    // Zeros in the place of a descriptor put those in files in doubt.
    let (holed, out) = (Memory::new(sound.clone()), scratch());
    holed.zero(place(&sound, &files["d/1"], 4096..4096).start / 2048);
    holed.zero(holed.entry(""));
    let rescued = Rescued::at(&holed, out.path(), without_map);
    let statuses = files.keys().map(|path| &rescued.item(path)["status"]);
    assert_eq!(
        Vec::from_iter(statuses),
        ["whole", "unsure", "whole", "whole"]
    );
    Rescued::at(&&sound[..], out.path(), without_map).has_just(&files, "no zeros");
}

#[test]
fn the_map_counts_and_the_domain_has_what_is_missing() {
    let ((files, mut image), directory) = (films(), scratch());
    let [path, map, domain, out] =
        ["image", "map", "domain", "out"].map(|name| directory.path().join(name));
    let (lost, size) = (place(&image, &files["d/3"], 2048..6144), image.len() as u64);
    image[lost.start as usize..lost.end as usize].fill(0);
    fs::write(&path, &image).unwrap();
    fs::write(
        &map,
        format!(
            "0 +\n0 {} +\n{} {} +\n",
            lost.start,
            lost.end,
            size - lost.end
        ),
    )
    .unwrap();
    let inside = out.join("d/0");
    let rescue = |domain| {
        outcome(
            ctl("rescue", &path)
                .arg(&out)
                .arg("--mapfile")
                .arg(&map)
                .arg("--domain")
                .arg(domain),
        )
    };
    // Nothing tells of the loss until the map is given.
    assert_eq!(outcome(ctl("rescue", &path).arg(&out)).0, 0);
    let (status, said) = rescue(&inside);
    assert!(
        status == 1 && said.contains("among the rescued files"),
        "{said}"
    );
    for _ in 0..2 {
        let (status, said) = rescue(&domain);
        let lines = format!("partial  d/3\n           saved as d/3.partial\n           bytes 2048 to 6143: the map does not show it as read (block {})\n", lost.start / 2048);
        assert!(status == 1 && said.contains(&lines), "{said}");
    }
    let needed = ["domain", "domain.1", "domain.2"]
        .map(|name| Map::load(&directory.path().join(name)).unwrap().read);
    assert_eq!(
        needed,
        [
            Runs::from_iter([lost.clone()]),
            Runs::default(),
            Runs::from_iter([lost])
        ]
    );
    for precious in [&path, &map] {
        let (before, (status, said)) = (fs::read(precious).unwrap(), rescue(precious));
        assert!(
            status == 1 && said.contains("is not an earlier domain map"),
            "{said}"
        );
        assert!(fs::read(precious).unwrap() == before);
    }
}

#[test]
fn nothing_is_written_outside_the_directory_or_over_a_file() {
    let directory = scratch();
    let [tree, path, out, outside] =
        ["tree", "image", "out", "outside"].map(|name| directory.path().join(name));
    let long = "n".repeat(254);
    for name in [
        "sub/file",
        "twin2/file",
        "xx/file",
        "yy_file",
        "mine",
        ".udfrs-rescue/journal",
        &long,
    ] {
        fs::create_dir_all(tree.join(name).parent().unwrap()).unwrap();
        fs::write(tree.join(name), noise(name.len() as u64, 4096)).unwrap();
    }
    symlink(&outside, tree.join("twin1")).unwrap();
    run(mkfs("-b 4096 --from").arg(&tree).arg(&path));
    let memory = Memory::new(fs::read(&path).unwrap());
    for (old, new) in [("twin2", "twin1"), ("xx", ".."), ("yy_file", "../file")] {
        memory.edit_name(old, |_, name| {
            name[1..][..new.len()].copy_from_slice(new.as_bytes())
        });
    }
    for made in [&out, &outside] {
        fs::create_dir(made).unwrap();
    }
    symlink(&outside, out.join("sub")).unwrap();
    fs::write(out.join("mine"), "mine").unwrap();
    let image = memory.bytes.take();
    let lost = place(&image, &noise(254, 4096), 512..1024);
    let rescued = Rescued::at(&Scratched::new(&image, [lost]), &out, PLAIN);
    assert_eq!(
        rescued.list["totals"],
        serde_json::json!({"whole": 7, "unsure": 0, "partial": 1, "lost": 0})
    );
    assert_eq!(rescued.files["mine"], b"mine");
    assert!(rescued
        .files
        .contains_key(&format!("{}.partial", &long[..247])));
    assert_eq!(outside.read_dir().unwrap().count(), 0);
    assert_eq!(directory.path().read_dir().unwrap().count(), 4);
}

#[test]
fn what_is_no_volume_is_refused() {
    let error = Rescued::until(
        &&noise(1, 1 << 20)[..],
        scratch().path(),
        PLAIN,
        &false.into(),
    );
    assert!(error.is_err_and(|error| error.to_string().starts_with("no UDF volume")));
}

#[test]
fn a_medium_that_gives_nothing_is_not_complete() {
    let image = films().1;
    for first in [0, 32_768, 131_072] {
        let mut source = Scratched::new(&image, std::iter::once(first..image.len() as u64));
        for is_mapped in [false, true] {
            source.is_mapped = is_mapped;
            assert_eq!(Rescued::of(&source, PLAIN).list["complete"], false);
        }
    }
}

#[test]
fn zeros_are_in_doubt_even_if_the_mirror_makes_up_for_the_damage() {
    let files = Files::from([("file".into(), noise(1, 9000))]);
    let memory = Memory::new(master("-m bd", &files, None));
    memory.zero(memory.sector(memory.file("file").extents[0].address + 1));
    memory.zero(memory.entry("file"));
    let options = Options {
        reports_errors: false,
        ..PLAIN
    };
    assert_eq!(
        Rescued::of(&memory, options).item("file")["status"],
        "unsure"
    );
}
