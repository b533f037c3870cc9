// SPDX-License-Identifier: GPL-2.0

//! The sound volumes that cases start from: made by mkfs.udfrs, and then written to.

use crate::{
    case::Case,
    changes::{Changer, DATA},
    drive::Recorder,
    image::Image,
    medium::{Medium, State},
    tree::Tree,
};
use anyhow::{Context, Result};
use clap::{Args, FromArgMatches};
use std::{cell::RefCell, collections::BTreeMap, rc::Rc};
use udfrs::{
    mkfs::{
        self,
        boot::BootArea,
        disc::Preparation,
        layout::{Choices, Layout},
        names::Names,
        tree::Content,
        Plan,
    },
    store::Optical,
};
use udfrs_core::{
    engine::open_volume,
    format::{
        address::BlockSize,
        descriptor::access,
        entry::{file_type, EntryBase},
        fid::Fid,
        name::Utf8,
        symlink,
        tag::{id, Tag},
        view,
    },
    inode::Kind,
    media::Device,
    mount::NAMING,
    volume::Volume,
};
use udfrs_recorder::{Disc, Profile};

/// How a seed is left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// As mkfs.udfrs made it.
    Made,
    Unmounted,
    /// With a Unique ID Mapping stream as well.
    Mapped,
    /// By a power cut, while a directory was being moved.
    Cut,
    /// Both of those.
    MappedAndCut,
    /// With its session closed, and another begun if it is a disc.
    SessionClosed,
}

/// The options of mkfs.udfrs, what happens next, and the kind of disc unless it is an image.
pub const RECIPES: &[(&str, Ending, Option<Profile>)] = {
    use {Ending::*, Profile::*};
    &[
        ("", Unmounted, None),
        ("", Cut, None),
        ("-r 1.02 --ad=short", Unmounted, None),
        ("-r 1.50 -b 1024 --ad=long --space=unalloctable", Cut, None),
        ("-r 2.00 --noefe --space=unalloctable", Unmounted, None),
        ("-b 4096", Unmounted, None),
        ("-b 1024", Mapped, None),
        ("-m mo -b 512", Unmounted, None),
        ("-m mo -b 512 --space=unalloctable", Cut, None),
        ("-m dvd", Made, None),
        ("-m bd", Made, None),
        (
            "-r 1.50 --spartable --packetlen=4 --sparspace=32",
            Unmounted,
            None,
        ),
        ("--spartable --packetlen=4 --sparspace=32", Cut, None),
        ("-r 2.50", Unmounted, None),
        ("-r 2.50", MappedAndCut, None),
        ("-r 2.60 -b 2048 --metadata=shared", Unmounted, None),
        (
            "-r 2.50 --spartable=4 --packetlen=4 --sparspace=32",
            Unmounted,
            None,
        ),
        ("-m cdr -r 1.50", Unmounted, None),
        ("-m cdr", SessionClosed, None),
        ("-m cdr", Cut, None),
        ("-m bdr", Unmounted, None),
        ("-m bdr-pow", Unmounted, None),
        ("-m bdr-pow --metadata=shared", Cut, None),
        ("-m cdr", SessionClosed, Some(CdR)),
        ("-m dvdr", Unmounted, Some(DvdR)),
        ("-m dvd+r", SessionClosed, Some(DvdPlusR)),
        ("-m bdr", Unmounted, Some(BdR)),
        ("-m bdr-pow", Unmounted, Some(BdRPow)),
        ("-m cdrw --sparspace=128", Unmounted, Some(CdRw)),
        ("-m mrw", Unmounted, Some(CdMrw)),
        ("-m dvdrw --sparspace=64", Cut, Some(DvdRw)),
        ("-m dvd+rw --sparspace=64", Unmounted, Some(DvdPlusRw)),
        ("-m bdre", Unmounted, Some(BdRe)),
    ]
};

/// The blocks that an image has to spare.
const ROOM: u64 = 900;
const SECTOR: usize = 512;

/// A descriptor, or a sector of something else that the volume has to understand.
#[derive(Debug)]
pub struct Place {
    pub start: usize,
    pub length: usize,
    /// The tag's identifier and, in an entry, the file type.
    pub class: Option<(u16, u8)>,
    /// The starts of the places that say the same, this one included.
    pub copies: Vec<usize>,
}

impl Place {
    pub fn is_descriptor(&self) -> bool {
        self.class.is_some()
    }

    /// The bytes that are worth changing. What follows comes into play once a length is wrong.
    pub fn reach(&self) -> usize {
        self.length + 32
    }

    pub fn at(&self, offset: u16) -> usize {
        self.start + usize::from(offset) % self.reach()
    }
}

pub struct Seed {
    pub image: Image,
    pub disc: Option<Disc>,
    pub block_size: usize,
    /// In ascending order.
    pub places: Vec<Place>,
    /// The indices of the places of each class.
    pub classes: Vec<Vec<u16>>,
}

fn files() -> Result<mkfs::tree::Tree> {
    let now = Default::default();
    let mut tree = mkfs::tree::Tree::empty(now);
    let mut add = |parent, name: &str, kind, content| {
        let (mode, index) = (0o755, tree.nodes.len());
        let node = mkfs::tree::Node::new(kind, content, now);
        tree.nodes.push(mkfs::tree::Node { mode, ..node });
        let hidden = if name == "hidden" { Fid::HIDDEN } else { 0 };
        (tree.link(parent, name.as_bytes(), index, hidden)).map(|()| index)
    };
    let data = |length| Content::Bytes(vec![DATA; length]);
    let directory = || Content::Directory(Vec::new());
    let target = symlink::encode("/a/../b/./ж".as_bytes(), &Utf8)?.to_vec();
    let long = add(0, "long", file_type::DIRECTORY, directory())?;
    let short = add(0, "short", file_type::DIRECTORY, directory())?;
    let large = add(0, "large", file_type::REGULAR, data(9000))?;
    add(0, "link", file_type::SYMLINK, Content::Bytes(target))?;
    add(
        0,
        "device",
        file_type::CHARACTER_DEVICE,
        Content::Device(1, 3),
    )?;
    add(0, "hidden", file_type::REGULAR, data(20))?;
    add(short, "empty", file_type::DIRECTORY, directory())?;
    for (number, letter) in ["x", "ж", "é", "🐧"].into_iter().enumerate() {
        let name = letter.repeat(240 / letter.len()) + ".txt";
        add(long, &name, file_type::REGULAR, data(number * 90))?;
    }
    for number in 0..4 {
        tree.link(long, format!("{number:0250}").as_bytes(), large, 0)?;
    }
    Ok(tree)
}

/// Runs mkfs.udfrs.
fn format(options: &str, ending: Ending, profile: Option<Profile>) -> Result<State> {
    let command = Choices::augment_args(clap::Command::new("").no_binary_name(true));
    let choices = Choices::from_arg_matches(&command.get_matches_from(options.split_whitespace()))?;
    let (mut layout, now) = (
        Layout::new(&choices, BlockSize::ALL[0])?,
        Default::default(),
    );
    let names = || Names::new(&Default::default(), now, 0);
    let Some(profile) = profile else {
        let real_access = layout.access;
        // Only a read-only volume gets the stream.
        if matches!(ending, Ending::Mapped | Ending::MappedAndCut) {
            layout.access = access::READ_ONLY;
        }
        let least = Plan::new(layout, names()?, files()?, None, now)?.at.sectors;
        let mut plan = Plan::new(layout, names()?, files()?, Some(least + ROOM), now)?;
        plan.layout.access = real_access;
        let blank = Image::new(vec![0; layout.size.bytes(least + ROOM) as usize]);
        let medium = Medium::from(State::new(blank, None));
        plan.write(&medium, BootArea::Erase, &|_, _| ())?;
        return Ok(copy(&medium));
    };
    let sectors = match ending {
        Ending::SessionClosed => 24_576,
        _ => 8192,
    };
    let recipe = udfrs_recorder::Recipe::new(profile).sectors(sectors);
    let recorder = Recorder::new(Disc::new(recipe.formatted(false)), &[]);
    let medium = Medium::from(State::new(Image::new(Vec::new()), Some(recorder)));
    let optical = Optical::new(Box::new(medium.clone()))?;
    let preparation = Preparation::new(&optical, &layout)?;
    let blocks = layout.size.blocks(preparation.expected_size()?);
    let mut plan = Plan::new(layout, names()?, files()?, Some(blocks), now)?;
    let how = mkfs::disc::Recipe {
        blocks: None,
        area: BootArea::Erase,
        certify: false,
    };
    preparation.record(&mut plan, how, &|_, _| ())?;
    Ok(copy(&medium))
}

fn disc_in(state: &State) -> Option<Disc> {
    state.recorder.as_ref()?.drive.borrow().disc().cloned()
}

/// Another device with the same contents.
fn copy(state: &State) -> State {
    let recorder = disc_in(state).map(|disc| Recorder::new(disc, &[]));
    State::new(state.image.borrow().clone(), recorder)
}

fn change(medium: &Medium, work: impl FnOnce(&mut Changer) -> Result<()>) -> Result<()> {
    let tree = Tree::read(medium, &Default::default(), NAMING)?;
    let mut changer = Changer::new(tree, Case::default().policy())?;
    work(&mut changer)?;
    Ok(changer.tree.error.map_or(Ok(()), Err)?)
}

/// Adds what only a writer makes: holes, chains of descriptors, streams and deleted names.
fn age(changer: &mut Changer) -> Result<()> {
    let mount = changer.tree.mount.clone();
    let volume = mount.volume();
    let block = u64::from(volume.medium.block_size.get());
    let find = |changer: &Changer, name: &str| {
        let mut names = changer.tree.names.iter();
        names.position(|one| one.name == name.as_bytes()).unwrap()
    };
    let sparse = changer.create(volume.root(), b"sparse".into(), Kind::Regular, &[]);
    let sparse = sparse.context("no file was made")?;
    for extent in 0..block.min(2048) / 28 {
        changer.write(&sparse, 2 * extent * block..(2 * extent + 1) * block);
    }
    if volume.has_streams() {
        for (name, xattr, length) in [
            ("large", "user.a", 5000),
            ("large", "user.b", 9),
            ("short", "trusted.c", 9),
        ] {
            let file = changer.tree.names[find(changer, name)].file;
            changer.set_xattr(file, xattr.as_bytes(), length);
        }
    }
    changer.commit()?;
    changer.unlink(find(changer, &format!("{:0250}", 1)));
    changer.commit()?;
    changer.rename(find(changer, "empty"), volume.root(), b"moved".into());
    Ok(changer.commit()?)
}

fn make(options: &str, ending: Ending, profile: Option<Profile>) -> Result<Medium> {
    let made = format(options, ending, profile)?;
    let medium = Medium::from(copy(&made));
    match ending {
        Ending::Made => (),
        Ending::Cut | Ending::MappedAndCut => {
            change(&medium, age)?;
            let cut = Medium::from(State {
                failing_writes: medium.writes.get() - 2..u32::MAX,
                ..made
            });
            anyhow::ensure!(change(&cut, age).is_err(), "the cut came too late");
            return Ok(cut);
        }
        _ => change(&medium, |changer| age(changer).and(Ok(changer.close()?)))?,
    }
    if ending == Ending::SessionClosed {
        let volume: &Volume = &open_volume(medium.clone(), &Default::default())?;
        udfrs_core::recording::end_session(volume)?;
        if let Some(drive) = medium.drive() {
            drive.close_session(false)?;
            change(&medium, |changer| {
                changer.unlink(changer.tree.names.len() - 1);
                Ok(changer.close()?)
            })?;
        }
    }
    Ok(medium)
}

fn descriptor_at(bytes: &[u8], start: usize) -> Option<Place> {
    let rest = &bytes[start..];
    let tag = matches!(rest, [_, _, 2 | 3, 0, ..]).then(|| Tag::intact(rest).ok())??;
    let kind = match tag.id.get() {
        id::FILE_ENTRY | id::EXTENDED_FILE_ENTRY => view::<EntryBase>(rest, 0).ok()?.icb.file_type,
        _ => 0,
    };
    Some(Place {
        start,
        length: Tag::SIZE + usize::from(tag.crc_length.get()),
        class: Some((tag.id.get(), kind)),
        copies: Vec::new(),
    })
}

fn find_places(bytes: &[u8]) -> Vec<Place> {
    let (mut places, mut covered) = (Vec::<Place>::new(), 0);
    for (start, sector) in (0..).step_by(SECTOR).zip(bytes.chunks(SECTOR)) {
        if sector == [0; SECTOR] || sector == [DATA; SECTOR] {
            continue;
        }
        for place in (start..start + SECTOR)
            .step_by(4)
            .filter_map(|at| descriptor_at(bytes, at))
        {
            covered = covered.max(place.start + place.length);
            places.push(place);
        }
        if covered <= start && sector[0] != DATA {
            places.push(Place {
                start,
                length: sector.iter().rposition(|&byte| byte != 0).unwrap() + 1,
                class: None,
                copies: Vec::new(),
            });
        }
    }
    let content = |place: &Place| {
        let tag = if place.is_descriptor() { Tag::SIZE } else { 0 };
        (
            place.class,
            &bytes[place.start + tag..place.start + place.length],
        )
    };
    let mut copies = BTreeMap::<_, Vec<usize>>::new();
    (places.iter()).for_each(|place| copies.entry(content(place)).or_default().push(place.start));
    for place in &mut places {
        place.copies = copies[&content(place)].clone();
    }
    places
}

thread_local! {
    static SEEDS: RefCell<BTreeMap<usize, Rc<Seed>>> = RefCell::default();
}

impl Seed {
    fn make(recipe: usize) -> Result<Self> {
        let (options, ending, profile) = RECIPES[recipe];
        let medium = make(options, ending, profile)?;
        let volume = open_volume(medium.clone(), &Default::default())?;
        let disc = disc_in(&medium);
        let bytes = match &disc {
            Some(disc) => disc.image()?,
            None => medium.image.borrow().bytes(0, usize::MAX),
        };
        let places = find_places(&bytes);
        let mut classes = BTreeMap::<_, Vec<u16>>::new();
        (places.iter().zip(0..))
            .for_each(|(place, n)| classes.entry(place.class).or_default().push(n));
        Ok(Self {
            image: Image::new(bytes),
            disc,
            block_size: volume.medium.block_size.length(),
            places,
            classes: classes.into_values().collect(),
        })
    }

    /// The seed of one of the [`RECIPES`]. It is made on first use, and always the same.
    pub fn of(recipe: usize) -> Rc<Self> {
        let make = || Self::make(recipe).unwrap_or_else(|e| panic!("{:?}: {e:#}", RECIPES[recipe]));
        SEEDS.with_borrow_mut(|seeds| seeds.entry(recipe).or_insert_with(|| make().into()).clone())
    }

    /// Frees the seeds that have been made.
    pub fn forget_all() {
        SEEDS.take();
    }

    pub fn place(&self, index: u16) -> &Place {
        &self.places[usize::from(index) % self.places.len()]
    }
}
