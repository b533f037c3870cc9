// SPDX-License-Identifier: GPL-2.0

//! Packet writing, on the emulated recorder.

use crate::{
    behaviour::{assert_spotless, file},
    disk::Disk,
    host::{read_only, Host},
    judge::{self, assert_holds},
    seeds,
    session::{Operation, Session},
    volumes::{layout, Layout},
};
use fastrand::Rng;
use std::{collections::BTreeSet, ops::Range};
use udfrs_core::{
    format::{
        address::{BlockAddress, Sector},
        error::{ErrorKind, Result},
    },
    inode::Kind,
    media::{Medium, Route},
    mount::Mount,
    volume::Options,
};
use udfrs_recorder::{Defect, Disc, Profile, Recipe, Tear};

pub const BLOCK: usize = 2048;
pub const CD: &str = "-r 2.01 --spartable=2 --packetlen=32 --sparspace=512";
pub const DVD: &str = "-r 2.01 --spartable=2 --packetlen=16 --sparspace=2048";

/// Puts a new volume of `sectors` sectors on a disc, and that into a drive.
pub fn burn(profile: Profile, flags: &'static str, sectors: u32) -> (Disk, Layout) {
    let layout = Layout {
        disc: true,
        ..layout(BLOCK, flags)
    };
    let mut disc = Disc::new(Recipe::new(profile).sectors(sectors).formatted(true));
    let image = layout.make(sectors as usize);
    disc.load(&image.bytes(0, sectors as usize * BLOCK), &[])
        .unwrap();
    (Disk::in_drive(disc), layout)
}

pub fn mount(disk: &Disk, layout: Layout) -> (Host, BlockAddress) {
    let host = Host::mount(disk, layout.policy).unwrap();
    let root = host.volume().root();
    (host, root)
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn put_file(host: &mut Host, directory: BlockAddress, name: &str, data: &[u8]) -> BlockAddress {
    let address = file(host, directory, name);
    host.write(address, 0, data).unwrap();
    host.write_back(address);
    address
}

pub fn sectors_of(host: &mut Host, file: BlockAddress) -> Vec<Sector> {
    host.with_node(file, judge::sectors)
}

/// Writes as the kernel does for a bio.
pub fn write_data(medium: &Medium, offset: u64, mut data: &[u8]) -> Result {
    let end = offset + data.len() as u64;
    while !data.is_empty() {
        let route = medium.write_data(end - data.len() as u64..end, &mut |part| {
            let (now, later) = data.split_at(part.len());
            part.copy_from_slice(now);
            data = later;
        })?;
        assert_eq!(route, Route::Served);
    }
    Ok(())
}

/// Writes as a commit does.
fn write_block(medium: &Medium, sector: u64, block: &[u8]) {
    medium.write([(Sector(sector), block)].into_iter()).unwrap();
}

pub fn read_data(medium: &Medium, bytes: Range<u64>) -> Result<Vec<u8>> {
    let mut data = Vec::new();
    while (data.len() as u64) < bytes.end - bytes.start {
        let rest = bytes.start + data.len() as u64..bytes.end;
        let route = medium.read_data(rest, &mut |part| data.extend(part))?;
        assert_eq!(route, Route::Served);
    }
    Ok(data)
}

pub fn assert_nothing_refused(disk: &Disk) {
    assert_eq!(disk.recorder().refused, []);
    assert_eq!(disk.recorder().counters.read_modify_writes, 0);
}

#[test]
fn random_operations_agree_with_the_model_on_every_rewritable_disc() {
    for (profile, flags) in [
        (Profile::CdRw, CD),
        (Profile::CdRw, "-r 2.01"),
        (Profile::DvdRw, DVD),
        (Profile::DvdRw, CD),
        (Profile::DvdRw, "duplicate sparable"),
        (Profile::DvdPlusRw, DVD),
        (Profile::DvdRam, "-r 2.00"),
        (Profile::CdMrw, "-r 2.01"),
        (Profile::BdRe, "duplicate"),
    ] {
        for seed in seeds(1, 12) {
            println!("{profile:?}, {flags}, seed {seed}");
            let (disk, layout) = burn(profile, flags, 6144);
            let first = judge::check(&disk);
            let mut session = Session::new(layout, &disk, seed);
            for count in 0..300 {
                assert!(session.step().1);
                if count % 32 == 0 {
                    session.assert_agrees();
                }
            }
            session.apply(&Operation::Remount).unwrap();
            assert_holds(&disk, &first, &session.tree);
            assert_nothing_refused(&disk);
        }
    }
}

/// The range is larger than the pool, and the transfers are as odd as direct I/O can make them.
#[test]
fn transfers_of_any_shape_agree_with_a_model_while_packets_wear_out() {
    const AREA: Range<u64> = 4096 * BLOCK as u64..8192 * BLOCK as u64;
    for seed in seeds(2, 24) {
        let (disk, layout) = burn(Profile::DvdRw, DVD, 9216);
        let (host, _) = mount(&disk, layout);
        let (medium, mut rng) = (&host.volume().medium, Rng::with_seed(seed));
        let mut model = read_data(medium, AREA).unwrap();
        for step in 0..1500 {
            let start = rng.usize(..model.len() / 512) * 512;
            let length = 512 * rng.usize(1..=[3, 40, 400][step % 3]);
            let part = start..model.len().min(start + length);
            let offset = AREA.start + start as u64;
            match rng.u32(..200) {
                0 => medium.flush().unwrap(),
                1..8 => {
                    let place = medium.relocate(Sector(offset / BLOCK as u64)).0;
                    let kinds = [Defect::Immediate, Defect::Deferred, Defect::Silent];
                    disk.wear_out(place, rng.choice(kinds).unwrap());
                }
                8..100 => {
                    let read = read_data(medium, offset..offset + part.len() as u64).unwrap();
                    assert!(read == model[part], "seed {seed}, step {step}");
                }
                _ => {
                    rng.fill(&mut model[part.clone()]);
                    write_data(medium, offset, &model[part]).unwrap();
                }
            }
        }
        medium.flush().unwrap();
        assert!(medium.spares().unwrap().used > 10);
        let (again, _) = mount(&disk, layout);
        assert!(read_data(&again.volume().medium, AREA).unwrap() == model);
        assert_nothing_refused(&disk);
    }
}

#[test]
fn a_batch_reads_only_what_it_lacks_and_is_written_in_ascending_order() {
    let (disk, mut layout) = burn(Profile::CdRw, CD, 4096);
    layout.policy.verify = Some(false);
    let (host, _) = mount(&disk, layout);
    let medium = &host.volume().medium;
    disk.recorder().counters = Default::default();
    for sector in (2050..2560).rev() {
        write_block(medium, sector, &noise(sector, BLOCK));
    }
    assert_eq!(disk.recorder().counters.sectors_written, 0);
    medium.flush().unwrap();
    let counters = disk.recorder().counters.clone();
    assert_eq!((counters.sectors_read, counters.sectors_written), (2, 512));
    assert_eq!(counters.seeks, 2, "one to read, and one to write");

    disk.recorder().counters = Default::default();
    write_data(medium, 2562 * BLOCK as u64, &noise(0, 507 * BLOCK)).unwrap();
    medium.flush().unwrap();
    let counters = disk.recorder().counters.clone();
    assert_eq!((counters.sectors_read, counters.sectors_written), (5, 512));
}

#[test]
fn a_large_file_is_written_once_and_never_read() {
    const SIZE: usize = (24 << 20) + 5000;
    let (disk, mut layout) = burn(Profile::CdRw, CD, 16384);
    layout.policy.verify = Some(false);
    let (mut host, root) = mount(&disk, layout);
    put_file(&mut host, root, "small", &noise(0, 5000));
    host.rest();
    disk.recorder().counters = Default::default();
    let large = put_file(&mut host, root, "large", &noise(1, SIZE));
    host.volume().medium.flush().unwrap();
    let counters = disk.recorder().counters.clone();
    assert_eq!(counters.sectors_read, 0);
    assert_eq!(counters.packet_writes.len(), SIZE.div_ceil(32 * BLOCK));
    assert!(counters.packet_writes.values().all(|&count| count == 1));
    assert!(host.read(large) == noise(1, SIZE));
}

#[test]
fn new_files_leave_the_packets_of_earlier_mounts_alone() {
    let (disk, layout) = burn(Profile::CdRw, CD, 8192);
    let mut old = BTreeSet::new();
    for round in 0..4 {
        let (mut host, root) = mount(&disk, layout);
        disk.recorder().counters = Default::default();
        let address = put_file(&mut host, root, &round.to_string(), &noise(round, 9000));
        let mut own = sectors_of(&mut host, address);
        own.push(host.volume().resolve(address).unwrap().0);
        host.unmount();
        let written = disk.recorder().counters.packet_writes.clone();
        assert!(old.iter().all(|packet| !written.contains_key(packet)));
        old.extend(own.iter().map(|sector| sector.0 as u32 / 32 * 32));
    }
}

#[test]
fn an_unreadable_packet_is_written_only_whole() {
    let (disk, layout) = burn(Profile::CdRw, CD, 4096);
    let (host, _) = mount(&disk, layout);
    let medium = &host.volume().medium;
    let at = |sector: u64| sector * BLOCK as u64;
    disk.scratch(2048..2080);
    write_block(medium, 2050, &noise(0, BLOCK));
    write_data(medium, at(3000), &noise(1, BLOCK)).unwrap();
    let error = medium.flush().unwrap_err();
    assert_eq!(error.kind, ErrorKind::Io);
    assert_eq!(error.place, Sector(2048).into());
    assert!(!disk.recorder().counters.packet_writes.contains_key(&2048));
    assert_eq!(disk.bytes(at(3000), BLOCK), noise(1, BLOCK));
    assert_eq!(read_data(medium, at(2050)..at(2051)), Ok(noise(0, BLOCK)));
    assert!(read_data(medium, at(2050)..at(2052)).is_err());

    // More than the pool holds passes by the packet that is stuck.
    for start in [1000, 2100] {
        write_data(medium, at(start), &noise(3, 1040 * BLOCK)).unwrap();
    }
    write_data(medium, at(2048), &noise(2, 32 * BLOCK)).unwrap();
    medium.flush().unwrap();
    assert!(disk.bytes(at(2048), 32 * BLOCK) == noise(2, 32 * BLOCK));
}

#[test]
fn free_packets_need_not_be_readable() {
    let (disk, layout) = burn(Profile::CdRw, CD, 4096);
    let (mut host, root) = mount(&disk, layout);
    let partition = &host.volume().partitions()[0];
    let start = partition.start.0 as u32;
    disk.scratch(start + 256..start + partition.length);
    for index in 0..100 {
        put_file(&mut host, root, &index.to_string(), &noise(index, 9000));
    }
    host.unmount();
    assert_spotless(&disk);
}

#[test]
fn a_volume_whose_packets_are_not_the_discs_is_refused() {
    let (disk, layout) = burn(Profile::CdRw, DVD, 4096);
    let error = Host::mount(&disk, layout.policy).err().unwrap();
    assert_eq!(error.kind, ErrorKind::ReadOnly);
    assert_eq!(
        error.cause,
        "the volume's packets are not those of the disc"
    );
}

/// Reads the file at `path`, and adds the packets that lead to it to `needed`.
fn read_file(mount: &Mount, path: [&str; 2], needed: &mut Vec<Sector>) -> Result<Vec<u8>> {
    let mut files = vec![mount.root()?];
    for (depth, name) in path.into_iter().enumerate() {
        let found = files[depth].lookup(name.as_bytes())?;
        files.push(found.expect("a name is lost"));
    }
    for file in &files {
        needed.push(mount.volume().resolve(file.address())?.0);
        needed.extend(file.with_node(judge::sectors));
    }
    files[path.len()].read(0..u64::MAX)
}

/// The packet that was being written is torn, and one that wears out is lost until it has moved.
#[test]
fn a_cut_inside_a_packet_loses_nothing_else() {
    let (disk, layout) = burn(Profile::DvdRw, DVD, 5120);
    let (mut host, root) = mount(&disk, layout);
    let directories = ["a", "b"].map(|name| host.create(root, name, Kind::Directory, "").unwrap());
    let names: Vec<_> = (0..24).map(|index| index.to_string()).collect();
    let path = |index: usize| [["a", "b"][index % 2], &names[index]];
    let mut last = root;
    for (index, name) in names.iter().enumerate() {
        let data = noise(index as u64, 5000);
        last = put_file(&mut host, directories[index % 2], name, &data);
    }
    host.rest();
    let needs = |index| {
        let mut needed = Vec::new();
        read_file(&host.mount, path(index), &mut needed).unwrap();
        needed
    };
    let needs: Vec<_> = (0..names.len()).map(needs).collect();
    let worn = host.volume().resolve(last).unwrap().0;
    disk.wear_out(worn, Defect::Deferred);
    (disk.recorder().disc_mut().unwrap().keep_history()).unwrap();
    for index in 100..106 {
        let name = index.to_string();
        put_file(&mut host, directories[index % 2], &name, &noise(0, 7000));
        host.commit();
    }
    host.unmount();

    let history = disk.recorder().disc().unwrap().history().unwrap().clone();
    let (mut kept, mut lost) = (0, 0);
    for point in 0..=history.now() {
        let disk = Disk::in_drive(history.disc_at(point, Tear::Packet).unwrap());
        let after = read_only(&disk, &Options::default()).unwrap();
        let volume = after.volume();
        let packet = |sector: &Sector| sector.0 / 16;
        let unreadable = |sector: &&Sector| volume.medium.read(**sector, &mut [0; BLOCK]).is_err();
        let gone: BTreeSet<_> = needs
            .iter()
            .flatten()
            .filter(unreadable)
            .map(packet)
            .collect();
        assert!(gone.iter().filter(|&&other| other != packet(&worn)).count() <= 1);
        for (index, needed) in needs.iter().enumerate() {
            if needed.iter().any(|sector| gone.contains(&packet(sector))) {
                lost += 1;
                continue;
            }
            let data = read_file(&after, path(index), &mut Vec::new());
            assert!(data == Ok(noise(index as u64, 5000)), "cut {point}");
            kept += 1;
        }
    }
    println!("{} cuts: {kept} files kept, {lost} lost", history.now());
    assert!(lost > 0 && kept > lost);
}
