// SPDX-License-Identifier: GPL-2.0

//! Mounting, and the state of a mount.

use super::{
    change::LedgerGuard,
    commit::{self, Committer},
    disk::Disk,
    evict::Deferred,
    health::{Health, Mode},
    inode::{self, Origin},
    log,
    node::Unsettled,
    options::{self, Options, Search, Settings},
    reclaim::Reclaimable,
    siblings::Streak,
    InodeRef, SuperBlock, Udfrs,
};
use crate::{
    format::{
        address::BlockSize,
        error::{self, ErrorKind},
        name::{Charset, Utf8},
        time::Time,
    },
    host::Box,
    volume::{
        directory::Naming,
        write::{Ledger, Policy},
        Usage, Volume,
    },
};
use kernel::{
    new_mutex, new_spinlock,
    prelude::*,
    sync::{Mutex, SetOnce, SpinLock},
};
use kernel_fs::{
    context::{self, Context, Parameter},
    inode::Type,
    iomap, nls, super_block,
};

/// What statfs(2) knows UDF by.
const MAGIC: u32 = 0x1501_3346;

/// A mounted volume.
#[pin_data]
pub(crate) struct Mount {
    volume: Volume<Disk>,
    charset: Option<nls::Table>,
    pub(super) search: Search,
    #[pin]
    settings: SpinLock<Settings>,
    pub(super) queue: Pin<KBox<iomap::Queue<Udfrs>>>,
    pub(super) health: Health,
    pub(super) streak: Streak,
    /// There is one from the first time that the mount is writable. It is kept from then on, as
    /// nodes in memory may hold its reservations.
    #[pin]
    pub(super) ledger: Mutex<Option<Box<Ledger>>>,
    #[pin]
    pub(super) unsettled: Unsettled,
    #[pin]
    pub(super) reclaimable: Reclaimable,
    #[pin]
    pub(super) evictions: Deferred,
    #[pin]
    pub(super) committer: Committer,
    /// The figures of a volume that has no ledger.
    usage: SetOnce<Usage>,
}

impl Mount {
    pub(super) fn volume(&self) -> &Volume {
        &self.volume
    }

    pub(super) fn disk(&self) -> &Disk {
        &self.volume.medium.device
    }

    pub(super) fn block_size(&self) -> BlockSize {
        self.volume.medium.block_size
    }

    pub(super) fn is_write_once(&self) -> bool {
        self.volume().medium.is_write_once()
    }

    pub(super) fn settings(&self) -> Settings {
        *self.settings.lock()
    }

    pub(super) fn charset(&self) -> &dyn Charset {
        self.charset.as_ref().map_or(&Utf8, |table| table)
    }

    pub(super) fn charset_name(&self) -> &CStr {
        self.charset.as_ref().map_or(c"utf8", nls::Table::name)
    }

    pub(super) fn naming(&self) -> Naming<'_> {
        let settings = self.settings();
        Naming {
            charset: self.charset(),
            unhide: settings.unhide,
            undelete: settings.undelete,
        }
    }

    pub(super) fn usage(&self) -> Result<Usage> {
        if let Ok(writer) = LedgerGuard::lock(self).writer() {
            return Ok(writer.ledger.usage(writer.volume));
        }
        let usage = self
            .usage
            .copy()
            .map_or_else(|| self.check(self.volume().usage()), Ok)?;
        self.usage.populate(usage);
        Ok(usage)
    }

    /// Fails unless programs may change the volume.
    pub(super) fn check_writable(&self) -> Result {
        (self.health.mode() == Mode::Writable)
            .then_some(())
            .ok_or(EROFS)
    }

    /// Converts a result of the core. Damage is logged, and handled as `errors=` says.
    pub(super) fn check<T>(&self, result: error::Result<T>) -> Result<T> {
        result.map_err(|error| self.report(error))
    }

    fn report(&self, error: error::Error) -> Error {
        let log = &self.disk().log;
        let errno = log.report(error);
        if error.kind == ErrorKind::Corrupt {
            self.volume().note_damage();
        }
        if error.kind == ErrorKind::Corrupt
            && !self.settings().continue_on_errors
            && self.health.change(Mode::Writable, Mode::Halted)
        {
            log.alert(format_args!(
                "the volume is damaged, and now read-only; run fsck.udfrs"
            ));
        }
        errno
    }
}

/// Tells the mounting program the cause, and returns the errno.
fn refuse(context: &Context, error: error::Error) -> Error {
    let errno = match error.kind {
        // On this one, mount(8) tries again read-only.
        ErrorKind::ReadOnly => EACCES,
        _ => log::errno(&error),
    };
    context.fail(errno, format_args!("{error}"))
}

/// Fails if `options` do not let a volume that is being written go on.
fn check_policy(mount: &Mount, options: &Options, context: &Context) -> Result {
    (options.settings.policy().check(mount.volume())).map_err(|error| refuse(context, error))
}

/// Makes the ledger, which repairs a volume that was left open.
fn open_ledger(sb: &SuperBlock, policy: Policy) -> error::Result {
    let mount = sb.data();
    let ledger = Ledger::open(mount.volume(), policy)?;
    ledger
        .repaired()
        .iter()
        .try_for_each(|&address| inode::reload(sb, address))?;
    *mount.ledger.lock() = Some(ledger);
    Ok(())
}

/// Makes the mount writable.
fn start_writing(sb: &SuperBlock, policy: Policy, context: &Context) -> Result {
    let mount = sb.data();
    if mount.health.mode() == Mode::Dead {
        return Err(context.fail(
            EROFS,
            format_args!("writing has failed; unmount the volume first"),
        ));
    }
    let refuse = |error: error::Error| {
        // mount(8) tries again read-only, and drops what this attempt has told it.
        if error.kind == ErrorKind::ReadOnly {
            let log = &mount.disk().log;
            log.warn(format_args!("cannot be mounted read-write: {error}"));
        }
        refuse(context, error)
    };
    // A disc that can take nothing says so first, and no drive is touched without leave.
    let allowed = mount
        .disk()
        .disc
        .map_or(Ok(()), |disc| disc.check_writable());
    (allowed.and_then(|()| policy.check(mount.volume()))).map_err(refuse)?;
    if context.is_remount() && mount.disk().disc.is_some() {
        sb.claim_drive(context)?;
    }
    mount.disk().prepare_drive().map_err(refuse)?;
    if mount.ledger.lock().is_none() {
        open_ledger(sb, policy).map_err(refuse)?;
    }
    mount.health.change(Mode::ReadOnly, Mode::Writable);
    commit::schedule(sb, false);
    Ok(())
}

impl context::Operations for Udfrs {
    type Options = Options;

    const PARAMETERS: &'static [Parameter<Options>] = options::PARAMETERS;

    fn init(mounted: Option<&SuperBlock>) -> Options {
        Options {
            settings: mounted.map(|sb| sb.data().settings()).unwrap_or_default(),
            ..Options::default()
        }
    }

    fn fill_super(
        sb: &mut super_block::New<'_>,
        options: &mut Options,
        context: &Context,
    ) -> Result<Pin<KBox<Mount>>> {
        let disk = Disk::new(sb.device(), sb.id())?;
        let mut search = options.search.volume;
        disk.ask_drive(&mut search);
        let volume = Volume::open(disk, &search).map_err(|error| refuse(context, error))?;

        let block_size = volume.medium.block_size;
        sb.set_block_size(block_size.get())?;
        sb.set_magic(MAGIC);
        if (&volume as &Volume).has_streams() {
            sb.enable_xattrs();
        }
        sb.set_limits(u64::MAX, u16::MAX.into());
        sb.set_time_limits(Time::MIN_SECONDS..=Time::MAX_SECONDS, Time::GRANULARITY);

        let queue = iomap::Queue::new(sb)?;
        let mount = pin_init!(Mount {
            volume,
            charset: options.charset.take(),
            search: options.search,
            settings <- new_spinlock!(options.settings),
            queue,
            health: Health::new(),
            streak: Streak::new(),
            ledger <- new_mutex!(None),
            unsettled <- Unsettled::new(),
            reclaimable <- Reclaimable::new(),
            evictions <- Deferred::new(),
            committer <- Committer::new(),
            usage: SetOnce::new(),
        });
        KBox::pin_init(mount, GFP_KERNEL)
    }

    fn init_root<'a>(sb: &'a SuperBlock, context: &Context) -> Result<InodeRef<'a>> {
        let address = sb.data().volume().root();
        let root = inode::get(sb, address, Origin::Live).map_err(|error| {
            // `udf` knows no other errno for a root that it cannot read.
            let error = match error.kind {
                ErrorKind::Stale => error,
                _ => error.into_kind(ErrorKind::Io),
            };
            context.fail(log::errno(&error), format_args!("root directory: {error}"))
        })?;
        if root.kind() != Type::Directory {
            let cause = error::Error::new(ErrorKind::Io, "the root is not a directory");
            return Err(refuse(context, cause.at(address)));
        }
        if !sb.is_read_only() {
            start_writing(sb, sb.data().settings().policy(), context)?;
        }
        Ok(root)
    }

    fn check_mount(sb: &SuperBlock, options: &Options, context: &Context) -> Result {
        let mount = sb.data();
        if options.search.volume.generation != mount.search.volume.generation {
            let cause = format_args!("another generation of this device is mounted");
            return Err(context.fail(EBUSY, cause));
        }
        match sb.is_read_only() {
            true => Ok(()),
            false => check_policy(mount, options, context),
        }
    }

    fn reconfigure(sb: &SuperBlock, options: &Options, context: &Context) -> Result {
        let mount = sb.data();
        match (sb.is_read_only(), context.read_only()) {
            (true, Some(false)) => start_writing(sb, options.settings.policy(), context)?,
            (false, Some(true)) => {
                // A volume that can no longer be written is as read-only as it gets.
                if commit::stop(sb).is_err() && mount.health.mode() != Mode::Dead {
                    return Err(
                        context.fail(EIO, format_args!("the last changes could not be written"))
                    );
                }
            }
            (false, _) => check_policy(mount, options, context)?,
            _ => (),
        }
        *mount.settings.lock() = options.settings;
        if let Some(ledger) = &mut *mount.ledger.lock() {
            ledger.policy = options.settings.policy();
            mount.volume().medium.set_verify(ledger.policy.verify);
        }
        Ok(())
    }
}
