// SPDX-License-Identifier: GPL-2.0

//! Blanking, formatting and closing, in drives with habits and on discs that others have used.

use super::*;
use udfrs::{
    ctl::close::{close_disc, Closed},
    store::Hosted,
};
use udfrs_core::{engine::open_volume, media::mmc::Activity, volume::Volume};
use udfrs_recorder::{Habit, Tear};

impl Recorder {
    pub(super) fn with(self, habit: Habit) -> Self {
        self.0.borrow_mut().settings.habits.set(habit, true);
        self
    }

    /// A drive without habits, and a disc with room for several sessions.
    pub(super) fn roomy(profile: Profile) -> Self {
        let recorder = Self::blank(profile);
        let disc = Disc::new(Recipe::new(profile).sectors(8 * SECTORS).formatted(false));
        *recorder.0.borrow_mut() = Drive::with_disc(Model::Writer, disc);
        recorder
    }

    pub(super) fn close(&self, finalise: bool) -> anyhow::Result<Closed> {
        let optical = Rc::new(self.open());
        close_disc(optical.clone(), &optical, Default::default(), finalise)
    }

    pub(super) fn sent(&self, opcode: u8) -> u64 {
        let drive = self.0.borrow();
        drive.counters.commands.get(&opcode).copied().unwrap_or(0)
    }

    /// Sends a command as another program would, and waits for its end.
    fn foreign(&self, cdb: &[u8], sent: &[u8]) {
        let mut drive = self.0.borrow_mut();
        drive.execute(cdb, sent, &mut []).unwrap();
        drive.wait();
    }

    fn format_quickly(&self, sectors: u32) {
        let [a, b, c, d] = sectors.to_be_bytes();
        let list = [0, 0, 0, 8, a, b, c, d, 0x15 << 2, 0, 0, 16];
        self.foreign(&[opcode::FORMAT_UNIT, 0x11, 0, 0, 0, 0], &list);
    }

    /// Gives the next session its descriptors and a VAT, and leaves it open.
    fn record_without_closing(&self) {
        let device = Hosted::new(Rc::new(self.open()), |_| ());
        let volume: Box<Volume> = Box::new(open_volume(device, &Default::default()).unwrap());
        udfrs_core::recording::end_session(&volume).unwrap();
    }

    /// Cuts the power during a write, so that the last track loses its writable address.
    pub(super) fn damage_last_track(&self) {
        let drive = mmc::Drive::new(self);
        let next = drive.open_track().unwrap().next;
        drive.write(next, &[1; 96 * SECTOR_SIZE]).unwrap();
        self.0.borrow_mut().cut_power(32, Tear::Track).unwrap();
    }
}

/// A recorder whose commands and activities a test sees as they happen.
struct Watched<F>(Recorder, F, Rc<RefCell<Vec<Option<Activity>>>>);

impl<F: Fn(&[u8])> Transport for Watched<F> {
    fn execute(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Reply {
        self.1(cdb);
        self.0.execute(cdb, data, timeout)
    }

    fn max_transfer(&self) -> usize {
        self.0.max_transfer()
    }

    fn sleep(&self, _: Duration) {}

    fn show(&self, activity: Option<Activity>) {
        self.2.borrow_mut().push(activity);
    }
}

#[test]
fn a_blank_cd_may_offer_its_pre_gap() {
    let top = files();
    for (profile, options) in [(Profile::CdR, ""), (Profile::CdRw, "--vat")] {
        let recorder = Recorder::roomy(profile).with(Habit::OffersPreGap);
        let plan = recorder.mkfs(options, Some(top.path())).unwrap();
        assert_eq!(plan.at.sectors, u64::from(8 * SECTORS));
        recorder.holds(top.path(), options);
    }
}

#[test]
fn a_partly_formatted_dvd_rw_gets_all_its_room() {
    let top = files();
    for (sectors, closed) in [(0, false), (4096, false), (4096, true)] {
        for options in ["", "--vat"] {
            let recorder = Recorder::blank(Profile::DvdRw);
            recorder.format_quickly(sectors);
            if closed {
                recorder.foreign(&[opcode::CLOSE_TRACK_SESSION, 0, 2], &[]);
            }
            let plan = recorder.mkfs(options, Some(top.path())).unwrap();
            assert_eq!(plan.at.sectors, u64::from(SECTORS), "{sectors} {closed}");
            recorder.holds(top.path(), options);
        }
    }

    let recorder = Recorder::blank(Profile::DvdRw);
    (0..2).for_each(|_| drop(recorder.mkfs("", None).unwrap()));
    assert_eq!(recorder.sent(opcode::FORMAT_UNIT), 1);
}

#[test]
fn long_operations_are_waited_out() {
    use Habit::*;
    let top = files();
    for habit in [ReadyEarly, NotReadyWithoutCause, AnnouncesAfterwards] {
        let recorder = Recorder::roomy(Profile::CdRw).with(habit);
        // At a second each, that is longer than any query waits.
        recorder.0.borrow_mut().settings.busy_polls = 400;
        for options in ["", "--vat"] {
            recorder.mkfs(options, Some(top.path())).unwrap();
        }
        recorder.close(false).unwrap();
        let mut drive = recorder.0.borrow_mut();
        let idle = drive.execute(&[opcode::READ_CAPACITY], &[], &mut [0; 8]);
        assert_eq!((idle, drive.status().closed_sessions), (Ok(8), 1));
        drop(drive);
        recorder.holds(top.path(), &format!("{habit:?}"));
    }
}

#[test]
fn a_reset_while_closing_never_finalises() {
    for noticed_by_another in [false, true] {
        let recorder = Recorder::roomy(Profile::CdR);
        recorder.mkfs("", None).unwrap();
        let reset = Cell::new(false);
        let watch = |_: &[u8]| {
            if recorder.sent(opcode::CLOSE_TRACK_SESSION) == 1 && !reset.replace(true) {
                let mut drive = recorder.0.borrow_mut();
                drive.cut_power(0, Tear::None).unwrap();
                if noticed_by_another {
                    drive.execute(&[0], &[], &mut []).unwrap_err();
                }
            }
        };
        let watched = Watched(recorder.clone(), watch, Rc::default());
        let closed = mmc::Drive::new(&watched).close_session(false);
        assert_eq!(closed.is_ok(), noticed_by_another, "{closed:?}");
        assert!(!recorder.close(false).unwrap().is_final);
        assert_eq!(recorder.0.borrow().status().closed_sessions, 1);
    }
}

#[test]
fn progress_is_the_drives_own() {
    let recorder = Recorder::roomy(Profile::CdRw).with(Habit::ReportsProgress);
    recorder.0.borrow_mut().settings.busy_polls = 4;
    let watched = Watched(recorder.clone(), |_: &[u8]| (), Rc::default());
    let drive = mmc::Drive::new(&watched);
    let quarters = |name| {
        let shown = [0, 25, 50, 75].map(|percent| Activity {
            name,
            percent: Some(percent),
        });
        shown.map(Some).into_iter().chain([None])
    };
    drive.format(Format::Rewritable).unwrap();
    drive.blank(false).unwrap();
    recorder.mkfs("--vat", None).unwrap();
    drive.close_session(false).unwrap();
    let names = [
        "formatting",
        "blanking",
        "closing a track",
        "closing the session",
    ];
    assert_eq!(
        watched.2.take(),
        Vec::from_iter(names.into_iter().flat_map(quarters))
    );
}

#[test]
fn a_dvd_r_dl_is_finalised_only_on_request() {
    let (top, recorder) = (files(), Recorder::roomy(Profile::DvdRDl));
    let error = recorder.mkfs("--closed", None).err().unwrap();
    assert!(error.to_string().contains("--final"), "{error}");
    recorder.mkfs("", Some(top.path())).unwrap();

    let image = recorder.image();
    let error = recorder.close(false).unwrap_err();
    assert!(error.to_string().contains("--final"), "{error}");
    assert!(mmc::Drive::new(&recorder).close_session(false).is_err());
    assert!(recorder.image() == image && recorder.sent(opcode::CLOSE_TRACK_SESSION) == 0);

    assert!(recorder.close(true).unwrap().is_final);
    recorder.holds(top.path(), "finalised");
}

#[test]
fn a_disc_without_room_for_another_session_is_closed_only_for_good() {
    let recorder = Recorder::blank(Profile::CdR);
    recorder.mkfs("", None).unwrap();
    let image = recorder.image();
    let refusal = recorder.close(false).unwrap_err().to_string();
    assert!(refusal.contains("--final") && recorder.image() == image);
    assert!(recorder.close(true).unwrap().is_final);
}

#[test]
fn a_quickly_blanked_dvd_rw_is_blanked_whole() {
    let top = files();
    for hidden in [false, true] {
        let mut recorder = Recorder::roomy(Profile::DvdRw);
        if hidden {
            recorder = recorder.with(Habit::HidesQuickBlank);
        }
        recorder.foreign(&[opcode::BLANK, 1], &[]);
        recorder.mkfs("--vat", Some(top.path())).unwrap();
        assert_eq!(recorder.sent(opcode::BLANK), 2);
        let refused = std::mem::take(&mut recorder.0.borrow_mut().refused);
        assert_eq!(refused.len(), usize::from(hidden));
        recorder.holds(top.path(), "blanked");
    }

    let recorder = Recorder::blank(Profile::DvdRw);
    recorder.mkfs("--vat", None).unwrap();
    assert_eq!(recorder.sent(opcode::BLANK), 0);
}

#[test]
fn a_damaged_last_track_is_closed() {
    use Profile::*;
    let top = files();
    for profile in [CdR, DvdR, DvdPlusR, BdR] {
        for (earlier_session, finalise) in [(false, false), (false, true), (true, false)] {
            let what = format!("{profile} {earlier_session} {finalise}");
            let recorder = Recorder::roomy(profile);
            recorder.mkfs("", Some(top.path())).unwrap();
            if earlier_session {
                recorder.close(false).unwrap();
                recorder.record_without_closing();
            }
            recorder.damage_last_track();
            let closed = recorder.close(finalise).expect(&what);
            assert_eq!((closed.is_final, closed.lacks_anchor), (finalise, false));
            recorder.holds_with(&[udfrs::finding::Problem::VatGap], top.path(), &what);
            let writable = mmc::Drive::new(&recorder).open_track();
            assert_eq!(writable.is_ok(), !finalise, "{what}");

            // A drive that only reads takes the last sector for the entry of the VAT.
            let disc = recorder.0.borrow().disc().unwrap().clone();
            let mut reader = Drive::with_disc(Model::Reader, disc);
            let (mut block, last) = ([0; SECTOR_SIZE], (closed.last.0 as u32).to_be_bytes());
            let cdb = [&[opcode::READ_10, 0], &last[..], &[0, 0, 1, 0]].concat();
            reader.execute(&cdb, &[], &mut block).expect(&what);
            assert_eq!(block[27], 248, "{what}");
        }
    }
}

#[test]
fn a_full_disc_is_closed_as_it_is() {
    let recorder = Recorder::blank(Profile::DvdPlusR);
    recorder.mkfs("", None).unwrap();
    let drive = mmc::Drive::new(&recorder);
    let track = drive.open_track().unwrap();
    let rest = vec![0; (track.free as usize - 64) * SECTOR_SIZE];
    drive.write(track.next, &rest).unwrap();
    drive.synchronize().unwrap();
    assert!(recorder.close(true).unwrap().lacks_anchor);
    assert!(recorder.0.borrow().status().finalised);
}

/// A recorder behind a USB bridge that carries 32 KiB at once.
struct Bridge(Recorder);

impl Transport for Bridge {
    fn execute(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Reply {
        self.0.execute(cdb, data, timeout)
    }

    fn max_transfer(&self) -> usize {
        32 << 10
    }

    fn sleep(&self, _: Duration) {}
}

#[test]
fn a_packet_that_the_adapter_cannot_carry_is_refused() {
    let recorder = Recorder::blank(Profile::CdRw);
    let bridged = || Optical::new(Box::new(Bridge(recorder.clone()))).unwrap();
    let choices = Arguments::parse_from(["mkfs", "-m", "cdrw"]).choices;
    let layout = Layout::new(&choices, BlockSize::ALL[2]).unwrap();
    let error = Preparation::new(&bridged(), &layout).err().unwrap();
    assert!(error.to_string().contains("adapter"), "{error}");

    recorder.mkfs("", None).unwrap();
    let error = bridged().prepare().unwrap_err();
    assert!(error.to_string().contains("adapter"), "{error}");
}

#[test]
fn a_suspended_format_is_resumed() {
    let top = files();
    for (profile, options) in [(Profile::DvdPlusRw, ""), (Profile::CdMrw, "-m mrw")] {
        let recorder = Recorder::blank(profile).with(Habit::StaysSuspended);
        recorder.0.borrow_mut().settings.format_speed = 1;
        recorder.mkfs(options, None).unwrap();
        assert_ne!(recorder.0.borrow().status().unformatted, 0);
        recorder.mkfs(options, Some(top.path())).unwrap();
        recorder.holds(top.path(), options);
        assert!(!recorder.open().disc().formatting);
    }
}

#[test]
fn an_old_drive_formats_with_the_old_code() {
    let (top, recorder) = (
        files(),
        Recorder::blank(Profile::CdRw).with(Habit::OldFormatCode),
    );
    let plan = recorder.mkfs("", Some(top.path())).unwrap();
    assert_eq!(plan.at.sectors, u64::from(SECTORS));
    assert_eq!(recorder.sent(opcode::FORMAT_UNIT), 2);
    recorder.holds(top.path(), "old format");
}

#[test]
fn a_cd_never_waits_for_its_source() {
    let (top, recorder) = (files(), Recorder::blank(Profile::CdR));
    let (source, now) = (files(), Default::default());
    let tree = Tree::scan(source.path(), Default::default()).unwrap();
    let choices = Arguments::parse_from(["mkfs", "-m", "cdr"]).choices;
    let layout = Layout::new(&choices, BlockSize::ALL[2]).unwrap();
    let names = Names::new(&Naming::default(), now, 0).unwrap();
    let mut plan = Plan::new(layout, names, tree, Some(SECTORS.into()), now).unwrap();

    let source = Cell::new(Some(source));
    let vanish = move |cdb: &[u8]| {
        if cdb[0] == opcode::WRITE_10 {
            source.take();
        }
    };
    let optical = Optical::new(Box::new(Watched(recorder.clone(), vanish, Rc::default()))).unwrap();
    let how = How {
        blocks: None,
        area: BootArea::Erase,
        certify: false,
    };
    let preparation = Preparation::new(&optical, &layout).unwrap();
    preparation.record(&mut plan, how, &|_, _| ()).unwrap();
    recorder.holds(top.path(), "spooled");
}

#[test]
fn mkfs_notices_what_the_drive_does_not() {
    use Profile::*;
    let top = files();
    for profile in [CdR, DvdR, DvdPlusR, BdR, CdRw, DvdPlusRw] {
        let recorder = Recorder::blank(profile);
        recorder.wear_out(1700, Defect::Silent);
        let error = recorder.mkfs("", Some(top.path())).err().unwrap();
        assert!(
            format!("{error:#}").contains("read back"),
            "{profile}: {error:#}"
        );
    }

    let recorder = Recorder::blank(BdR);
    recorder.wear_out(1700, Defect::Silent);
    recorder.mkfs("-m bdr-pow", Some(top.path())).unwrap();
    recorder.holds(top.path(), "spared by the drive");
}
