// SPDX-License-Identifier: GPL-2.0

//! Write-once discs, in the emulated recorder.

use crate::{
    disk::Disk,
    host::Host,
    judge::{self, Reading},
    model::{File, Tree},
    recording::{add_generations, generations, open},
    seeds,
    session::{Operation, Session},
    volumes::{layout, Layout},
};
use udfrs::{
    check::Report,
    finding::Problem,
    mkfs::{
        self,
        boot::BootArea,
        disc::{usual_media, Preparation},
        layout::{Choices, Media, Mirror},
        names::{Names, Naming},
    },
    store::Optical,
};
use udfrs_core::{
    format::{address::BlockSize, error::ErrorKind},
    inode::Kind,
    media::Device,
};
use udfrs_recorder::{Disc, Profile, Recipe, Tear};

pub const WITH_VAT: [Profile; 5] = [
    Profile::CdR,
    Profile::DvdR,
    Profile::DvdPlusR,
    Profile::DvdPlusRDl,
    Profile::BdR,
];

pub fn recording() -> Layout {
    layout(2048, "--vat")
}

/// Formats a blank disc for a VAT or, with a `mirror`, for pseudo-overwrite.
pub fn format(profile: Profile, sectors: u32, mirror: Option<Mirror>) -> Disk {
    let disk = Disk::in_drive(Disc::new(
        Recipe::new(profile).sectors(sectors).formatted(false),
    ));
    let (optical, now) = (
        Optical::new(Box::new(disk.clone())).unwrap(),
        Default::default(),
    );
    let choices = Choices {
        media_type: Some(mirror.map_or(usual_media(optical.disc(), true), |_| Media::BdrPow)),
        metadata: mirror,
        ..Choices::default()
    };
    let layout = mkfs::layout::Layout::new(&choices, BlockSize::ALL[2]).unwrap();
    let preparation = Preparation::new(&optical, &layout).unwrap();
    let names = Names::new(&Naming::default(), now, 0).unwrap();
    let blocks = layout.size.blocks(preparation.expected_size().unwrap());
    let tree = mkfs::tree::Tree::empty(now);
    let mut plan = mkfs::Plan::new(layout, names, tree, Some(blocks), now).unwrap();
    let how = mkfs::disc::Recipe {
        blocks: None,
        area: BootArea::Erase,
        certify: false,
    };
    preparation.record(&mut plan, how, &|_, _| ()).unwrap();
    disk
}

fn every_kind(sectors: u32) -> impl Iterator<Item = Disk> {
    let overwritten = [Mirror::Shared, Mirror::Duplicate].map(|m| (Profile::BdRPow, Some(m)));
    let kinds = WITH_VAT
        .map(|profile| (profile, None))
        .into_iter()
        .chain(overwritten);
    kinds.map(move |(profile, mirror)| {
        println!("{profile:?}, {mirror:?}");
        format(profile, sectors * mirror.map_or(1, |_| 4), mirror)
    })
}

pub fn check(disk: &Disk) -> Report {
    let optical = Optical::new(Box::new(disk.clone())).unwrap();
    udfrs::check::check(&optical, Default::default()).unwrap()
}

fn assert_sound(disk: &Disk, tree: &Tree) {
    assert_sound_after(disk, tree, false);
}

/// With `gap`, recording has gone on after a cut, which has to show.
fn assert_sound_after(disk: &Disk, tree: &Tree, gap: bool) {
    assert_eq!(disk.recorder().refused, []);
    assert_eq!(Reading::of(disk).tree.differs(&tree.named()), None);
    let report = check(disk);
    assert_eq!(report.has(Problem::VatGap), gap);
    judge::none(&report, |f| f.problem != Problem::VatGap).unwrap();
}

pub fn close(disk: &Disk, finalise: bool) {
    udfrs_core::recording::end_session(&open(disk, None)).unwrap();
    disk.drive().unwrap().close_session(finalise).unwrap();
}

/// Runs random operations, and returns what the disc holds and how many it was too full for.
fn run(disk: &Disk, seed: u64, operations: usize) -> (Tree, usize) {
    let mut session = Session::new(recording(), disk, 2 * seed);
    let mut refused = 0;
    for count in 0..operations {
        refused += usize::from(!session.step().1);
        if count % 32 == 0 {
            session.assert_agrees();
        }
    }
    session.apply(&Operation::Remount).unwrap();
    assert_sound(disk, &session.tree);
    (session.tree, refused)
}

#[test]
fn random_operations_agree_with_the_model() {
    for seed in seeds(1, 24) {
        for (disk, index) in every_kind(16_384).zip(0..) {
            run(&disk, seed + index, 200);
        }
    }
}

#[test]
fn a_full_disc_stays_whole_and_closable() {
    for seed in seeds(1, 24) {
        for (disk, index) in every_kind(2048).zip(0..) {
            let (tree, refused) = run(&disk, seed + index, 1200);
            assert!(refused > 0, "the disc never filled up");
            if open(&disk, None).has_generations() {
                close(&disk, true);
                assert_sound(&disk, &tree);
            }
        }
    }
}

fn add_file(disk: &Disk, tree: &mut Tree, name: &str, data: &[u8]) {
    let mut host = Host::mount(disk, recording().policy).unwrap();
    let file = host
        .create(host.volume().root(), name, Kind::Regular, "")
        .unwrap();
    host.write(file, 0, data).unwrap();
    let id = host.attributes(file).unique_id;
    host.unmount();
    tree.files.insert(id, File::new(Kind::Regular, data));
    tree.names(0).insert(name.into(), id);
}

/// The history has commits, the end of a session, and the start of another.
#[test]
fn every_cut_shows_the_last_whole_generation() {
    let mut states = 0;
    for (profile, seed) in WITH_VAT.into_iter().zip(0..) {
        let disk = format(profile, 32_768, None);
        disk.recorder().disc_mut().unwrap().keep_history().unwrap();
        let mut trees = vec![Reading::of(&disk).tree];
        trees.extend(add_generations(recording(), &disk, seed, 3));
        close(&disk, false);
        let mut last = trees[3].clone();
        add_file(&disk, &mut last, "in the second session", &[7; 9000]);
        trees.push(last);
        assert_sound(&disk, &trees[4]);

        let ends = generations(&open(&disk, None));
        let history = disk.recorder().disc().unwrap().history().unwrap().clone();
        // A CD has a cut point after every sector.
        let step = if history.now() > 200 {
            seeds(7, 1).end
        } else {
            1
        };
        let mut newest = 1;
        for point in (0..=history.now()).step_by(step as usize) {
            let cut = Disk::in_drive(history.disc_at(point, Tear::None).unwrap());
            let number = generations(&open(&cut, None))[0].number;
            assert!(number >= newest, "{profile:?} goes back at {point}");
            newest = number;
            let later = ends.iter().filter(|generation| generation.number > number);
            for sector in later.map(|generation| generation.sector) {
                assert!(cut.drive().unwrap().read(sector, &mut [0; 2048]).is_err());
            }
            let mut tree = trees[number as usize - 1].clone();
            assert_eq!(
                Reading::of(&cut).tree.differs(&tree),
                None,
                "{profile:?} at {point}"
            );
            let report = check(&cut);
            judge::none(&report, |f| f.problem != Problem::VatNotLast).unwrap();

            // The checker also minds the zeros that a session starts with.
            let has_gap = open(&cut, None).may_be_outdated();
            assert!(!has_gap || report.has(Problem::VatNotLast));

            println!("{profile:?} at {point}");
            add_file(&cut, &mut tree, "after the cut", &[8; 5000]);
            // The link after a cut may have taken a place that a session's descriptors need.
            if matches!(profile, Profile::CdR | Profile::DvdR) && number == 4 {
                close(&cut, false);
                assert_eq!(Reading::of(&cut).tree.differs(&tree), None);
            }
            close(&cut, true);
            assert_sound_after(&cut, &tree, has_gap);
            states += 1;
        }
    }
    println!("{states} crash states");
    assert!(states > 150);
}

#[test]
fn a_finalised_disc_says_so() {
    for profile in WITH_VAT {
        let disk = format(profile, 4096, None);
        close(&disk, true);
        let refusal = Host::mount(&disk, recording().policy).err().unwrap();
        assert_eq!(
            (refusal.kind, refusal.cause),
            (ErrorKind::ReadOnly, "the disc is finalised")
        );
    }
}

/// A track that is used up is replaced, until all are.
#[test]
fn pseudo_overwrite_goes_on_in_other_tracks() {
    let disk = format(Profile::BdRPow, 65_536, Some(Mirror::Duplicate));
    let tracks = disk.recorder().status().tracks.len();
    let mut host = Host::mount(&disk, recording().policy).unwrap();
    let (free, root, mut files) = (host.usage().free, host.volume().root(), 0);
    let error = loop {
        match host.create(root, &format!("{files}"), Kind::Regular, "") {
            Ok(_) => files += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(error.kind, ErrorKind::NoSpace);
    host.unmount();
    println!("{files} files in {free} blocks");
    assert!(files > free / 4);
    assert!(
        disk.recorder().status().tracks.len() > tracks,
        "no track was split"
    );
    assert_sound(&disk, &Reading::of(&disk).tree);
}

/// Each commit needs a new chain, while one reservation for cached data lasts through them all.
#[test]
fn chains_keep_finding_room() {
    for disk in every_kind(8192) {
        let mut host = Host::mount(&disk, recording().policy).unwrap();
        let file = host
            .create(host.volume().root(), "file", Kind::Regular, "")
            .unwrap();
        for extent in 0..200 {
            host.write(file, extent * 4096, &[1; 2048]).unwrap();
        }
        host.sync();
        host.write(file, 0, &[2; 2048]).unwrap();
        for step in 1..40 {
            host.set_size(file, (200 + step) * 4096).unwrap();
            host.commit();
        }
        host.unmount();
        assert_sound(&disk, &Reading::of(&disk).tree);
    }
}
