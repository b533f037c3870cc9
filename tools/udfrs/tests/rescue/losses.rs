// SPDX-License-Identifier: GPL-2.0

//! Random runs of sectors are lost, on every kind of volume.
//!
//! What each file holds comes from the driver's code, and where it lies from the checker's, both
//! on the volume before the damage.

use crate::{
    common::{self, extracted, noise, LAYOUTS},
    kit::*,
};
use fastrand::Rng;
use std::{collections::BTreeMap, fs, ops::Range};
use udfrs::{
    disc::{file::File, Disc},
    runs::Runs,
};
use udfrs_core::{
    format::{address::BlockAddress, entry::file_type, error::ErrorKind},
    inode::Kind,
    mount::{Mount, Target},
};

/// The bytes of each copy of a block.
type Block = Vec<Range<u64>>;

/// A regular file before the damage.
struct Original {
    data: Vec<u8>,
    /// Its entry, its AEDs and its data.
    own: Vec<Block>,
    /// The directories above it.
    way: Vec<Block>,
}

fn blocks_of(disc: &Disc<'_>, file: &File) -> Vec<Block> {
    let copies = |address: BlockAddress| {
        let sectors = (0..2).map(|replica| disc.sector(address, replica).unwrap().0);
        sectors
            .map(|at| disc.size.bytes(at)..disc.size.bytes(at + 1))
            .collect()
    };
    let descriptors = file.chain.iter().chain(&file.icb).chain([&file.address]);
    (descriptors.copied().chain(disc.blocks_in(file).flatten()))
        .map(copies)
        .collect()
}

fn originals(image: &[u8]) -> (BTreeMap<String, Original>, u64) {
    let directory = scratch();
    fs::write(directory.path().join("image"), image).unwrap();
    let mut contents = extracted(&directory.path().join("image"));
    let disc = Disc::open(&image, Default::default(), &mut Default::default()).unwrap();
    let (mut found, root) = (BTreeMap::new(), disc.file_set.unwrap().1.root.address());
    let mut pending = vec![(String::new(), root, Vec::new())];
    while let Some((path, address, way)) = pending.pop() {
        let file = disc.read_file(address).unwrap();
        let own = blocks_of(&disc, &file);
        if file.is_directory() {
            for slot in disc
                .read_directory(&file)
                .slots()
                .filter(|slot| slot.is_name())
            {
                let name = String::from_utf8(slot.name().unwrap().to_vec()).unwrap();
                pending.push((
                    format!("{path}/{name}"),
                    slot.fid.icb.address(),
                    [&way[..], &own].concat(),
                ));
            }
        } else if matches!(
            file.entry.file_type(),
            file_type::REGULAR | file_type::REAL_TIME
        ) {
            let data = contents.remove(&path[1..]);
            found.extend(data.map(|data| (path[1..].into(), Original { data, own, way })));
        }
    }
    (found, disc.size.get().into())
}

/// Loses `share` of the sectors that are not blank, and the blank ones that the runs reach.
fn scratches(image: &[u8], sector: u64, share: f64, random: &mut Rng) -> Runs {
    let blocks = (0..).zip(image.chunks(sector as usize));
    let blank = vec![0; sector as usize];
    let used = Vec::from_iter(
        blocks
            .filter(|(_, bytes)| **bytes != blank)
            .map(|(at, _)| at),
    );
    let (mut lost, mut left) = (Runs::default(), (used.len() as f64 * share).ceil() as u64);
    let longest = [1, 4, 32, 300][random.usize(..4)];
    while left > 0 {
        let (first, length): (u64, _) = (
            used[random.usize(..used.len())],
            random.u64(1..=left.min(longest)),
        );
        lost.insert(first * sector..(first + length) * sector);
        left -= length;
    }
    lost
}

fn judge(case: &str, files: &BTreeMap<String, Original>, lost: &Runs, rescued: &Rescued) {
    let survive = |blocks: &[Block]| {
        blocks
            .iter()
            .all(|copies| copies.iter().any(|copy| !lost.touches(copy)))
    };
    let case = format!(
        "{case}, lost {:?}, {}",
        Vec::from_iter(lost.iter().take(40)),
        rescued.list["notes"]
    );
    for (path, file) in files.iter().filter(|(_, file)| survive(&file.own)) {
        let holders = rescued.holding(&file.data);
        assert!(
            !holders.is_empty(),
            "{case}: {path} is not back; it is in {:?}",
            file.own[0]
        );
        let is_home = holders.iter().any(|(_, saved)| saved == path);
        assert!(
            is_home || !survive(&file.way),
            "{case}: {path} is only {holders:?}"
        );
    }
    for item in rescued.items().iter().filter(|item| item["kind"] == "file") {
        let (path, status) = (item["path"].as_str().unwrap(), &item["status"]);
        let Some(saved) = item["saved_as"].as_str() else {
            assert_eq!(status, "lost", "{case}: {item}");
            continue;
        };
        let (data, is_named) = (&rescued.files[saved], !path.starts_with("lost+found/"));
        assert_eq!(
            saved.ends_with(".partial"),
            status == "partial",
            "{case}: {item}"
        );
        let mut same = files
            .iter()
            .filter(|(own, file)| file.data == *data && (!is_named || *own == path));
        assert!(
            status != "whole" || same.any(|(_, file)| survive(&file.own)),
            "{case}: {item}"
        );
        if status == "unsure" && is_named && saved == path {
            let reason = item["reason"].as_str().unwrap();
            let may_be_older = ["newer version", "earlier state", "not deleted"]
                .iter()
                .any(|words| reason.contains(words));
            let is_fair = files.get(path).map_or(may_be_older, |file| {
                file.data == *data || (may_be_older && !(survive(&file.own) && survive(&file.way)))
            });
            assert!(is_fair, "{case}: {item} has other bytes");
        }
        if let Some(file) = files
            .get(path)
            .filter(|_| status == "partial" && item["reason"].is_null())
        {
            let mut expected = file.data.clone();
            for missing in item["missing"].as_array().unwrap() {
                let [start, end] =
                    ["start", "end"].map(|key| missing[key].as_u64().unwrap() as usize);
                expected[start..end].fill(0);
            }
            assert!(*data == expected, "{case}: {item} has other bytes");
        }
    }
    let is_intact = files.values().all(|file| survive(&file.own));
    assert!(
        is_intact || rescued.list["complete"] == false,
        "{case}: the loss is silent"
    );
    for path in rescued
        .files
        .keys()
        .filter(|path| !path.starts_with("lost+found/"))
    {
        let is_listed = rescued
            .items()
            .iter()
            .any(|item| item["saved_as"] == **path);
        assert!(is_listed, "{case}: {path} is not in the list");
    }
}

/// The seed chooses the share that is lost, so each volume goes on where the last left off.
fn lose_sectors(name: &str, image: &[u8], usual: Range<u64>) {
    let (files, sector) = originals(image);
    let whole = Rescued::of(&image, PLAIN);
    judge(name, &files, &Runs::default(), &whole);
    assert_eq!(whole.list["complete"], true, "{name}: {:#}", whole.list);
    let seeds = std::env::var_os("UDFRS_SOAK").map_or(usual, |_| 0..200);
    for seed in seeds {
        let mut random = Rng::with_seed(
            name.bytes()
                .fold(seed, |sum, byte| sum.wrapping_mul(31) ^ u64::from(byte)),
        );
        let share = [0.2, 0.05, 0.1, 0.01, 0.001][seed as usize % 5];
        let mut source = Scratched::new(image, scratches(image, sector, share, &mut random).iter());
        source.is_mapped = random.bool();
        let case = format!("{name}, seed {seed}");
        match Rescued::until(&source, scratch().path(), PLAIN, &false.into()) {
            Ok(rescued) => judge(&case, &files, &source.lost, &rescued),
            Err(error) => panic!("{case}: {error:#}"),
        }
    }
}

/// Makes, rewrites, moves, links and deletes files over several commits, and fragments two.
fn age(mount: &Mount) {
    let mut random = Rng::with_seed(7);
    let root = mount.root().unwrap();
    let directories = [
        create(&root, "new", Kind::Directory),
        open(mount, "a"),
        open(mount, "many"),
        root,
    ];
    let pair = ["left", "right"].map(|name| create(&directories[0], name, Kind::Regular));
    let mut names: Vec<(usize, String)> = Vec::new();
    for step in 0..120 {
        let (to, name) = (
            random.usize(..directories.len()),
            format!("file {step} {}", "y".repeat(random.usize(..40))),
        );
        let data = noise(1000 + step, random.usize(8..9000));
        let choice = if names.len() < 4 { 0 } else { random.u8(..8) };
        if choice < 3 {
            create(&directories[to], &name, Kind::Regular)
                .write_all(0, &data)
                .unwrap();
            names.push((to, name));
        } else {
            let (from, old) = names.swap_remove(random.usize(..names.len()));
            let (directory, file) = (
                &directories[from],
                directories[from].lookup(old.as_bytes()).unwrap().unwrap(),
            );
            match choice {
                3 => file.write_all(random.u64(..5000), &data).unwrap(),
                4 => directories[to].link(name.as_bytes(), &file).unwrap(),
                5 => match file.set_xattr(b"user.note", Some(&data[..8])) {
                    Err(error) if error.kind == ErrorKind::Unsupported => (),
                    result => result.unwrap(),
                },
                6 => directory.unlink(old.as_bytes(), &file).unwrap(),
                _ => (file.rename(
                    (directory, old.as_bytes()),
                    (&directories[to], name.as_bytes()),
                    Target::Vacant,
                ))
                .unwrap(),
            }
            names.extend((choice < 6).then_some((from, old)));
        }
        // The holes make the list of extents outgrow a small entry.
        pair[step as usize % 2]
            .write_all(step * 4096, &noise(step, 600))
            .unwrap();
        if step % 15 == 0 {
            mount.sync().unwrap();
        }
    }
}

#[test]
fn on_every_layout_of_mkfs() {
    for (first, options) in (0..).step_by(3).zip(LAYOUTS) {
        lose_sectors(options, &master(options, &sample(), None), first..first + 3);
    }
}

#[test]
fn on_volumes_that_the_engine_has_aged() {
    for (options, blocks) in [
        ("", 12_000),
        ("-r 1.02 -b 1024", 6000),
        ("-r 2.50", 12_000),
        ("-r 2.60 -b 4096 --metadata=shared", 2500),
        ("-m cdrw", 4000),
        ("-m dvd+rw -r 2.50", 4000),
        ("-m cdr -r 1.50", 4000),
        ("-m dvdr", 4000),
        ("-m bdr", 4000),
        ("-m bdr-pow", 8000),
    ] {
        let image = change(&master(options, &sample(), Some(blocks)), age);
        lose_sectors(&format!("aged {options}"), &image, 0..5);
    }
}

#[test]
fn on_the_corpus() {
    let corpus = common::corpus().into_iter().flatten();
    for (first, (name, image)) in (0..).step_by(2).zip(corpus) {
        lose_sectors(&name, &image, first..first + 2);
    }
}
