// SPDX-License-Identifier: GPL-2.0

//! Mount options, as every host takes them. They are `udf`'s, and a few more.

use super::Policy;
use crate::{
    dir::Naming,
    format::{address::BlockSize, name::Charset},
    inode::{Attributes, Kind},
    volume,
};

const DETECT_SESSION: u32 = u32::MAX;
const PERMISSIONS: u32 = 0o777;
const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;

/// What `uid=` or `gid=` says.
#[derive(Clone, Copy, Default)]
pub struct Owner {
    /// The ID of every inode that is read, whatever is recorded.
    pub forced: Option<u32>,
    /// Whether to record no ID.
    pub forget: bool,
}

impl Owner {
    /// Returns what to record for a file that is given this ID.
    pub fn recorded(&self, id: u32) -> Option<u32> {
        (!self.forget).then_some(id)
    }

    /// Takes the `value` of the option. `translate` checks a number, and gives the host's for it.
    pub fn parse(&mut self, value: &[u8], translate: fn(u32) -> Option<u32>) -> Option<()> {
        match core::str::from_utf8(value).ok()? {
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

/// The options that a remount can change. Each has the name of its option.
#[derive(Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct Settings {
    pub nostrict: bool,
    pub unhide: bool,
    pub undelete: bool,
    pub noadinicb: bool,
    pub shortad: bool,
    pub uid: Owner,
    pub gid: Owner,
    pub fmask: u16,
    pub dmask: u16,
    pub mode: Option<u16>,
    pub dmode: Option<u16>,
    pub continue_on_errors: bool,
    pub windows_names: bool,
    /// Nothing leaves it to the host.
    pub record: Option<bool>,
    pub verify: Option<bool>,
    /// Whether `bs=` has been given.
    pub shows_block_size: bool,
}

impl Settings {
    /// How to write. `record` is the host's default for that option.
    pub fn policy(&self, record: bool) -> Policy {
        Policy {
            embed: !self.noadinicb,
            short_descriptors: self.shortad,
            strict: !self.nostrict,
            windows_names: self.windows_names,
            record: self.record.unwrap_or(record),
            verify: self.verify,
            withhold_vat: false,
        }
    }

    /// How to show names.
    pub fn naming<'a>(&self, charset: &'a dyn Charset) -> Naming<'a> {
        Naming {
            charset,
            unhide: self.unhide,
            undelete: self.undelete,
        }
    }

    /// The permissions to show for a file that is read.
    pub fn permissions(&self, recorded: &Attributes) -> u16 {
        match recorded.kind {
            Kind::Symlink => 0o777,
            Kind::Directory => self.dmode.unwrap_or(recorded.mode) & !self.dmask,
            _ => self.mode.unwrap_or(recorded.mode) & !self.fmask,
        }
    }

    /// The mode, owner and group of a new file of this `kind`, which would otherwise have these.
    pub fn for_new_file(
        &self,
        kind: Kind,
        (mut mode, uid, gid): (u16, u32, u32),
    ) -> (u16, u32, u32) {
        let [uid, gid] =
            [(uid, self.uid, SET_UID), (gid, self.gid, SET_GID)].map(|(id, owner, bit)| {
                // As with chown(2), or anyone could make a program that runs as that owner.
                if owner.forced.is_some_and(|forced| forced != id) && kind != Kind::Directory {
                    mode &= !bit;
                }
                owner.forced.unwrap_or(id)
            });
        (mode, uid, gid)
    }

    /// Tells whether a regular file may not be given this owner or group.
    pub fn forbids_owner(&self, uid: Option<u32>, gid: Option<u32>) -> bool {
        let defies = |owner: Owner, id| owner.forced.zip(id).is_some_and(|(a, b)| a != b);
        defies(self.uid, uid) || defies(self.gid, gid)
    }
}

/// The options that say where the volume is. A remount ignores them.
#[derive(Clone, Copy, Default)]
pub struct Search {
    /// What they say.
    pub volume: volume::Options,
    /// Whether `session=` has been given.
    pub shows_session: bool,
    /// Whether `lastblock=` has been given.
    pub shows_last_block: bool,
}

/// The options of one mount or remount, but for the character set, which is the host's.
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Those that a remount can change.
    pub settings: Settings,
    /// The others.
    pub search: Search,
}

/// If a value is refused, what it must be.
pub type Parsed = Result<(), &'static str>;

/// What kind of value an option has, and how to record it.
pub enum Parameter {
    /// None.
    Flag(fn(&mut Options)),
    /// A number: hexadecimal after `0x`, octal after `0`, otherwise decimal.
    Number(fn(&mut Options, u32) -> Parsed),
    /// Any text that is not empty.
    Text(fn(&mut Options, &[u8]) -> Parsed),
    /// Text for [`Owner::parse`] of [`Settings::uid`].
    User,
    /// The same for [`Settings::gid`].
    Group,
    /// The name of a character set.
    Charset,
    /// None, and it stands for the character set `utf8`.
    Utf8,
}

/// What the values of [`Parameter::User`] and [`Parameter::Group`] must be.
pub const OWNERS: [&str; 2] = [
    "a user ID, forget or ignore",
    "a group ID, forget or ignore",
];

fn set<T>(place: &mut T, value: T) -> Parsed {
    *place = value;
    Ok(())
}

/// Parses a mask as vfat and the others that have `fmask=` do.
fn octal(text: &[u8]) -> Result<u16, &'static str> {
    let digits = core::str::from_utf8(text).unwrap_or_default();
    u16::from_str_radix(digits, 8).or(Err("an octal number"))
}

/// Finds the option of this `name`.
pub fn parameter(name: &[u8]) -> Option<Parameter> {
    use Parameter::{Flag, Number, Text};
    Some(match name {
        b"nostrict" => Flag(|o| o.settings.nostrict = true),
        b"unhide" => Flag(|o| o.settings.unhide = true),
        b"undelete" => Flag(|o| o.settings.undelete = true),
        b"adinicb" => Flag(|o| o.settings.noadinicb = false),
        b"noadinicb" => Flag(|o| o.settings.noadinicb = true),
        b"shortad" => Flag(|o| o.settings.shortad = true),
        b"longad" => Flag(|o| o.settings.shortad = false),
        b"windows_names" => Flag(|o| o.settings.windows_names = true),
        b"record" => Flag(|o| o.settings.record = Some(true)),
        b"norecord" => Flag(|o| o.settings.record = Some(false)),
        b"verify" => Flag(|o| o.settings.verify = Some(true)),
        b"noverify" => Flag(|o| o.settings.verify = Some(false)),
        // It is only ever shown, but mount(8) gives it back on a remount.
        b"emergency_ro" => Flag(|_| ()),
        b"novrs" => Flag(|o| o.search.volume.skip_recognition = true),
        b"utf8" => Parameter::Utf8,
        b"iocharset" => Parameter::Charset,
        b"uid" => Parameter::User,
        b"gid" => Parameter::Group,
        b"errors" => Text(|o, value| match value {
            b"continue" => set(&mut o.settings.continue_on_errors, true),
            b"remount-ro" => set(&mut o.settings.continue_on_errors, false),
            _ => Err("remount-ro or continue"),
        }),
        b"bs" => Number(|o, bytes| {
            let size = BlockSize::new(bytes).ok_or("512, 1024, 2048 or 4096")?;
            o.settings.shows_block_size = true;
            set(&mut o.search.volume.block_size, Some(size))
        }),
        b"umask" => Number(|o, mask| {
            o.settings.fmask = mask as u16;
            set(&mut o.settings.dmask, mask as u16)
        }),
        b"fmask" => Text(|o, mask| set(&mut o.settings.fmask, octal(mask)?)),
        b"dmask" => Text(|o, mask| set(&mut o.settings.dmask, octal(mask)?)),
        b"mode" => Number(|o, mode| set(&mut o.settings.mode, Some((mode & PERMISSIONS) as u16))),
        b"dmode" => Number(|o, mode| set(&mut o.settings.dmode, Some((mode & PERMISSIONS) as u16))),
        b"session" => Number(|o, block| {
            o.search.shows_session = true;
            let session = (block != DETECT_SESSION).then_some(block);
            set(&mut o.search.volume.session, session)
        }),
        b"lastblock" => Number(|o, block| {
            o.search.shows_last_block = true;
            let last = (block != 0).then_some(block);
            set(&mut o.search.volume.last_block, last)
        }),
        b"anchor" => {
            Number(|o, block| set(&mut o.search.volume.anchor, (block != 0).then_some(block)))
        }
        b"generation" => Number(|o, number| set(&mut o.search.volume.generation, Some(number))),
        b"volume" | b"partition" | b"fileset" | b"rootdir" => Number(|_, _| Ok(())),
        _ => return None,
    })
}
