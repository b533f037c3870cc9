// SPDX-License-Identifier: GPL-2.0

//! The tools and the drive commands, on the emulated recorder.

#[path = "discs/adding.rs"]
mod adding;
mod common;
#[path = "discs/preparing.rs"]
mod preparing;
#[path = "discs/reports.rs"]
mod reports;

use clap::Parser;
use common::{contents, ctl, outcome, plain_tree};
use std::{
    cell::{Cell, RefCell},
    fs,
    path::Path,
    rc::Rc,
    time::Duration,
};
use udfrs::{
    check::{check, survey, Options},
    ctl::settings::set_label,
    mkfs::{
        boot::BootArea,
        disc::{usual_media, Preparation, Recipe as How},
        layout::{Choices, Layout},
        names::{Names, Naming},
        tree::Tree,
        Plan,
    },
    store::{Optical, Store},
};
use udfrs_core::{
    format::address::{BlockSize, Sector},
    media::mmc::{self, Data, FaultKind, Format, Reply, Transport, SECTOR_SIZE},
};
use udfrs_recorder::{
    opcode, Defect, Disc, Drive, Fault, Model, Profile, Recipe, Sense, Temperament,
};

const SECTORS: u32 = 8192;

/// A recorder, with the time that has been spent waiting for it.
#[derive(Clone)]
struct Recorder(Rc<RefCell<Drive>>, Rc<Cell<Duration>>);

impl Transport for Recorder {
    fn execute(&self, cdb: &[u8], data: Data<'_>, _: Duration) -> Reply {
        let (sent, reply) = udfrs_adapter::buffers(data);
        assert!(sent.len().max(reply.len()) <= self.max_transfer());
        udfrs_adapter::execute(&mut self.0.borrow_mut(), cdb, sent, reply)
    }

    fn max_transfer(&self) -> usize {
        // That of usb-storage, which is no multiple of any packet.
        120 << 10
    }

    fn sleep(&self, time: Duration) {
        self.1.set(self.1.get() + time);
    }
}

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    choices: Choices,
    #[arg(long)]
    certify: bool,
    #[arg(long)]
    checksums: bool,
}

impl Recorder {
    fn blank(profile: Profile) -> Self {
        let disc = Disc::new(Recipe::new(profile).sectors(SECTORS).formatted(false));
        let drive = Drive::with_disc(Model::Writer, disc);
        Self(Rc::new(drive.into()), Rc::default())
    }

    fn open(&self) -> Optical {
        Optical::new(Box::new(self.clone())).unwrap()
    }

    fn mkfs(&self, options: &str, from: Option<&Path>) -> anyhow::Result<Plan> {
        let mut given =
            Arguments::parse_from(["mkfs"].into_iter().chain(options.split_whitespace()));
        let (optical, now) = (self.open(), Default::default());
        let usual = usual_media(optical.disc(), given.choices.vat);
        given.choices.media_type.get_or_insert(usual);
        let layout = Layout::new(&given.choices, BlockSize::ALL[2])?;
        let preparation = Preparation::new(&optical, &layout)?;
        let mut tree = from.map_or(Ok(Tree::empty(now)), |top| {
            Tree::scan(top, Default::default())
        })?;
        if given.checksums {
            tree.add_checksums(now)?;
        }
        let (names, bytes) = (
            Names::new(&Naming::default(), now, 0)?,
            preparation.expected_size()?,
        );
        let mut plan = Plan::new(layout, names, tree, Some(layout.size.blocks(bytes)), now)?;
        let how = How {
            blocks: None,
            area: BootArea::Erase,
            certify: given.certify,
        };
        preparation.record(&mut plan, how, &|_, _| ())?;
        Ok(plan)
    }

    fn wear_out(&self, sector: u32, defect: Defect) {
        let mut drive = self.0.borrow_mut();
        drive.disc_mut().unwrap().wear_out(sector, defect).unwrap();
    }

    fn fail(&self, opcode: u8, times: u32, sense: Sense) {
        self.0.borrow_mut().faults.push(Fault {
            opcode: Some(opcode),
            after: 0,
            times,
            sense,
        });
    }

    fn image(&self) -> Vec<u8> {
        self.0.borrow().disc().unwrap().image().unwrap()
    }

    /// Expects a volume without any fault, that holds what `top` does.
    fn holds(&self, top: &Path, what: &str) {
        self.holds_with(&[], top, what);
    }

    /// The same, but with just these `problems`.
    fn holds_with(&self, problems: &[udfrs::finding::Problem], top: &Path, what: &str) {
        assert_eq!(self.0.borrow().refused, [], "{what}");
        assert_eq!(self.0.borrow().status().cached, 0, "{what}");
        let findings = check(&self.open(), Options::default()).unwrap().findings;
        let found = findings.iter().map(|finding| &finding.problem);
        assert!(found.eq(problems), "{what}: {findings:?}");
        let image = tempfile::NamedTempFile::new().unwrap();
        fs::write(&image, self.image()).unwrap();
        let out = tempfile::tempdir().unwrap();
        let (status, said) = outcome(ctl("extract", image.path()).arg(out.path()));
        assert_eq!(status, i32::from(!problems.is_empty()), "{what}: {said}");
        let (found, wanted) = (contents(out.path()), contents(top));
        let differs = |name: &&String| found.get(*name) != wanted.get(*name);
        let wrong = found.keys().chain(wanted.keys()).find(differs);
        assert_eq!(wrong, None, "{what}");
    }
}

fn files() -> tempfile::TempDir {
    let top = tempfile::tempdir().unwrap();
    plain_tree(top.path());
    fs::write(top.path().join("long"), common::noise(7, 2_500_001)).unwrap();
    top
}

#[test]
fn each_disc_gets_its_kind_of_volume() {
    use Profile::*;
    let top = files();
    for (profile, options, kind) in [
        (CdR, "", "plain with a VAT"),
        (CdR, "--closed -r 1.50", "plain with a VAT"),
        (DvdR, "", "plain with a VAT"),
        (DvdPlusR, "--closed", "plain with a VAT"),
        (DvdPlusRDl, "", "plain with a VAT"),
        (BdR, "", "plain with a VAT"),
        (BdR, "-m bdr-pow", "plain with duplicated metadata"),
        (BdR, "-m bdr-pow --metadata shared", "plain with metadata"),
        (CdRw, "", "sparable"),
        (CdRw, "--vat", "plain with a VAT"),
        (CdMrw, "-m mrw", "plain"),
        (DvdRw, "", "sparable"),
        (DvdRw, "--vat", "plain with a VAT"),
        (DvdPlusRw, "", "sparable"),
        (DvdRam, "", "plain"),
        (BdRe, "", "plain with duplicated metadata"),
    ] {
        let (recorder, what) = (Recorder::blank(profile), format!("{profile} {options}"));
        let plan = recorder.mkfs(options, Some(top.path())).expect(&what);
        assert_eq!(plan.layout.describe(), kind, "{what}");
        assert!(plan.at.sectors + 7 >= SECTORS.into(), "{what}");
        recorder.holds(top.path(), &what);
        let drive = recorder.0.borrow();
        assert_eq!(drive.counters.read_modify_writes, 0, "{what}");
        assert_eq!(drive.counters.pseudo_overwrites, 0, "{what}");
        assert_eq!(
            drive.status().closed_sessions,
            u32::from(plan.layout.closed),
            "{what}"
        );
        if plan.layout.vat {
            let last = drive.status().tracks[0].last_recorded.unwrap();
            assert_eq!(u64::from(last) + 1, plan.at.recorded, "{what}");
        }
    }
}

#[test]
fn pseudo_overwrite_gets_a_track_for_each_purpose() {
    let recorder = Recorder::blank(Profile::BdR);
    let at = recorder.mkfs("-m bdr-pow", None).unwrap().at;
    let open = mmc::Drive::new(&recorder).open_tracks().unwrap();
    let found: Vec<_> = open
        .iter()
        .map(|track| track.start.0..track.next.0)
        .collect();
    let start = at.partition.start;
    let wanted = [at.home, at.data, at.mirror].map(|run| start + run.start..start + run.end);
    assert_eq!(found, wanted);
}

#[test]
fn a_rewritable_disc_changes_its_kind() {
    let top = files();
    for profile in [Profile::CdRw, Profile::DvdRw] {
        let recorder = Recorder::blank(profile);
        for options in ["--vat --closed", "", "-r 2.50", "--vat"] {
            recorder.mkfs(options, Some(top.path())).unwrap();
            recorder.holds(top.path(), &format!("{profile} {options}"));
        }
    }
}

#[test]
fn what_does_not_suit_a_disc_leaves_it_alone() {
    use Profile::*;
    for (profile, options, cause) in [
        (DvdR, "-m dvdram", "needs a volume with a VAT"),
        (DvdR, "-m bdr-pow", "needs a volume with a VAT"),
        (DvdR, "--packetlen 4", "packet length of 16"),
        (DvdR, "--certify", "can be certified"),
        (BdR, "-b 4096", "blocks of 2048 bytes"),
        (BdRe, "--vat", "cannot take a volume with a VAT"),
        (BdRe, "-m bdr-pow", "only a BD-R"),
        (DvdRam, "-m mrw", "cannot give this disc that format"),
        (CdRw, "--sparspace 9000", "too small"),
    ] {
        let recorder = Recorder::blank(profile);
        let error = recorder.mkfs(options, None).err().unwrap().to_string();
        assert!(error.contains(cause), "{profile} {options}: {error}");
        let drive = recorder.0.borrow();
        assert!(drive.counters.sectors_written == 0 && !drive.status().formatted);
    }

    let recorder = Recorder::blank(DvdPlusR);
    recorder.mkfs("", None).unwrap();
    let image = recorder.image();
    let error = recorder.mkfs("", None).err().unwrap();
    assert_eq!(
        error.to_string(),
        "the disc is not blank, and cannot be erased"
    );
    assert!(recorder.open().write_at(0, &[0; SECTOR_SIZE]).is_err());
    assert!(recorder.image() == image && recorder.0.borrow().refused.is_empty());
}

#[test]
fn certifying_keeps_the_volume_out_of_bad_packets() {
    let top = files();
    for (profile, options) in [
        (Profile::CdRw, "--certify"),
        (Profile::CdRw, "--certify -r 1.50"),
        (Profile::DvdRw, "--certify -r 2.50"),
        (Profile::DvdPlusRw, "--certify"),
    ] {
        let recorder = Recorder::blank(profile);
        // The first spare, the record of free space, file data, and free space.
        let kinds = [Defect::Immediate, Defect::Deferred, Defect::Silent];
        let sectors = [290, 1312, 2500, 6000, 6040, 7000];
        for (&sector, &kind) in sectors.iter().zip(kinds.iter().cycle()) {
            recorder.wear_out(sector, kind);
        }
        let plan = recorder.mkfs(options, Some(top.path())).unwrap();
        recorder.holds(top.path(), options);

        let packet = u64::from(plan.layout.packet);
        assert_eq!(plan.defects.bad.count(), 6 * packet);
        let optical = recorder.open();
        let disc = survey(&optical, Options::default()).unwrap().disc;
        let table = &disc.partitions[0].sparing().unwrap().entries;
        let taken = table.iter().map(|entry| u64::from(entry.original.get()));
        let taken: Vec<_> = taken.filter(|&original| original != 0xffff_ffff).collect();
        assert_eq!(taken, [0, (2500 - 1312) / packet * packet, 0xffff_fff0]);
        let sound = Recorder::blank(profile)
            .mkfs(options, Some(top.path()))
            .unwrap();
        assert_eq!(sound.free_blocks() - plan.free_blocks(), 3 * packet);
    }

    let recorder = Recorder::blank(Profile::CdRw);
    recorder.wear_out(256, Defect::Silent);
    let error = recorder.mkfs("--certify", None).err().unwrap();
    assert!(error.to_string().starts_with("block 256 is bad"), "{error}");
}

#[test]
fn a_file_that_has_gone_does_not_cost_the_disc() {
    let (top, recorder) = (files(), Recorder::blank(Profile::DvdPlusRw));
    recorder.mkfs("", Some(top.path())).unwrap();
    let (optical, now, image) = (recorder.open(), Default::default(), recorder.image());
    let choices = Arguments::parse_from(["mkfs", "-m", "dvd+rw"]).choices;
    let layout = Layout::new(&choices, BlockSize::ALL[2]).unwrap();
    let tree = Tree::scan(top.path(), Default::default()).unwrap();
    let names = Names::new(&Naming::default(), now, 0).unwrap();
    let mut plan = Plan::new(layout, names, tree, Some(SECTORS.into()), now).unwrap();
    let mut record = |area, certify| {
        let how = How {
            blocks: None,
            area,
            certify,
        };
        let preparation = Preparation::new(&optical, &layout).unwrap();
        assert!(preparation.record(&mut plan, how, &|_, _| ()).is_err());
        assert!(recorder.image() == image && recorder.0.borrow().status().cached == 0);
    };
    record(BootArea::Preserve, true);
    fs::remove_file(top.path().join("long")).unwrap();
    record(BootArea::Erase, false);
    record(BootArea::Erase, true);
}

#[test]
fn a_change_is_written_in_whole_packets() {
    let top = files();
    for profile in [Profile::CdRw, Profile::DvdRw, Profile::DvdPlusRw] {
        let recorder = Recorder::blank(profile);
        recorder.mkfs("", Some(top.path())).unwrap();
        set_label(&recorder.open(), Default::default(), "Another").unwrap();
        recorder.holds(top.path(), "relabelled");
        let optical = recorder.open();
        let disc = survey(&optical, Options::default()).unwrap().disc;
        assert_eq!(udfrs::ctl::info::label(&disc), "Another");

        let mut drive = recorder.0.borrow_mut();
        assert_eq!(drive.counters.read_modify_writes, 0);
        drive.disc_mut().unwrap().scratch(7001..7002).unwrap();
        let written = drive.counters.sectors_written;
        drop(drive);
        let result = optical.write_at(7000 * SECTOR_SIZE as u64, &[1; SECTOR_SIZE]);
        assert!(result.is_err() && recorder.0.borrow().counters.sectors_written == written);
    }
}

#[test]
fn the_last_recorded_sector_is_exact_in_every_session() {
    use Profile::*;
    for profile in [CdR, DvdR, DvdPlusR, DvdPlusRDl, BdR] {
        let disc = Disc::new(Recipe::new(profile));
        let recorder = Recorder(
            Rc::new(Drive::with_disc(Model::Writer, disc).into()),
            Rc::default(),
        );
        recorder.0.borrow_mut().settings.habits = Temperament::Strict.habits();
        let drive = mmc::Drive::new(&recorder);
        let mut earlier = None;
        for session in 1..=3 {
            let track = drive.open_track().unwrap();
            assert_eq!((track.session, track.session_start), (session, track.next));
            assert_eq!(drive.last_recorded_before(track.next).unwrap(), earlier);
            let mut end = track.next;
            for _ in 0..2 {
                let next = drive.open_track().unwrap().next;
                drive.write(next, &vec![1; 320 * SECTOR_SIZE]).unwrap();
                drive.synchronize().unwrap();
                end = next + 320;
            }
            let last_session = || drive.last_session(&drive.disc().unwrap()).unwrap();
            assert_eq!(last_session(), Some(track.next..end), "{profile}");
            drive.close_session(session == 3).unwrap();
            assert_eq!(last_session(), Some(track.next..end), "{profile}, closed");
            earlier = Some(Sector(end.0 - 1));
        }
        assert_eq!(
            drive.open_track().unwrap_err().cause,
            "the disc is finalised"
        );
        assert_eq!(recorder.0.borrow().refused, []);
    }
}

#[test]
fn faults_reach_the_caller() {
    let recorder = Recorder::blank(Profile::DvdRw);
    let (drive, packet) = (mmc::Drive::new(&recorder), [0; 16 * SECTOR_SIZE]);
    drive.format(Format::Rewritable).unwrap();

    recorder.fail(opcode::WRITE_10, 50, Sense::LONG_WRITE_IN_PROGRESS);
    drive.write(Sector(0), &packet).unwrap();

    recorder.wear_out(35, Defect::Immediate);
    let fault = drive.write(Sector(32), &packet).unwrap_err();
    assert_eq!(
        (fault.kind, fault.deferred, fault.sector),
        (FaultKind::Medium, false, Some(Sector(32)))
    );

    recorder.wear_out(70, Defect::Deferred);
    drive.write(Sector(64), &packet).unwrap();
    let fault = drive.synchronize().unwrap_err();
    assert_eq!(
        (fault.kind, fault.deferred, fault.sector),
        (FaultKind::Medium, true, Some(Sector(64)))
    );

    recorder
        .0
        .borrow_mut()
        .cut_power(0, Default::default())
        .unwrap();
    assert_eq!(drive.synchronize().unwrap_err().kind, FaultKind::Attention);

    drive.settle().unwrap();
    recorder.1.take();
    recorder.fail(opcode::WRITE_10, u32::MAX, Sense::LONG_WRITE_IN_PROGRESS);
    assert_eq!(
        drive.write(Sector(0), &packet).unwrap_err().kind,
        FaultKind::Busy
    );
    assert!((200..=201).contains(&recorder.1.get().as_secs()));
}

/// A recorder some of whose replies are garbage.
struct Liar(Recorder, RefCell<fastrand::Rng>);

impl Transport for Liar {
    fn execute(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Reply {
        let mut random = self.1.borrow_mut();
        let Data::In(reply) = data else {
            return self.0.execute(cdb, data, timeout);
        };
        let truth = self.0.execute(cdb, Data::In(reply), timeout);
        for _ in 0..random.usize(..3) {
            let at = random.usize(..reply.len().min(40));
            reply[at] = [0, 0xff, random.u8(..)][random.usize(..3)];
        }
        match random.u8(..40) {
            0 => Reply::Good(random.usize(..100)),
            1 => Reply::Check(std::array::from_fn(|_| {
                random.u8(0x70..0x74) ^ (random.u8(..) & 0x83)
            })),
            _ => truth,
        }
    }

    fn max_transfer(&self) -> usize {
        self.0.max_transfer()
    }

    fn sleep(&self, _: Duration) {}
}

#[test]
fn garbled_replies_give_errors_or_sane_tracks() {
    let (mut believed, mut doubted) = (0, 0);
    for profile in Profile::ALL {
        let recorder = Recorder::blank(profile);
        let options = if profile == Profile::CdMrw {
            "-m mrw"
        } else {
            ""
        };
        recorder.mkfs(options, None).unwrap();
        let liar = Liar(recorder, fastrand::Rng::with_seed(1).into());
        let drive = mmc::Drive::new(&liar);
        for _ in 0..2000 {
            if let Ok(disc) = drive.disc() {
                assert_ne!(disc.packet, 0);
                let _ = drive.last_session(&disc);
            }
            let _ = (
                drive.open_tracks(),
                drive.format_capacity(Format::Rewritable),
            );
            let _ = drive.last_recorded_before(Sector(300));
            match drive.open_track() {
                Ok(track) => {
                    believed += 1;
                    assert!(track.session_start <= track.start && track.start <= track.next);
                    assert!(track.next + track.free <= track.end);
                }
                Err(_) => doubted += 1,
            }
        }
    }
    assert!(believed > 1000 && doubted > 1000);
}
