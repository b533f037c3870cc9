// SPDX-License-Identifier: GPL-2.0

//! Parsing and showing the mount options.

use super::SuperBlock;
use crate::engine::{
    options::{self, Parameter, Settings, OWNERS},
    Mode, Policy,
};
use kernel::{prelude::*, seq_file::SeqFile, seq_print};
use kernel_fs::{
    context::{self, Context},
    cred, nls,
};

/// The options of one mount or remount.
#[derive(Default)]
pub(crate) struct Options {
    pub(super) core: options::Options,
    /// The encoding of names, unless it is UTF-8.
    pub(super) charset: Option<nls::Table>,
}

/// How `settings` have a volume written.
pub(super) fn policy(settings: &Settings) -> Policy {
    settings.policy(crate::module_parameters::record.value())
}

/// Records `given` in `options`.
pub(super) fn parse(
    options: &mut Options,
    given: &context::Parameter<'_>,
    context: &Context,
) -> Result {
    let (name, core) = (given.name(), &mut options.core);
    let text = || given.string().map(CStr::to_bytes);
    let parsed = match options::parameter(name.to_bytes()).ok_or(ENOPARAM)? {
        Parameter::Flag(record) => return given.flag().map(|()| record(core)),
        Parameter::Number(record) => record(core, given.u32()?),
        Parameter::Text(record) => record(core, text()?),
        Parameter::User => {
            (core.settings.uid.parse(text()?, cred::uid_from_current_ns)).ok_or(OWNERS[0])
        }
        Parameter::Group => {
            (core.settings.gid.parse(text()?, cred::gid_from_current_ns)).ok_or(OWNERS[1])
        }
        Parameter::Utf8 => return given.flag().map(|()| options.charset = None),
        Parameter::Charset => {
            let name = given.string()?;
            options.charset = None;
            if name != c"utf8" && !context.is_remount() {
                let missing = || context.fail(EINVAL, fmt!("iocharset {} not found", name));
                options.charset = Some(nls::Table::load(name).ok_or_else(missing)?);
            }
            Ok(())
        }
    };
    parsed.map_err(|expected| context.fail(EINVAL, fmt!("{} must be {}", name, expected)))
}

/// Prints the options in `udf`'s order, in a form that means the same when it is given back.
pub(super) fn show(sb: &SuperBlock, out: &SeqFile) {
    let mount = sb.data();
    let (settings, search, volume) = (mount.settings(), &mount.search, mount.volume());
    let flag = |set: bool, name: &str| {
        if set {
            seq_print!(out, ",{}", name);
        }
    };
    let decimal = |value: Option<u64>, name: &str| {
        if let Some(value) = value {
            seq_print!(out, ",{}={}", name, value);
        }
    };
    let octal = |value: Option<u16>, name: &str| {
        if let Some(value) = value {
            seq_print!(out, ",{}=0{:o}", name, value);
        }
    };

    let block_size = volume.medium.block_size.get().into();
    flag(settings.nostrict, "nostrict");
    decimal(settings.shows_block_size.then_some(block_size), "bs");
    flag(settings.unhide, "unhide");
    flag(settings.undelete, "undelete");
    flag(settings.noadinicb, "noadinicb");
    flag(settings.shortad, "shortad");
    flag(settings.uid.forget, "uid=forget");
    flag(settings.gid.forget, "gid=forget");
    decimal(settings.uid.forced.map(u64::from), "uid");
    decimal(settings.gid.forced.map(u64::from), "gid");
    if settings.fmask == settings.dmask {
        octal(Some(settings.fmask).filter(|&mask| mask != 0), "umask");
    } else {
        octal(Some(settings.fmask), "fmask");
        octal(Some(settings.dmask), "dmask");
    }
    octal(settings.mode, "mode");
    octal(settings.dmode, "dmode");
    decimal(search.shows_session.then(|| volume.session().0), "session");
    decimal(
        search.shows_last_block.then(|| volume.last_sector().0),
        "lastblock",
    );
    decimal(search.volume.anchor.map(u64::from), "anchor");
    decimal(search.volume.generation.map(u64::from), "generation");
    seq_print!(out, ",iocharset={}", mount.charset_name());
    flag(settings.continue_on_errors, "errors=continue");
    flag(settings.windows_names, "windows_names");
    flag(settings.record == Some(true), "record");
    flag(settings.record == Some(false), "norecord");
    flag(settings.verify == Some(true), "verify");
    flag(settings.verify == Some(false), "noverify");
    flag(
        !sb.is_read_only() && mount.engine().mode() != Mode::Writable,
        "emergency_ro",
    );
}
