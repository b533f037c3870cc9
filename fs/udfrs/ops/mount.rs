// SPDX-License-Identifier: GPL-2.0

//! Mounting, and the state of a mount.

use super::{
    disk::Disk,
    entries::Entries,
    evict::Deferred,
    inode::{self, Origin},
    log,
    options::{self, policy, Options},
    readahead::Streak,
    reclaim::Reclaimable,
    InodeRef, SuperBlock, Udfrs,
};
use crate::{
    dir::Naming,
    engine::{
        self, commit, open_volume,
        options::{Search, Settings},
        recorded_usage, Engine, Mode, Policy, Usage,
    },
    format::{
        address::BlockSize,
        error::{self, ErrorKind},
        name::{Charset, Utf8},
        time::Time,
    },
    volume::Volume,
};
use kernel::{
    new_spinlock,
    prelude::*,
    sync::{SetOnce, SpinLock},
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
    engine: Engine<Disk>,
    charset: Option<nls::Table>,
    pub(super) search: Search,
    #[pin]
    settings: SpinLock<Settings>,
    pub(super) queue: Pin<KBox<iomap::Queue<Udfrs>>>,
    pub(super) streak: Streak,
    #[pin]
    pub(super) reclaimable: Reclaimable,
    #[pin]
    pub(super) evictions: Deferred,
    /// The figures of a volume that has no writer.
    usage: SetOnce<Usage>,
}

impl Mount {
    pub(super) fn engine(&self) -> &Engine {
        &self.engine
    }

    pub(super) fn volume(&self) -> &Volume {
        &self.engine.volume
    }

    pub(super) fn disk(&self) -> &Disk {
        &self.engine.volume.medium.device
    }

    pub(super) fn block_size(&self) -> BlockSize {
        self.engine.volume.medium.block_size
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
        self.settings().naming(self.charset())
    }

    pub(super) fn usage(&self) -> Result<Usage> {
        if let Some(usage) = self.engine().usage() {
            return Ok(usage);
        }
        let usage = self
            .usage
            .copy()
            .map_or_else(|| self.check(recorded_usage(self.volume())), Ok)?;
        self.usage.populate(usage);
        Ok(usage)
    }

    /// Converts a result of the core. Damage is logged, and handled as `errors=` says.
    pub(super) fn check<T>(&self, result: error::Result<T>) -> Result<T> {
        Ok(self.engine().check(result)?)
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
    (policy(&options.core.settings).check(mount.volume())).map_err(|error| refuse(context, error))
}

/// Makes the mount writable.
fn start_writing(sb: &SuperBlock, policy: Policy, context: &Context) -> Result {
    let mount = sb.data();
    if mount.engine().mode() == Mode::Dead {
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
    mount.disk().announce_drive().map_err(refuse)?;
    let mut reload = |address| inode::reload(sb, address);
    engine::mount::start_writing(sb, policy, &mut reload).map_err(refuse)
}

/// Not inlined, so that its large stack frame does not add to that of the search for the volume.
#[inline(never)]
fn set_up(
    sb: &mut super_block::New<'_>,
    mut volume: Volume<Disk>,
    options: &mut Options,
    context: &Context,
) -> Result<Pin<KBox<Mount>>> {
    let block_size = volume.medium.block_size;
    sb.set_block_size(block_size.get())?;
    sb.set_magic(MAGIC);
    if (&volume as &Volume).has_streams() {
        sb.enable_xattrs();
    }
    sb.set_limits(u64::MAX, u16::MAX.into());
    sb.set_time_limits(Time::MIN_SECONDS..=Time::MAX_SECONDS, Time::GRANULARITY);

    if (&volume as &Volume).medium.is_plain() {
        volume.medium.device.entries = Some(Entries::new()?);
    }
    let queue = iomap::Queue::new(sb)?;
    let engine = Engine::new(volume).map_err(|error| refuse(context, error))?;
    (&engine as &Engine).set_continue_on_errors(options.core.settings.continue_on_errors);
    let evictions = Deferred::new()?;
    let mount = pin_init!(Mount {
        engine,
        charset: options.charset.take(),
        search: options.core.search,
        settings <- new_spinlock!(options.core.settings),
        queue,
        streak: Streak::new(),
        reclaimable <- Reclaimable::new(),
        evictions <- evictions,
        usage: SetOnce::new(),
    });
    KBox::pin_init(mount, GFP_KERNEL)
}

impl context::Operations for Udfrs {
    type Options = Options;

    fn init(mounted: Option<&SuperBlock>) -> Options {
        let mut options = Options::default();
        options.core.settings = mounted.map(|sb| sb.data().settings()).unwrap_or_default();
        options
    }

    fn parse_param(options: &mut Options, given: &Parameter<'_>, context: &Context) -> Result {
        options::parse(options, given, context)
    }

    fn fill_super(
        sb: &mut super_block::New<'_>,
        options: &mut Options,
        context: &Context,
    ) -> Result<Pin<KBox<Mount>>> {
        let disk = Disk::new(sb.device(), sb.id())?;
        let mut search = options.core.search.volume;
        disk.ask_drive(&mut search);
        let volume = open_volume(disk, &search).map_err(|error| refuse(context, error))?;
        set_up(sb, volume, options, context)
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
            start_writing(sb, policy(&sb.data().settings()), context)?;
        }
        Ok(root)
    }

    fn check_mount(sb: &SuperBlock, options: &Options, context: &Context) -> Result {
        let mount = sb.data();
        if options.core.search.volume.generation != mount.search.volume.generation {
            let cause = format_args!("another generation of this device is mounted");
            return Err(context.fail(EBUSY, cause));
        }
        if sb.is_read_only() {
            Ok(())
        } else {
            check_policy(mount, options, context)
        }
    }

    fn reconfigure(sb: &SuperBlock, options: &Options, context: &Context) -> Result {
        let mount = sb.data();
        match (sb.is_read_only(), context.read_only()) {
            (true, Some(false)) => start_writing(sb, policy(&options.core.settings), context)?,
            (false, Some(true)) => {
                // A volume that can no longer be written is as read-only as it gets.
                if commit::stop_writing(sb).is_err() && mount.engine().mode() != Mode::Dead {
                    return Err(
                        context.fail(EIO, format_args!("the last changes could not be written"))
                    );
                }
            }
            (false, _) => check_policy(mount, options, context)?,
            _ => (),
        }
        *mount.settings.lock() = options.core.settings;
        mount.engine().set_policy(policy(&options.core.settings));
        (mount.engine()).set_continue_on_errors(options.core.settings.continue_on_errors);
        Ok(())
    }
}
