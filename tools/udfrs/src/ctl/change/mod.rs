// SPDX-License-Identifier: GPL-2.0

//! `add` and `rm`: changing the files of a volume that is not mounted.
//!
//! The volume is opened three times: read-only, to work out a plan; on a stand-in for the medium, to
//! rehearse that; and only if the rehearsal has succeeded, to carry it out. A write-once disc is
//! then opened once more, to read it back.

mod add;
mod compare;
mod list;
mod perform;
mod plan;
mod read_back;
mod rehearsal;
mod remove;
mod report;

pub use add::Add;
pub use remove::Remove;
pub use report::Report;

use crate::{
    cli::{self, Progress},
    disc::Locator,
    image::Image,
    mounted,
    store::{Drive, Optical, Store},
    sums::Sum,
};
use anyhow::{anyhow, ensure, Context, Result};
use list::List;
use perform::{Done, Performer};
use plan::{Action, Line, Place, Plan};
use read_back::{Uncached, Verifier};
use rehearsal::Rehearsal;
use report::{warn, Verb};
use std::{
    cell::Cell,
    collections::BTreeSet,
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::Path,
    rc::Rc,
    sync::atomic::Ordering::Relaxed,
};
use udfrs_core::{
    engine::{options::Options, platform::Platform, Policy},
    format::{
        error::{Error, ErrorKind},
        name::Utf8,
    },
    inode::Kind,
    mount::Mount,
    namei::NewFile,
};

/// The options that `add` and `rm` share.
#[derive(clap::Args, Clone, Copy)]
pub struct Manner {
    /// Say what would change and whether it fits, and write nothing
    #[arg(short, long)]
    no_write: bool,
    /// Do not read a write-once disc back after recording
    #[arg(long)]
    no_verify: bool,
    /// Name each file that changes
    #[arg(short, long, conflicts_with = "json")]
    verbose: bool,
    /// Print nothing but errors
    #[arg(short, long, conflicts_with_all = ["json", "verbose"])]
    quiet: bool,
}

/// What the user wants changed.
pub trait Request {
    /// How to go about it.
    fn manner(&self) -> Manner;

    /// Works out the steps.
    fn plan(&self, planner: &mut Planner<'_>) -> Result<()>;
}

/// A plan that is being made, and the volume that it is for.
pub struct Planner<'a> {
    mount: &'a Mount,
    /// The device and inode of the file that holds the volume.
    image: Option<(u64, u64)>,
    plan: Plan,
    /// The list of sums, once it has been read.
    list: Option<List>,
    report: Report,
    /// Is told of each name that has been looked at, and of the bytes that have been compared.
    progress: &'a dyn Fn(u64),
    /// Where each change is named.
    listing: Option<&'a mut dyn Write>,
}

impl Planner<'_> {
    /// Adds a step that the user is told of.
    fn step(&mut self, verb: Verb, place: &Place, action: Action) -> Result<()> {
        (self.report).count(verb, &action, self.mount.volume().medium.block_size);
        if let Some(listing) = &mut self.listing {
            writeln!(listing, "{verb} {place}")?;
        }
        self.plan.push(place, action)
    }

    /// Reads the list of sums, and shows `visit` each of its lines. A list that `has_to_grow` must
    /// have nothing else.
    fn read_list(
        &mut self,
        has_to_grow: bool,
        mut visit: impl FnMut(&mut Self, Place, Sum) -> Result<()>,
    ) -> Result<()> {
        let place = list::place();
        let mut list = List::read(self.mount).with_context(|| place.to_string())?;
        let is_taken = !list.exists && perform::find(self.mount, &place)?.is_some();
        ensure!(!(has_to_grow && is_taken), "{place} is no regular file");
        if let Some(flaw) = list.each(|path, sum| visit(self, path, sum))? {
            ensure!(
                !has_to_grow,
                "{place}: {flaw}; --checksums cannot add to it"
            );
            warn(format_args!(
                "{place}: {flaw}; such lines are not kept up to date"
            ));
        }
        self.list = Some(list);
        Ok(())
    }

    /// Adds a step that changes the list of sums.
    fn set_line(&mut self, place: &Place, line: Line) -> Result<()> {
        self.report.sums += 1;
        self.plan.push(place, Action::SetLine(line))
    }

    /// Says what a file has and the volume cannot hold.
    fn leave_out(&mut self, line: &str) {
        self.report.left_out += 1;
        let _ = writeln!(io::stderr(), "udfrsctl: {line}");
    }
}

/// A medium with a volume on it.
pub struct Subject<'a> {
    /// The medium.
    pub store: Rc<dyn Store>,
    /// The image or device that it is, if it is one.
    pub file: Option<&'a std::fs::File>,
    /// Where the volume is.
    pub locator: Locator,
}

impl Subject<'_> {
    /// Mounts the volume read-only, on the medium or on a stand-in for it.
    fn mount(&self, store: Rc<dyn Store>) -> Result<Rc<Mount>> {
        let mut options = Options::default();
        options.settings.unhide = true;
        let search = &mut options.search.volume;
        search.block_size = self.locator.block_size;
        search.session = self.locator.session;
        search.last_block = self.locator.last_block;
        let mount = mounted::mount(store, self.file, &options, &Utf8, warn)?;
        // Files get the times of their originals.
        mount.keeps_times.set(false);
        Ok(mount)
    }
}

/// To name a write-once volume to `add` or `rm` is to ask for recording.
fn policy(is_rehearsal: bool) -> Policy {
    Policy {
        record: true,
        withhold_vat: true,
        verify: is_rehearsal.then_some(false),
        ..Policy::default()
    }
}

/// Makes all changes count, and leaves the volume clean.
fn finish(mount: &Mount, policy: Policy) -> Result<()> {
    mount.engine().set_policy(Policy {
        withhold_vat: false,
        ..policy
    });
    Ok(mount.unmount()?)
}

fn free_blocks(mount: &Mount) -> u64 {
    mount.engine().usage().map_or(0, |usage| usage.available)
}

/// Uses up the room on a write-once medium that a rehearsal cannot vouch for: the real data may have
/// a block that has to move on, and a drive picks its own tracks for pseudo-overwrite.
fn spend_margin(mount: &Mount) -> Result<()> {
    let (volume, mut blocks) = (mount.volume(), 64);
    if volume.medium.device.drive().is_some() && !mount.engine().rules().atomic_commits {
        blocks = 256 + free_blocks(mount) / 8192;
    }
    let file = mount.create_unnamed(&NewFile {
        kind: Kind::Regular,
        mode: 0,
        uid: None,
        gid: None,
        now: Default::default(),
        target: &[],
        xattrs: &[],
    })?;
    file.write_all(0, &vec![0; volume.medium.block_size.bytes(blocks) as usize])?;
    Ok(file.write_back()?)
}

/// Carries out `plan` on a stand-in, and notes in `report` how that went.
fn rehearse(
    subject: &Subject<'_>,
    plan: &mut Plan,
    mut list: Option<&mut List>,
    report: &mut Report,
) -> Result<()> {
    let (rehearsal, policy) = (
        Rc::new(Rehearsal::new(subject.store.clone())?),
        policy(true),
    );
    let mount = subject.mount(rehearsal.clone())?;
    let progress = Progress::new("checking that it fits");
    let show = report.meter(&progress, plan.steps());
    let mut act = || {
        mounted::check_medium(&*subject.store, subject.file)?;
        mount.start_writing(policy)?;
        report.free_blocks = Some(free_blocks(&mount));
        if mount.engine().rules().commits_use_up_room {
            spend_margin(&mount)?;
        }
        let mut performer = Performer::new(&mount, true, list.take(), &show)?;
        for step in plan.read()? {
            let (place, action) = step?;
            (performer.perform(&place, &action)).with_context(|| place.to_string())?;
        }
        drop(performer);
        finish(&mount, policy)
    };
    let result = act();
    rehearsal.check()?;
    match result {
        Err(error) if error.downcast_ref::<Error>().map(|e| e.kind) == Some(ErrorKind::NoSpace) => {
            report.refuse_as_full(&error);
        }
        result => {
            result?;
            report.free_blocks_after = Some(free_blocks(&mount));
            let lacking = (subject.store.plain_file()).map(|file| rehearsal.shortfall(file));
            if let Some(bytes @ 1..) = lacking.transpose()? {
                let refusal = format!("the file system that holds the image lacks {bytes} bytes");
                report.refuse(refusal);
            }
        }
    }
    Ok(())
}

/// The names whose steps have failed.
type Failed = BTreeSet<Place>;

/// Carries out `plan` on the medium. A file of the host that fails now is left out.
fn carry_out(
    subject: &Subject<'_>,
    (plan, list): (&mut Plan, Option<&mut List>),
    done: &mut Option<Done>,
    report: &mut Report,
) -> Result<Failed> {
    let (mount, policy) = (subject.mount(subject.store.clone())?, policy(false));
    let progress = Progress::new("writing");
    let (show, mut failed) = (report.meter(&progress, plan.steps()), Failed::new());
    mount.start_writing(policy)?;
    let mut performer = Performer::new(&mount, false, list, &show)?;
    performer.done = done.take();
    // Ending at once would lose all that has been recorded so far, and its room.
    let uses_up_room = mount.engine().rules().commits_use_up_room;
    let stop = uses_up_room
        .then(cli::stop_on_signal)
        .transpose()?
        .unwrap_or_default();
    let mut act = || {
        for step in plan.read()? {
            ensure!(
                !stop.load(Relaxed),
                "interrupted; the same command adds the rest"
            );
            let (place, action) = step?;
            let result = match &action {
                // The old file stays, and so does its line.
                _ if failed.contains(&place) => continue,
                Action::Link(first) if failed.contains(first) => Err(anyhow!("it is {first} too")),
                _ => performer.perform(&place, &action),
            };
            match result {
                Err(error) if !error.is::<Error>() => {
                    progress.clear();
                    let _ = writeln!(io::stderr(), "udfrsctl: {place} is left out: {error:#}");
                    failed.insert(place);
                }
                result => result.with_context(|| place.to_string())?,
            }
        }
        anyhow::Ok(())
    };
    let mut result = act();
    if result.is_err() && report.sums != 0 {
        let advice = "the list of sums may be out of date until the same command has succeeded";
        result = result.context(advice);
    }
    *done = performer.done.take();
    drop(performer);
    // The files that are whole are kept, whatever has happened to the next.
    result.and(finish(&mount, policy))?;
    // From here on, the first signal may end the program.
    stop.store(true, Relaxed);
    report.failed = failed.len() as u64;
    report.free_blocks_after = Some(free_blocks(&mount));
    report.written = true;
    Ok(failed)
}

/// Reads back from the disc in `optical` what has been `done` of `plan`, and names what differs.
fn read_back(
    (subject, optical): (&Subject<'_>, &Optical),
    plan: &mut Plan,
    (done, failed): (&Done, &Failed),
    report: &mut Report,
) -> Result<()> {
    // The end of the volume has moved, and it may be in a new session.
    let newest = Subject {
        store: Rc::new(Uncached::new(subject.store.clone(), optical)?),
        file: subject.file,
        locator: Locator::default(),
    };
    let (mount, progress) = (
        newest.mount(newest.store.clone())?,
        Progress::new("reading back"),
    );
    let mut verifier = Verifier {
        mount: &mount,
        done,
        next: 0,
        progress: &report.meter(&progress, plan.steps()),
    };
    for step in plan.read()? {
        let (place, action) = step?;
        if failed.contains(&place) {
            continue;
        }
        if let Err(error) = verifier.verify(&place, action) {
            progress.clear();
            let _ = writeln!(
                io::stderr(),
                "udfrsctl: {place} does not read back: {error:#}"
            );
            report.differing.push(crate::text::escape(&place.0));
        }
    }
    report.read_back = true;
    Ok(())
}

/// Does what is requested to the volume of `subject`, unless it does not fit.
pub fn change(subject: &Subject<'_>, request: &dyn Request, out: &mut dyn Write) -> Result<Report> {
    let manner = request.manner();
    let (mut plan, mut list, mut report) = {
        let mount = subject.mount(subject.store.clone())?;
        let (progress, names, bytes) = (Progress::new("comparing"), Cell::new(0), Cell::new(0));
        let show = |more: u64| {
            names.set(names.get() + u64::from(more == 0));
            bytes.set(bytes.get() + more);
            progress.say(format_args!(
                "{} names, {} MiB",
                names.get(),
                bytes.get() >> 20
            ));
        };
        let image = subject.file.map(|file| file.metadata()).transpose()?;
        let mut planner = Planner {
            mount: &mount,
            image: image.map(|found| (found.dev(), found.ino())),
            plan: Plan::new(),
            list: None,
            report: Report::new(mount.volume().medium.block_size),
            progress: &show,
            listing: manner.verbose.then_some(&mut *out),
        };
        request.plan(&mut planner)?;
        let list = planner.list.filter(|_| planner.report.sums != 0);
        if list.is_some() {
            planner.plan.push(&list::place(), Action::WriteList)?;
        }
        (planner.plan, list, planner.report)
    };
    out.flush()?;
    if plan.steps() == 0 {
        return Ok(report);
    }
    rehearse(subject, &mut plan, list.as_mut(), &mut report).context("nothing was written")?;
    if !report.fits || manner.no_write {
        return Ok(report);
    }
    let optical = subject.store.optical();
    let optical = optical.filter(|optical| optical.disc().is_write_once() && !manner.no_verify);
    let mut done = optical.map(|_| Done::default());
    let failed = carry_out(subject, (&mut plan, list.as_mut()), &mut done, &mut report)?;
    if let Some((optical, done)) = optical.zip(done) {
        read_back((subject, optical), &mut plan, (&done, &failed), &mut report)
            .context("the disc has been written, but does not read back")?;
    }
    Ok(report)
}

/// Does what is requested to the volume at `path`, and reports.
pub fn run(
    path: &Path,
    locator: Locator,
    request: &dyn Request,
    json: bool,
    out: &mut dyn Write,
) -> Result<()> {
    let manner = request.manner();
    let drive = Rc::new(if manner.no_write {
        Drive::open_to_keep(path)?
    } else {
        Drive::open_writable(path)?
    });
    let image = Image::new(drive.clone(), locator, None)?;
    image.require_writable()?;
    let subject = Subject {
        store: Rc::new(image),
        file: Some(drive.file()),
        locator,
    };
    let report = change(&subject, request, out)?;
    if !manner.quiet {
        report.print(json, out)?;
    }
    out.flush()?;
    report.verdict()
}
