// SPDX-License-Identifier: GPL-2.0

//! When the engine commits, what errors do to it, and what it does with a full volume.

use crate::{
    behaviour::{assert_spotless, file, mounted},
    disk::{Disk, Event, Request},
    host::{read_only, Host},
    judge::{self, Reading},
    packets::{burn, mount, noise, put_file, sectors_of},
    preallocation::fill,
    volumes::{layout, JUNK},
};
use std::{cell::Cell, ops::Range, rc::Rc, time::Duration};
use udfrs::finding::Problem;
use udfrs_core::{
    engine::{
        admin, commit,
        io::{self, Backing, Purpose},
        platform::{File as _, Platform},
        resize::Fallocate,
        Failure, Mode, Policy,
    },
    format::{
        address::{BlockAddress, Sector},
        error::{Error, ErrorKind, Result},
    },
    host::{fail_allocation, PAGE_SIZE},
    inode::Kind,
};
use udfrs_recorder::Profile;

const INTERVAL: Option<Duration> = Some(Duration::from_secs(3));
const VAT: &str = "--vat -r 2.01";
const SPARABLE: &str = "-r 1.50 --spartable=2 --packetlen=4 --sparspace=64";
const EVERYWHERE: Range<Sector> = Sector(0)..Sector(u64::MAX);

/// Mounts a new volume as with `errors=remount-ro`.
fn strict(flags: &'static str, blocks: usize) -> (Disk, Host, BlockAddress) {
    let (disk, host, root) = mounted(layout(512, flags), blocks);
    host.engine().set_continue_on_errors(false);
    (disk, host, root)
}

fn refusal<T>(result: std::result::Result<T, impl Into<Error>>) -> Option<ErrorKind> {
    result.err().map(|error| error.into().kind)
}

/// The data that `disk` has under a name in the root.
fn stored(disk: &Disk, name: &str) -> Option<Vec<u8>> {
    let tree = Reading::of(disk).tree;
    tree.child(0, name).map(|id| tree.files[&id].data.to_vec())
}

fn is_open(disk: &Disk) -> bool {
    judge::check(disk).state.open
}

fn has_logged(disk: &Disk, words: &str) -> bool {
    (disk.0.warnings.borrow().iter()).any(|warning| warning.contains(words))
}

fn backing(host: &Host, file: BlockAddress, offset: u64, purpose: Purpose) -> Backing {
    let file = host.file(file);
    let mapping = file.with_node(|_, node| io::map(&file, node, offset, purpose));
    mapping.unwrap().backing
}

fn blocks(host: &mut Host, file: BlockAddress) -> u64 {
    host.attributes(file).blocks
}

#[test]
fn a_frozen_volume_is_clean_and_unchanged_until_it_thaws() {
    let (disk, mut host, root) = strict("", 200);
    put_file(&mut host, root, "before", &noise(0, 3000));
    commit::freeze(&*host.mount).unwrap();
    assert_spotless(&disk);
    assert_eq!(stored(&disk, "before"), Some(noise(0, 3000)));

    let events = disk.events();
    file(&mut host, root, "during");
    host.commit();
    host.end_interval();
    assert_eq!(disk.events(), events);

    assert_eq!(host.interval_after(commit::thaw), INTERVAL);
    host.end_interval();
    assert_eq!(stored(&disk, "during"), Some(vec![]));
}

#[test]
fn an_idle_interval_writes_the_data_and_closes_the_volume() {
    let (disk, mut host, root) = strict("", 200);
    let made = file(&mut host, root, "file");
    host.write(made, 0, &noise(0, 3000)).unwrap();
    assert_eq!(host.end_interval(), INTERVAL);
    assert!(is_open(&disk));
    assert_eq!(stored(&disk, "file"), Some(vec![]));

    assert_eq!(host.end_interval(), None);
    assert_spotless(&disk);
    assert_eq!(stored(&disk, "file"), Some(noise(0, 3000)));
    let events = disk.events();
    assert_eq!((host.end_interval(), disk.events()), (None, events));
}

#[test]
fn a_disc_is_closed_only_after_a_long_rest() {
    let (disk, layout) = burn(Profile::DvdRam, "-r 2.01", 4096);
    let (mut host, root) = mount(&disk, layout);
    file(&mut host, root, "file");
    for _ in 0..40 {
        assert_eq!(host.end_interval(), INTERVAL);
    }
    assert!(is_open(&disk));
    assert_eq!(host.end_interval(), None);
    assert!(!is_open(&disk));
}

#[test]
fn a_write_once_volume_commits_seldom_and_with_its_data() {
    let (disk, mut host, root) = strict(VAT, 600);
    let made = file(&mut host, root, "file");
    host.write(made, 0, &noise(0, 3000)).unwrap();
    assert_eq!(host.end_interval(), Some(Duration::from_secs(30)));
    assert_eq!(stored(&disk, "file"), Some(noise(0, 3000)));
}

#[test]
fn a_write_error_stalls_a_disk_until_a_commit_is_asked_for() {
    let (disk, mut host, root) = strict("", 200);
    let made = file(&mut host, root, "file");
    host.write(made, 0, &noise(0, 3000)).unwrap();
    disk.0.writes_left.set(Some(0));
    assert_eq!(host.end_interval(), INTERVAL);
    assert_eq!(host.engine().mode(), Mode::Stalled);
    assert_eq!(refusal(host.try_end_commit()), Some(ErrorKind::Io));
    assert_eq!(
        refusal(host.write(made, 0, b"x")),
        Some(ErrorKind::ReadOnly)
    );

    disk.0.writes_left.set(None);
    let events = disk.events();
    assert_eq!((host.end_interval(), disk.events()), (None, events));
    host.sync();
    assert_eq!(stored(&disk, "file"), Some(noise(0, 3000)));
    assert_eq!(host.engine().mode(), Mode::Stalled);
    host.unmount();
    assert_spotless(&disk);
}

#[test]
fn a_disk_that_still_fails_at_the_unmount_is_given_up() {
    let (disk, mut host, root) = strict("", 200);
    file(&mut host, root, "file");
    disk.0.writes_left.set(Some(0));
    assert_eq!(refusal(host.mount.unmount()), Some(ErrorKind::Io));
    assert_eq!(host.engine().mode(), Mode::Dead);
    assert!(has_logged(&disk, "writing has failed"));
}

#[test]
fn a_write_error_ends_writing_where_another_try_could_do_harm() {
    for flags in [SPARABLE, VAT] {
        let (disk, mut host, root) = strict(flags, 600);
        let made = file(&mut host, root, "file");
        host.write(made, 0, &noise(0, 3000)).unwrap();
        disk.0.writes_left.set(Some(0));
        assert_eq!(refusal(host.try_end_commit()), Some(ErrorKind::Io));
        assert_eq!(host.engine().mode(), Mode::Dead);

        disk.0.writes_left.set(None);
        let events = disk.events();
        assert_eq!(refusal(host.try_write_back(made)), Some(ErrorKind::Io));
        assert_eq!(refusal(host.set_size(made, 0)), Some(ErrorKind::ReadOnly));
        assert_eq!(refusal(host.try_end_commit()), Some(ErrorKind::Io));
        assert_eq!((host.end_interval(), disk.events()), (None, events));
    }
}

#[test]
fn a_commit_that_fails_after_a_shutdown_is_only_logged() {
    let (disk, mut host, root) = strict(VAT, 600);
    file(&mut host, root, "file");
    let mount = Rc::downgrade(&host.mount);
    disk.on_request(move |_| _ = mount.upgrade().unwrap().engine().kill());
    disk.0.writes_left.set(Some(0));
    assert_eq!(refusal(host.try_end_commit()), Some(ErrorKind::Io));
    assert!(has_logged(&disk, "write error") && !host.engine().kill());
}

/// Has the engine meet damage.
fn meet_damage(host: &Host) {
    let met = host
        .engine()
        .check::<()>(Err(Error::corrupt("a wrong tag")));
    assert_eq!(refusal(met), Some(ErrorKind::Corrupt));
}

#[test]
fn damage_halts_a_volume_but_loses_nothing_that_was_accepted() {
    let (disk, mut host, root) = strict("", 200);
    let made = file(&mut host, root, "file");
    host.write(made, 0, &noise(0, 3000)).unwrap();
    meet_damage(&host);
    assert_eq!(host.engine().mode(), Mode::Halted);
    assert!(has_logged(&disk, "a wrong tag") && has_logged(&disk, "now read-only"));
    assert_eq!(
        refusal(host.unlink(root, "file")),
        Some(ErrorKind::ReadOnly)
    );
    host.unmount();
    assert_eq!(stored(&disk, "file"), Some(noise(0, 3000)));
    assert!(judge::check(&disk).has(Problem::DamageRecorded));
}

#[test]
fn damage_is_recorded_without_any_change() {
    let (disk, host, _) = mounted(layout(512, ""), 200);
    assert_eq!(host.interval_after(commit::record_damage_soon), None);
    meet_damage(&host);
    assert_eq!(host.engine().mode(), Mode::Writable);
    assert_eq!(host.interval_after(commit::record_damage_soon), INTERVAL);
    host.end_interval();
    assert!(judge::check(&disk).has(Problem::DamageRecorded));
    assert_eq!(host.interval_after(commit::record_damage_soon), None);
}

#[test]
fn writing_stops_and_starts_again() {
    let (disk, mut host, root) = strict("", 200);
    let made = put_file(&mut host, root, "file", &noise(0, 3000));
    commit::stop_writing(&*host.mount).unwrap();
    assert_eq!(host.engine().mode(), Mode::ReadOnly);
    assert_spotless(&disk);

    let events = disk.events();
    assert_eq!(refusal(host.punch(made, 0..1)), Some(ErrorKind::ReadOnly));
    assert_eq!(refusal(host.set_label(b"new")), Some(ErrorKind::ReadOnly));
    host.rest();
    assert_eq!(disk.events(), events);

    host.mount.start_writing(Policy::default()).unwrap();
    host.set_size(made, 1000).unwrap();
    host.unmount();
    assert_spotless(&disk);
    assert_eq!(stored(&disk, "file").unwrap(), noise(0, 3000)[..1000]);
}

#[test]
fn free_space_is_known_only_to_a_mount_that_has_been_writable() {
    let (disk, mut host, root) = strict("", 200);
    let gone = file(&mut host, root, "gone");
    host.commit();
    host.unlink(root, "gone").unwrap();
    assert!(!host.engine().is_free(gone), "the disk still has the name");
    host.unmount();

    let mount = read_only(&disk, &Default::default()).unwrap();
    assert!(mount.engine().usage().is_none() && !mount.engine().is_free(gone));
    mount.start_writing(Policy::default()).unwrap();
    assert!(mount.engine().is_free(gone) && !mount.engine().is_free(root));
}

#[test]
fn recovery_reaches_the_files_that_are_open() {
    let (disk, mut host, root) = strict("", 200);
    let made = file(&mut host, root, "file");
    host.rest();
    let cut = disk.fork();
    disk.0.trace.take();
    host.link(root, "link", made).unwrap();
    host.commit();
    let mut repaired = 0;
    for event in disk.0.trace.take() {
        let Event::Write(offset, block) = event else {
            continue;
        };
        cut.put(offset, &block);
        let mount = read_only(&cut.fork(), &Default::default()).unwrap();
        let opened = mount.open(made).unwrap();
        let links = || opened.with_node(|_, node| node.attributes().links);
        let before = links();
        mount.start_writing(Policy::default()).unwrap();
        assert_eq!(links(), 1 + u32::from(stored(&cut, "link").is_some()));
        repaired += usize::from(links() != before);
    }
    assert_ne!(repaired, 0);
}

#[test]
fn a_new_policy_applies_to_the_next_change() {
    let (_, mut host, root) = strict("", 200);
    let first = put_file(&mut host, root, "a:b", b"data");
    host.engine().set_policy(Policy {
        windows_names: true,
        embed: false,
        ..Policy::default()
    });
    assert_eq!(
        refusal(host.create(root, "c:d", Kind::Regular, "")),
        Some(ErrorKind::Invalid)
    );
    let second = put_file(&mut host, root, "second", b"data");
    let is_embedded = |file| host.with_node(file, |_, node| node.embedded().is_some());
    assert_eq!([first, second].map(is_embedded), [true, false]);
}

#[test]
fn a_store_to_a_hole_needs_room_for_its_page() {
    let (disk, mut host, root) = strict("", 300);
    let made = file(&mut host, root, "file");
    host.set_size(made, 3 * PAGE_SIZE).unwrap();
    let mapped = host.file(made);
    assert_eq!(mapped.store(3 * PAGE_SIZE, 1), Ok(false));
    fill(&mut host);
    host.sync();
    let free = host.usage().free;
    assert_eq!(refusal(mapped.store(5000, 1)), Some(ErrorKind::NoSpace));
    assert_eq!(host.usage().free, free);

    // These blocks can be used only after a commit.
    host.unlink(root, "filler").unwrap();
    assert_eq!(mapped.store(5000, 7), Ok(true));
    host.unmount();
    let mut model = vec![0; 3 * PAGE_SIZE as usize];
    model[5000] = 7;
    assert_eq!(stored(&disk, "file"), Some(model));
    assert_spotless(&disk);
}

#[test]
fn stores_to_granted_pages_succeed_on_a_full_volume() {
    let (disk, mut host, root) = strict("", 4000);
    let made = file(&mut host, root, "file");
    let (mapped, mut model) = (host.file(made), vec![0; 200 * PAGE_SIZE as usize]);
    // The grant ends inside a page, over which the file then grows.
    let granted = 0..model.len() as u64 - 3000;
    (mapped.fallocate(Fallocate::Allocate, granted, false)).unwrap();
    host.set_size(made, model.len() as u64).unwrap();
    fill(&mut host);
    for page in (1..200).rev().step_by(2) {
        let offset = (page + 1) * PAGE_SIZE - 1;
        assert_eq!(mapped.store(offset, 7), Ok(true), "page {page}");
        model[offset as usize] = 7;
    }
    host.unmount();
    assert_eq!(stored(&disk, "file"), Some(model));
    assert_spotless(&disk);
}

#[test]
fn a_report_gives_the_address_after_sparing() {
    let (disk, mut host, root) = strict(SPARABLE, 400);
    let made = file(&mut host, root, "file");
    assert_eq!(backing(&host, made, 0, Purpose::Report), Backing::Hole);
    host.write(made, 0, b"data").unwrap();
    assert_eq!(backing(&host, made, 0, Purpose::Report), Backing::Embedded);
    host.write(made, 0, &noise(0, 8192)).unwrap();
    assert_eq!(
        backing(&host, made, 4096, Purpose::Report),
        Backing::Delayed
    );
    host.sync();

    let home = sectors_of(&mut host, made)[8];
    let spare = host.spare(home).unwrap();
    assert_eq!(
        [Purpose::Read, Purpose::Report].map(|purpose| backing(&host, made, 4096, purpose)),
        [home, spare].map(|sector| Backing::Mapped(sector.0 * 512))
    );
    assert_eq!(
        disk.bytes(spare.0 * 512, 512),
        noise(0, 8192)[4096..][..512]
    );
}

#[test]
fn a_direct_write_reaches_the_device_at_once_as_far_as_there_is_room() {
    let (disk, mut host, root) = strict("", 200);
    let made = put_file(&mut host, root, "file", b"embedded");
    let (data, room) = (noise(0, 1 << 20), host.usage().available as usize * 512);
    let written = host.file(made).write_direct(512, &data).unwrap();
    assert!(
        (room - 4096..room).contains(&written),
        "{written} of {room}"
    );
    host.commit();
    let found = stored(&disk, "file").unwrap();
    assert!(found.starts_with(b"embedded\0") && found[512..] == data[..written]);
    host.unmount();
    assert_spotless(&disk);
}

#[test]
fn a_failed_write_gives_back_what_it_did_not_fill() {
    let (disk, mut host, root) = strict("", 200);
    let made = put_file(&mut host, root, "file", &noise(0, 1024));
    host.sync();
    let free = host.usage().free;
    disk.0.writes_left.set(Some(0));
    let failed = host.file(made).write_direct(1024, &noise(1, 20 * 512));
    assert_eq!(refusal(failed), Some(ErrorKind::Io));
    disk.0.writes_left.set(None);
    assert_eq!((host.usage().free, host.file(made).size()), (free, 1024));
    host.unmount();
    assert_spotless(&disk);
}

#[test]
fn a_file_never_grows_over_what_another_system_left_past_its_end() {
    let (disk, mut host, root) = strict("", 200);
    let made = put_file(&mut host, root, "file", &[1; 600]);
    let last = sectors_of(&mut host, made)[1];
    host.unmount();
    disk.put(last.0 * 512, &[&[1; 88][..], &[JUNK; 424]].concat());

    let mut host = Host::mount(&disk, Policy::default()).unwrap();
    host.set_size(made, 2000).unwrap();
    host.commit();
    assert_eq!(
        stored(&disk, "file").unwrap(),
        [&[1; 600][..], &[0; 1400]].concat()
    );
}

#[test]
fn emptying_a_file_does_not_fail_for_want_of_memory() {
    let (disk, mut host, root) = strict("", 200);
    let made = file(&mut host, root, "file");
    for after in 0.. {
        host.write(made, 0, &noise(0, 3000)).unwrap();
        host.sync();
        fail_allocation(Some(after));
        let emptied = host.set_size(made, 0);
        let met = fail_allocation(None).is_none();
        assert_eq!((emptied, blocks(&mut host, made)), (Ok(()), 0));
        if !met {
            assert_ne!(after, 0);
            break;
        }
    }
    host.unmount();
    assert_spotless(&disk);
}

#[test]
fn each_mode_of_fallocate_gives_its_size_blocks_and_data() {
    use Fallocate::*;
    // The file has 8 blocks of data. Then come the size and the blocks that it should have.
    for (mode, range, keep_size, size, count) in [
        (Allocate, 1000..8192, true, 4096, 16),
        (Allocate, 1000..8192, false, 8192, 16),
        (Allocate, 8192..12_288, false, 12_288, 16),
        (Zero, 1000..3000, true, 4096, 8),
        (Zero, 1000..8192, false, 8192, 16),
        (Punch, 1000..3000, true, 4096, 5),
        (Punch, 1000..1010, true, 4096, 8),
    ] {
        let (disk, mut host, root) = strict("", 200);
        let mut model = noise(0, 4096);
        let made = put_file(&mut host, root, "file", &model);
        (host.file(made).fallocate(mode, range.clone(), keep_size)).unwrap();
        model.resize(size, 0);
        if mode != Allocate {
            model[range.start as usize..range.end as usize].fill(0);
        }
        assert_eq!(blocks(&mut host, made), count, "{mode:?} {range:?}");
        host.unmount();
        assert!(stored(&disk, "file") == Some(model), "{mode:?} {range:?}");
        assert_spotless(&disk);
    }
}

#[test]
fn a_refused_fallocate_leaves_the_size() {
    let (_, mut host, root) = strict("", 200);
    let made = put_file(&mut host, root, "file", &noise(0, 4096));
    for start in [0, 8192] {
        let refused = (host.file(made)).fallocate(Fallocate::Allocate, start..1 << 20, false);
        assert_eq!(refusal(refused), Some(ErrorKind::NoSpace));
        assert_eq!(
            (host.read(made), blocks(&mut host, made)),
            (noise(0, 4096), 8)
        );
    }

    let (_, mut host, root) = strict(VAT, 600);
    let made = put_file(&mut host, root, "file", &noise(0, 4096));
    let refused = host.file(made).fallocate(Fallocate::Zero, 0..512, true);
    assert_eq!(refusal(refused), Some(ErrorKind::Unsupported));
    assert_eq!(host.read(made), noise(0, 4096));
}

#[test]
fn a_grant_holds_however_many_holes_are_punched_in_it() {
    let (disk, mut host, root) = strict("", 4000);
    let (made, pieces) = (file(&mut host, root, "file"), 0..400);
    (host
        .file(made)
        .fallocate(Fallocate::Allocate, 0..400 * 1024, false))
    .unwrap();
    for start in pieces.clone().map(|piece| piece * 1024) {
        host.punch(made, start + 512..start + 1024).unwrap();
    }
    assert!(matches!(
        backing(&host, made, 0, Purpose::Read),
        Backing::Mapped(_)
    ));
    fill(&mut host);
    for piece in pieces {
        assert_eq!(host.write(made, piece * 1024, &[7; 512]), Ok(()));
    }
    host.unmount();
    assert!(stored(&disk, "file") == Some([[7; 512], [0; 512]].concat().repeat(400)));
    assert_spotless(&disk);
}

#[test]
fn many_changes_bring_on_a_commit() {
    for flags in ["", VAT] {
        let (disk, mut host, root) = strict(flags, 40_000);
        let first = file(&mut host, root, "first");
        host.write(first, 0, &noise(0, 3000)).unwrap();
        let made = (0..10_000).position(|number| {
            file(&mut host, root, &format!("{number}"));
            disk.events() != 0
        });
        assert!(
            made > Some(1000) && !host.engine().has_backlog(),
            "{made:?}"
        );
        // On a write-once medium, the entry would otherwise be recorded twice.
        let data = noise(0, if flags == VAT { 3000 } else { 0 });
        assert_eq!(stored(&disk, "first"), Some(data));
    }
}

#[test]
fn a_change_that_needs_a_commit_to_itself_is_not_starved() {
    let (disk, mut host, root) = strict("", 200);
    let [from, to] =
        ["from", "to"].map(|name| host.create(root, name, Kind::Directory, "").unwrap());
    host.create(from, "old", Kind::Directory, "").unwrap();
    host.commit();
    file(&mut host, root, "before");
    // Another task makes a file while the first commit is being written.
    let intruder = Cell::new(Some((host.file(root), host.new_file(Kind::Regular, ""))));
    disk.on_request(move |request| {
        if let Some((root, new)) = (request == Request::Flush)
            .then(|| intruder.take())
            .flatten()
        {
            root.create(b"between", &new).unwrap();
        }
    });
    host.rename((from, "old"), (to, "new"), false).unwrap();
    assert_eq!(stored(&disk, "between"), Some(vec![]));
    assert!(host.lookup(to, "new").is_some());
    host.unmount();
    assert_spotless(&disk);
}

fn length(runs: &[Range<Sector>]) -> u64 {
    runs.iter().map(|run| run.end.0 - run.start.0).sum()
}

/// The runs that a trim discards.
fn trim(host: &Host, sectors: Range<Sector>, shortest: u64) -> Result<Vec<Range<Sector>>> {
    let mut runs = Vec::new();
    let count = admin::trim(&*host.mount, sectors, shortest, &mut |run| {
        runs.push(run);
        Ok(())
    })?;
    assert_eq!(count, length(&runs));
    Ok(runs)
}

#[test]
fn a_trim_discards_the_free_runs_that_it_is_asked_for() {
    let (disk, mut host, root) = strict("", 200);
    let made = put_file(&mut host, root, "file", &noise(0, 20 * 512));
    let sectors = sectors_of(&mut host, made);
    host.punch(made, 5 * 512..8 * 512).unwrap();
    let (hole, around) = (sectors[5]..sectors[8], sectors[0]..sectors[19]);
    assert_eq!(trim(&host, around.clone(), 3), Ok(vec![hole]));
    assert_eq!(trim(&host, around, 4), Ok(vec![]));

    let runs = trim(&host, EVERYWHERE, 1).unwrap();
    assert_eq!(length(&runs), host.usage().free);
    host.unmount();
    assert_spotless(&disk);
}

#[test]
fn a_run_is_withheld_only_while_it_is_discarded() {
    let (disk, host, _) = strict("", 200);
    let (free, broken) = (
        host.usage().free,
        Failure(Error::new(ErrorKind::Io, "no discard")),
    );
    let trimmed = admin::trim(&*host.mount, EVERYWHERE, 1, &mut |run| {
        assert_eq!(host.usage().free, free - (run.end.0 - run.start.0));
        Err(broken)
    });
    assert_eq!((trimmed, host.usage().free), (Err(broken), free));
    host.unmount();
    assert_spotless(&disk);
}
