// SPDX-License-Identifier: GPL-2.0

//! udfrs-fuse: the module's engine behind FUSE, for any kernel and any user.
//!
//! The kernel checks permissions and caches names, attributes and data. Nothing else changes the
//! volume, so none of that ever expires. Each write comes straight here, where it gets its space.

#![deny(unsafe_code)]

mod alone;
mod attach;
mod attributes;
mod charset;
mod errno;
mod lease;
mod log;
mod names;
mod options;
mod requests;
mod server;
mod service;

use anyhow::{Context, Result};
use options::Options;
use server::Server;
use service::Service;
use std::{
    io,
    path::{Path, PathBuf},
    process::ExitCode,
};
use udfrs::{cli, mounted::Mounted, text::escape_path};
use udfrs_core::format::error::{Error, ErrorKind};

const EXAMPLES: &str = "\
Examples:
  udfrs-fuse disk.img mnt
  udfrs-fuse disc.iso mnt -o ro,uid=1000
  udfrs-fuse /dev/sr0 /mnt -o record
  fusermount3 -u mnt";

/// Mount a UDF volume through FUSE
#[derive(clap::Parser)]
#[command(name = "udfrs-fuse", version, after_help = EXAMPLES)]
struct Arguments {
    /// The image file or block device
    source: PathBuf,
    /// The mount point
    directory: PathBuf,
    /// The mount options, as for the module
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<String>,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Fail rather than mount read-only
    #[arg(short = 'w', long)]
    read_write: bool,
    /// Use this partition of an MBR or GPT table; 0 is the whole disk [default: the UDF one]
    #[arg(long, value_name = "NUMBER")]
    partition: Option<u32>,
    /// Tolerate unknown options
    #[arg(short)]
    sloppy: bool,
}

/// Tells whether a volume that could not be opened for writing may still be read.
fn is_read_only(error: &anyhow::Error) -> bool {
    use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
    (error.downcast_ref::<Error>()).is_some_and(|error| error.kind == ErrorKind::ReadOnly)
        || (error.downcast_ref::<io::Error>()).is_some_and(|error| {
            matches!(
                error.kind(),
                PermissionDenied | ReadOnlyFilesystem | ResourceBusy
            )
        })
}

/// Opens the volume, for writing unless it or `options` do not allow that.
fn open(source: &Path, options: &mut Options, arguments: &Arguments) -> Result<Mounted> {
    let (core, charset) = (options.core, options.charset);
    let open = |to_write| {
        Mounted::open(
            source,
            arguments.partition,
            to_write,
            &core,
            charset,
            log::warn,
        )
    };
    if options.read_only {
        return open(false);
    }
    let writable = open(true).and_then(|mounted| {
        mounted.start_writing(&core.settings)?;
        Ok(mounted)
    });
    match writable {
        Err(error) if is_read_only(&error) && !arguments.read_write => {
            options.read_only = true;
            open(false).inspect(|_| log::warn(format_args!("mounted read-only: {error}")))
        }
        writable => writable,
    }
}

fn run(arguments: Arguments) -> Result<u8> {
    let mut options = Options::parse(&arguments.options.join(","), arguments.sloppy)?;
    let absolute = |path: &Path| path.canonicalize().with_context(|| escape_path(path));
    let (source, directory) = (
        absolute(&arguments.source)?,
        absolute(&arguments.directory)?,
    );
    // Nothing is repaired for a mount that cannot happen.
    attach::check(&source, &directory)?;
    log::set_source(&arguments.source);
    let service = Service::new(|| {
        let mounted = open(&source, &mut options, &arguments)?;
        Server::new(mounted, options.clone())
    });
    let service = service.with_context(|| escape_path(&arguments.source))?;
    let attached = attach::attach(&service, &source, &directory, &options)
        // A drive may have been made ready to write.
        .inspect_err(|_| service.end())
        .with_context(|| escape_path(&arguments.directory))?;
    if !arguments.foreground {
        log::to_syslog();
        nix::unistd::daemon(false, false)?;
    }
    Ok((!service.run(attached)?).into())
}

fn main() -> ExitCode {
    cli::main(2, 1, run)
}
