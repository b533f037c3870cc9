// SPDX-License-Identifier: GPL-2.0

//! Mounting, and the state of a mount.

use super::{
    disk::Disk,
    inode::{self, Origin},
    log::{self, Log},
    options::{self, Options, Search, Settings},
    InodeRef, SuperBlock, Udfrs,
};
use crate::{
    format::{
        error,
        name::{Charset, Utf8},
        time::Time,
    },
    volume::{directory::Naming, Volume},
};
use kernel::{new_spinlock, prelude::*, sync::SpinLock};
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
}

impl Mount {
    pub(super) fn volume(&self) -> &Volume {
        &self.volume
    }

    pub(super) fn disk(&self) -> &Disk {
        &self.volume.medium.device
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

    /// Converts a result of the core, logging any damage that it reports.
    pub(super) fn check<T>(&self, result: error::Result<T>) -> Result<T> {
        result.map_err(|error| self.disk().log.report(error))
    }
}

/// Tells the mounting program the cause, and returns the errno.
fn refuse(context: &Context, error: error::Error) -> Error {
    context.fail(log::errno(&error), format_args!("{error}"))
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
        let disk = Disk {
            block: sb.device(),
            log: Log::new(sb.id())?,
        };
        let mut search = options.search.volume;
        disk.ask_drive(&mut search);
        let volume = Volume::open(disk, &search).map_err(|error| refuse(context, error))?;

        let block_size = volume.medium.block_size;
        sb.set_block_size(block_size.get())?;
        sb.set_magic(MAGIC);
        sb.set_limits(u64::MAX, u16::MAX.into());
        sb.set_time_limits(Time::MIN_SECONDS..=Time::MAX_SECONDS, Time::GRANULARITY);

        let queue = iomap::Queue::new(sb)?;
        let mount = pin_init!(Mount {
            volume,
            charset: options.charset.take(),
            search: options.search,
            settings <- new_spinlock!(options.settings),
            queue,
        });
        KBox::pin_init(mount, GFP_KERNEL)
    }

    fn init_root<'a>(sb: &'a SuperBlock, context: &Context) -> Result<InodeRef<'a>> {
        let address = sb.data().volume().root();
        let root = inode::get(sb, address, Origin::Live).map_err(|error| {
            // `udf` knows no other errno for a root that it cannot read.
            let error = match error.kind {
                error::ErrorKind::Stale => error,
                _ => error.into_kind(error::ErrorKind::Io),
            };
            context.fail(log::errno(&error), format_args!("root directory: {error}"))
        })?;
        if root.kind() != Type::Directory {
            let cause = error::Error::new(error::ErrorKind::Io, "the root is not a directory");
            return Err(refuse(context, cause.at(address)));
        }
        if !sb.is_read_only() {
            return Err(context.fail(EACCES, format_args!("the volume cannot be written")));
        }
        Ok(root)
    }

    fn reconfigure(sb: &SuperBlock, options: &Options, context: &Context) -> Result {
        if context.read_only() == Some(false) {
            return Err(context.fail(EACCES, format_args!("the volume cannot be written")));
        }
        *sb.data().settings.lock() = options.settings;
        Ok(())
    }
}
