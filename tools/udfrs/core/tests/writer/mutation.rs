// SPDX-License-Identifier: GPL-2.0

//! Volumes with wrong values behind right CRCs: whatever happens, it is no panic and no hang.

use crate::{
    disk::Disk,
    host::NAMING,
    random::{Operation, Session},
    seeds, volumes,
};
use fastrand::Rng;
use std::collections::BTreeMap;
use udfrs::mkfs::{
    layout::{Choices, Media, Mirror},
    tree::Tree,
};
use udfrs_core::{
    format::{address::FileBlock, error::Result, name::Utf8, tag::Tag},
    media::Device,
    volume::{directory::Cursor, node::*, write::*, Options, Volume},
};

/// The offset and length of every intact descriptor.
fn descriptors(disk: &Disk) -> Vec<(usize, usize)> {
    let bytes = disk.bytes(0, disk.size() as usize);
    let length =
        |at: usize| Some(16 + usize::from(Tag::intact(&bytes[at..]).ok()?.crc_length.get()));
    (0..bytes.len())
        .step_by(4)
        .filter_map(|at| Some((at, length(at)?)))
        .collect()
}

fn mutate(disk: &Disk, (offset, length): (usize, usize), rng: &mut Rng) {
    let first = offset / 512 * 512;
    let end = (offset + length + 64)
        .next_multiple_of(512)
        .min(disk.size() as usize);
    let mut bytes = disk.bytes(first as u64, end - first);
    let descriptor = &mut bytes[offset - first..];
    // What follows a descriptor, such as the bits of a bitmap, may be hit too.
    let at = 16 + 2 * rng.usize(..(descriptor.len().min(length + 32) - 18) / 2);
    let old = u32::from_le_bytes(descriptor[at..][..4].try_into().unwrap());
    let values = [
        0,
        1,
        u32::MAX,
        1 << 31,
        (1 << 30) - 1,
        old ^ (1 << rng.u32(..32)),
        old.wrapping_add(1),
        old.wrapping_sub(1),
        rng.u32(..64),
    ];
    descriptor[at..][..4].copy_from_slice(&rng.choice(values).unwrap().to_le_bytes());
    // An earlier mutation of the entry around it may have hit this tag.
    let _ = Tag::reseal(descriptor);
    disk.put(first as u64, &bytes);
}

/// Tries changes of every kind on `node`, which is called `name` in `directory`.
fn change(writer: &mut Writer<'_>, directory: &mut Node, name: &[u8], node: &mut Node) -> Result {
    let new = NewFile {
        kind: Kind::Directory,
        mode: 0,
        uid: None,
        gid: None,
        now: Default::default(),
        target: b"",
        xattrs: &[],
    };
    let mut made = writer.create(directory, NAMING, &[name, b"+"].concat(), &new)?;
    let xattr = Xattr {
        name: b"user.0",
        value: &[7; 700],
    };
    let _ = writer.set_xattr(node, &Utf8, xattr, Expect::Anything);
    let _ = writer.remove_xattr(node, &Utf8, b"user.1");
    if node.kind() == Kind::Regular {
        writer.reserve(node, 3000..9000)?;
        let _ = writer
            .place(node, FileBlock(2), 2)
            .and_then(|()| writer.arrived(node, 3000..9000));
        writer.abandon_all(node)?;
        writer.preallocate(node, 0..12_000)?;
        writer.truncate(node, 700)?;
    }
    writer.commit(&mut [directory, node, &mut made])?;
    let directories = Directories {
        from: directory,
        to: Some(&mut made),
    };
    writer.rename(directories, NAMING, [name, b"moved"], node, None)?;
    writer.commit(&mut [directory, node, &mut made])?;
    writer.unlink(&mut made, NAMING, b"moved", node)?;
    writer.delete(node)?;
    writer.commit(&mut [node, &mut made])
}

/// Reads all that can be reached, changes some of it, and returns how many files there were.
fn exercise(disk: &Disk, rng: &mut Rng) -> Result<usize> {
    let volume = Volume::open(disk.clone(), &Options::default())?;
    let volume: &Volume = &volume;
    let _ = (
        volume.usage(),
        volume.label(&Utf8, 255),
        volume.primary_name(&Utf8, 31),
    );
    let mut nodes = BTreeMap::from([(volume.root(), Node::load(volume, volume.root())?)]);
    let (mut waiting, mut names) = (vec![volume.root()], Vec::new());
    while let Some(address) = waiting.pop() {
        let mut node = nodes.remove(&address).unwrap();
        let _ = (
            node.attributes(),
            volume.inode_number(address),
            node.link_target(volume, &Utf8),
        );
        let _ = [0, 1, 50, 1 << 40].map(|block| node.map(volume, FileBlock(block)));
        let mut cursor = Cursor::new(0);
        while let Ok(Some(listed)) = cursor.next(&mut node, volume, NAMING) {
            let _ = node.lookup(volume, NAMING, &listed.name);
            let child = listed.target.address;
            if let (Ok(loaded), false) = (
                Node::load(volume, child),
                child == address || nodes.contains_key(&child),
            ) {
                nodes.insert(child, loaded);
                waiting.push(child);
                names.push((address, listed.name, child));
            }
        }
        nodes.insert(address, node);
    }

    let count = nodes.len();
    if let Ok(mut ledger) = Ledger::open(volume, Policy::default()) {
        let writer = &mut Writer {
            volume,
            ledger: &mut ledger,
        };
        rng.shuffle(&mut names);
        for (parent, name, child) in names.iter().take(6) {
            if let (Some(mut directory), Some(mut node)) =
                (nodes.remove(parent), nodes.remove(child))
            {
                let _ = change(writer, &mut directory, name, &mut node);
            }
        }
        let _ = writer
            .set_label(b"label", &Utf8)
            .and_then(|()| writer.commit(&mut []))
            .and_then(|()| writer.close());
    }
    Ok(count)
}

fn torment(original: &Disk) {
    let places = descriptors(original);
    let whole = exercise(&original.fork(), &mut Rng::with_seed(0)).unwrap();
    let mut noticed = 0;
    for seed in seeds(250, 10_000) {
        let (disk, mut rng) = (original.fork(), Rng::with_seed(seed));
        for _ in 0..rng.usize(1..6) {
            mutate(&disk, *rng.choice(&places).unwrap(), &mut rng);
        }
        noticed += usize::from(exercise(&disk, &mut rng) != Ok(whole));
    }
    assert!(noticed > 0, "no mutation reached the reader");
}

#[test]
fn mutated_plain_volumes_do_no_harm() {
    for (layout, seed) in volumes::all().into_iter().step_by(3).zip(0..) {
        let disk = layout.make(300);
        let mut session = Session::new(layout, &disk, seed);
        (0..150).for_each(|_| _ = session.step());
        // Some are left open, so that recovery gets its share.
        let last = if seed % 2 == 0 {
            Operation::Remount
        } else {
            Operation::Commit
        };
        session.apply(&last).unwrap();
        torment(&Disk::new(disk.bytes(0, disk.size() as usize)));
    }
}

#[test]
fn mutated_volumes_of_other_kinds_do_no_harm() {
    let source = tempfile::tempdir().unwrap();
    std::fs::create_dir(source.path().join("directory")).unwrap();
    std::os::unix::fs::symlink("../directory", source.path().join("link")).unwrap();
    for n in 0..40 {
        std::fs::write(
            source.path().join(format!("directory/{n:040}")),
            vec![1; n % 4 * 1500],
        )
        .unwrap();
    }
    for (media, udfrev, metadata) in [
        (Media::Cdr, 0x150, None),
        (Media::Dvdr, 0x201, None),
        (Media::Cdrw, 0x201, None),
        (Media::Cdrw, 0x250, Some(Mirror::Shared)),
        (Media::Bdre, 0x250, Some(Mirror::Duplicate)),
    ] {
        let choices = Choices {
            media_type: Some(media),
            udfrev: Some(udfrev),
            metadata,
            ..Choices::default()
        };
        let tree = Tree::scan(source.path(), None, None, &|_| ()).unwrap();
        torment(&Disk::new(volumes::mkfs(&choices, tree, None, false)));
    }
}
