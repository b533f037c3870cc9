// SPDX-License-Identifier: GPL-2.0

//! Mount options. They are `udf`'s, and a few more.

use super::SuperBlock;
use crate::{engine::Mode, engine::Policy, format::address::BlockSize, volume};
use kernel::{prelude::*, seq_file::SeqFile, seq_print};
use kernel_fs::{
    context::{
        Context,
        Parameter::{self, Flag, String, U32},
    },
    cred, nls,
};

/// What `uid=` or `gid=` says.
#[derive(Clone, Copy, Default)]
pub(super) struct Owner {
    /// The ID of every inode that is read, whatever is recorded.
    pub(super) forced: Option<u32>,
    /// Whether to record no ID.
    forget: bool,
}

impl Owner {
    /// Returns what to record for a file that is given this ID.
    pub(super) fn recorded(&self, id: u32) -> Option<u32> {
        (!self.forget).then_some(id)
    }

    fn parse(&mut self, value: &CStr, translate: fn(u32) -> Option<u32>) -> Option<()> {
        match value.to_str().ok()? {
            "forget" => self.forget = true,
            "ignore" => (),
            number => {
                // `udf` takes IDs above 2^31 only as negative numbers, yet shows them as positive.
                let id = number.parse().or(number.parse::<i32>().map(|id| id as u32));
                self.forced = Some(translate(id.ok()?)?);
            }
        }
        Some(())
    }
}

/// The options that a remount can change.
#[derive(Clone, Copy, Default)]
pub(super) struct Settings {
    nostrict: bool,
    pub(super) unhide: bool,
    pub(super) undelete: bool,
    noadinicb: bool,
    shortad: bool,
    pub(super) uid: Owner,
    pub(super) gid: Owner,
    pub(super) umask: u16,
    pub(super) mode: Option<u16>,
    pub(super) dmode: Option<u16>,
    pub(super) continue_on_errors: bool,
    windows_names: bool,
    /// Nothing leaves it to the module parameter.
    record: Option<bool>,
    verify: Option<bool>,
    shows_block_size: bool,
}

impl Settings {
    pub(super) fn policy(&self) -> Policy {
        Policy {
            embed: !self.noadinicb,
            short_descriptors: self.shortad,
            strict: !self.nostrict,
            windows_names: self.windows_names,
            record: self
                .record
                .unwrap_or(crate::module_parameters::record.value()),
            verify: self.verify,
        }
    }
}

/// The options of one mount or remount.
#[derive(Default)]
pub(crate) struct Options {
    pub(super) settings: Settings,
    pub(super) search: Search,
    /// The encoding of names, unless it is UTF-8.
    pub(super) charset: Option<nls::Table>,
}

/// The options that say where the volume is. A remount ignores them.
#[derive(Clone, Copy, Default)]
pub(super) struct Search {
    pub(super) volume: volume::Options,
    shows_session: bool,
    shows_last_block: bool,
}

const DETECT_SESSION: u32 = u32::MAX;
const PERMISSIONS: u32 = 0o777;

fn bad_value(context: &Context, name: &str, expected: &str) -> Error {
    context.fail(EINVAL, format_args!("{name} must be {expected}"))
}

pub(super) const PARAMETERS: &[Parameter<Options>] = &[
    Flag(c"nostrict", |o| o.settings.nostrict = true),
    Flag(c"unhide", |o| o.settings.unhide = true),
    Flag(c"undelete", |o| o.settings.undelete = true),
    Flag(c"adinicb", |o| o.settings.noadinicb = false),
    Flag(c"noadinicb", |o| o.settings.noadinicb = true),
    Flag(c"shortad", |o| o.settings.shortad = true),
    Flag(c"longad", |o| o.settings.shortad = false),
    Flag(c"windows_names", |o| o.settings.windows_names = true),
    Flag(c"record", |o| o.settings.record = Some(true)),
    Flag(c"norecord", |o| o.settings.record = Some(false)),
    Flag(c"verify", |o| o.settings.verify = Some(true)),
    Flag(c"noverify", |o| o.settings.verify = Some(false)),
    // It is only ever shown, but mount(8) gives it back on a remount.
    Flag(c"emergency_ro", |_| ()),
    Flag(c"novrs", |o| o.search.volume.skip_recognition = true),
    Flag(c"utf8", |o| o.charset = None),
    String(c"uid", |o, value, context| {
        let parsed = o.settings.uid.parse(value, cred::uid_from_current_ns);
        parsed.ok_or_else(|| bad_value(context, "uid", "a user ID, forget or ignore"))
    }),
    String(c"gid", |o, value, context| {
        let parsed = o.settings.gid.parse(value, cred::gid_from_current_ns);
        parsed.ok_or_else(|| bad_value(context, "gid", "a group ID, forget or ignore"))
    }),
    String(c"iocharset", |o, name, context| {
        o.charset = None;
        if name != c"utf8" && !context.is_remount() {
            let missing = || context.fail(EINVAL, fmt!("iocharset {} not found", name));
            o.charset = Some(nls::Table::load(name).ok_or_else(missing)?);
        }
        Ok(())
    }),
    String(c"errors", |o, value, context| {
        o.settings.continue_on_errors = match value.to_bytes() {
            b"continue" => true,
            b"remount-ro" => false,
            _ => return Err(bad_value(context, "errors", "remount-ro or continue")),
        };
        Ok(())
    }),
    U32(c"bs", |o, bytes, context| {
        let bad = || bad_value(context, "bs", "512, 1024, 2048 or 4096");
        o.search.volume.block_size = Some(BlockSize::new(bytes).ok_or_else(bad)?);
        o.settings.shows_block_size = true;
        Ok(())
    }),
    U32(c"umask", |o, mask, _| {
        o.settings.umask = mask as u16;
        Ok(())
    }),
    U32(c"mode", |o, mode, _| {
        o.settings.mode = Some((mode & PERMISSIONS) as u16);
        Ok(())
    }),
    U32(c"dmode", |o, mode, _| {
        o.settings.dmode = Some((mode & PERMISSIONS) as u16);
        Ok(())
    }),
    U32(c"session", |o, block, _| {
        o.search.volume.session = (block != DETECT_SESSION).then_some(block);
        o.search.shows_session = true;
        Ok(())
    }),
    U32(c"lastblock", |o, block, _| {
        o.search.volume.last_block = (block != 0).then_some(block);
        o.search.shows_last_block = true;
        Ok(())
    }),
    U32(c"anchor", |o, block, _| {
        o.search.volume.anchor = (block != 0).then_some(block);
        Ok(())
    }),
    U32(c"generation", |o, number, _| {
        o.search.volume.generation = Some(number);
        Ok(())
    }),
    U32(c"volume", |_, _, _| Ok(())),
    U32(c"partition", |_, _, _| Ok(())),
    U32(c"fileset", |_, _, _| Ok(())),
    U32(c"rootdir", |_, _, _| Ok(())),
];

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
    octal(Some(settings.umask).filter(|&mask| mask != 0), "umask");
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
