// SPDX-License-Identifier: GPL-2.0

//! Every kind of volume as mkfs.udfrs makes it, and again after the driver has changed it.

use super::image::{File, Image};
use crate::{
    behaviour::file,
    disk::Disk,
    host::Host,
    packets::{noise, put_file},
    recording::open,
    volumes,
};
use std::{fs, os::unix::fs::symlink, path::Path, sync::LazyLock};
use udfrs::mkfs::{
    layout::{Choices, Descriptors, Layout, Media, Mirror, Space},
    tree::Tree,
};
use udfrs_core::{
    engine::Policy,
    format::{address::BlockSize, descriptor::access},
    inode::Kind,
};

pub const SECTORS: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Made,
    Changed,
    /// Most entries have been deleted, and data has taken the room of the metadata file.
    Shrunk,
    /// The session has been ended.
    Closed,
}

pub struct Specimen {
    pub choices: Choices,
    pub state: State,
    image: Image,
}

impl Specimen {
    /// The medium, if nothing else was chosen.
    pub fn preset(&self) -> Option<Media> {
        self.choices
            .media_type
            .filter(|_| self.choices.udfrev.is_none())
    }
}

impl std::ops::Deref for Specimen {
    type Target = Image;

    fn deref(&self) -> &Image {
        &self.image
    }
}

pub fn choose(media: Media, revision: u16, block_size: u32) -> Choices {
    Choices {
        media_type: Some(media),
        udfrev: Some(revision),
        blocksize: BlockSize::new(block_size),
        ..Choices::default()
    }
}

fn all_choices() -> Vec<Choices> {
    use Media::*;
    let presets = [
        Hd, Mo, Cd, Cdr, Cdrw, Mrw, Dvd, Dvdr, Dvdrw, Dvdram, DvdPlusR, DvdPlusRw, Hddvd, Hddvdr,
        Hddvdram, Bd, Bdr, BdrPow, Bdre,
    ];
    let preset = |media| Choices {
        media_type: Some(media),
        ..Choices::default()
    };
    let mut all = Vec::from(presets.map(preset));
    all.extend([
        choose(Hd, 0x102, 1024),
        choose(Hd, 0x260, 4096),
        choose(Cdr, 0x150, 2048),
        choose(Bdr, 0x260, 2048),
        choose(Cdrw, 0x150, 2048),
        Choices {
            spartable: Some(4),
            ..choose(Cdrw, 0x250, 2048)
        },
        Choices {
            metadata: Some(Mirror::Shared),
            ..choose(Hd, 0x250, 512)
        },
        Choices {
            space: Some(Space::Table),
            ad: Some(Descriptors::Short),
            noefe: true,
            ..choose(Hd, 0x200, 512)
        },
        Choices {
            space: Some(Space::Table),
            ad: Some(Descriptors::Long),
            ..choose(Mo, 0x250, 512)
        },
        Choices {
            closed: true,
            ..choose(Cdr, 0x201, 2048)
        },
    ]);
    all
}

fn long_name(number: usize) -> String {
    format!("{number}{}", "x".repeat(number * 37 % 200))
}

fn fill(top: &Path) {
    fs::create_dir_all(top.join("old/deep")).unwrap();
    for number in 0..40 {
        fs::write(top.join("old").join(long_name(number)), [7; 9]).unwrap();
    }
    fs::write(top.join("large"), noise(0, 9001)).unwrap();
    fs::write(top.join("grün 日本 🐧"), "").unwrap();
    fs::hard_link(top.join("large"), top.join("old/deep/second")).unwrap();
    symlink("/a/../b/./c", top.join("link")).unwrap();
}

/// Makes a volume with a small tree, and room to add to it.
pub fn make(choices: &Choices) -> (Disk, Layout) {
    let top = tempfile::tempdir().unwrap();
    fill(top.path());
    let tree = Tree::scan(top.path(), Default::default()).unwrap();
    let layout = Layout::new(choices, BlockSize::ALL[0]).unwrap();
    let mut bytes = volumes::mkfs(choices, tree, Some(SECTORS), false);
    bytes.resize(layout.size.bytes(SECTORS) as usize, 0);
    (Disk::new(bytes), layout)
}

pub fn mount(disk: &Disk, choices: &Choices) -> Host {
    let policy = Policy {
        embed: choices.ad.is_none(),
        short_descriptors: choices.ad == Some(Descriptors::Short),
        record: true,
        ..Policy::default()
    };
    Host::mount(disk, policy).unwrap()
}

/// Adds every kind of file, extent and stream, and moves and removes names.
pub fn change(mut host: Host) {
    let (root, size) = (host.volume().root(), host.volume().medium.block_size);
    let [a, b] = ["a", "b"].map(|name| host.create(root, name, Kind::Directory, "").unwrap());
    for (name, kind, target) in [
        ("moved", Kind::Directory, ""),
        ("block", Kind::BlockDevice(8, 17), ""),
        ("character", Kind::CharacterDevice(1, 3), ""),
        ("fifo", Kind::Fifo, ""),
        ("socket", Kind::Socket, ""),
        ("link", Kind::Symlink, "/a/../b/./c"),
        ("日本", Kind::Regular, ""),
        ("語", Kind::Regular, ""),
    ] {
        host.create(a, name, kind, target).unwrap();
    }
    for number in 0..100 {
        put_file(&mut host, b, &long_name(number), &noise(0, number));
    }
    let large = put_file(&mut host, a, "large", &noise(1, 20_001));
    let sparse = file(&mut host, root, "sparse");
    for index in 0..130 {
        host.write(sparse, size.bytes(2 * index), b"data").unwrap();
    }
    host.set_size(sparse, 3 << 30).unwrap();
    if !host.volume().medium.is_write_once() {
        host.preallocate(large, 0..50_000).unwrap();
    }
    if host.volume().has_streams() {
        for owner in [a, large] {
            host.set_xattr(owner, "user.small", b"1").unwrap();
            host.set_xattr(owner, "trusted.large", &[2; 5000]).unwrap();
        }
    }
    host.sync();

    host.link(b, "second", large).unwrap();
    host.rename((a, "moved"), (b, "moved"), false).unwrap();
    host.unlink(a, "日本").unwrap();
    for number in (0..90).step_by(2) {
        host.unlink(b, &long_name(number)).unwrap();
    }
    if let Some(old) = host.lookup(root, "old") {
        host.unlink(old, &long_name(3)).unwrap();
    }
    host.unmount();
}

/// Fills the volume with entries, keeps the last of them, and fills it with data.
fn shrink(mut host: Host) {
    let (root, size) = (host.volume().root(), host.volume().medium.block_size);
    let made = |n: &usize| host.create(root, &format!("{n}"), Kind::Fifo, "").is_ok();
    let count = (0..).take_while(made).count();
    host.sync();
    host.rename((root, &format!("{}", count - 1)), (root, "0"), false)
        .unwrap();
    (1..count - 1).for_each(|n| host.unlink(root, &format!("{n}")).unwrap());
    let (filler, block) = (file(&mut host, root, "filler"), vec![1; size.length()]);
    let written = (0..).take_while(|&n| host.write(filler, size.bytes(n), &block).is_ok());
    assert!(written.count() > count / 2);
    host.unmount();
}

static SPECIMENS: LazyLock<Vec<Specimen>> = LazyLock::new(|| {
    let mut all = Vec::new();
    for choices in all_choices() {
        println!("{choices:?}");
        let (disk, layout) = make(&choices);
        let mut keep = |state| {
            all.push(Specimen {
                choices: choices.clone(),
                state,
                image: Image::of(&disk, layout.size.get().into()),
            })
        };
        keep([State::Made, State::Closed][usize::from(choices.closed)]);
        if layout.access == access::READ_ONLY || choices.closed {
            continue;
        }
        change(mount(&disk, &choices));
        keep(State::Changed);
        if layout.vat {
            udfrs_core::recording::end_session(&open(&disk, None)).unwrap();
            keep(State::Closed);
        } else if layout.metadata.is_some() && layout.media == Media::Hd {
            shrink(mount(&disk, &choices));
            keep(State::Shrunk);
        }
    }
    all
});

/// The specimens that are `wanted`, of which there must be some.
pub fn volumes(wanted: impl Fn(&Specimen) -> bool) -> impl Iterator<Item = &'static Specimen> {
    let found = Vec::from_iter(SPECIMENS.iter().filter(|specimen| wanted(specimen)));
    assert!(!found.is_empty(), "no volume is of that kind");
    (found.into_iter()).inspect(|specimen| println!("{:?}, {:?}", specimen.state, specimen.choices))
}

/// The files that are `wanted`, of which there must be some.
pub fn files(
    wanted: impl Fn(&Specimen, &File) -> bool + Copy,
) -> impl Iterator<Item = (&'static Specimen, &'static File)> {
    let of = move |volume: &'static Specimen| {
        let found = volume.files.iter().filter(move |file| wanted(volume, file));
        found.map(move |file| (volume, file))
    };
    volumes(move |volume| volume.files.iter().any(|file| wanted(volume, file))).flat_map(of)
}
