// SPDX-License-Identifier: GPL-2.0

//! The mount options: the module's, those that the VFS takes for it, and FUSE's own.

use crate::charset;
use anyhow::{bail, Context, Result};
use fuser::SessionACL;
use rustix::mount::MountFlags;
use udfrs::text::escape;
use udfrs_core::{
    engine::options::{self, Parameter, OWNERS},
    format::name::{Charset, Utf8},
};

/// What only mount(8) acts on, or makes no difference here.
const IGNORED: &[&str] = &[
    "",
    "_netdev",
    "auto",
    "comment",
    "default_permissions",
    "defaults",
    "diratime",
    "group",
    "helper",
    "lazytime",
    "loop",
    "noauto",
    "nofail",
    "nolazytime",
    "norelatime",
    "nouser",
    "owner",
    "relatime",
    "silent",
    "uhelper",
    "user",
    "users",
];

/// The options of a mount.
#[derive(Clone)]
pub struct Options {
    pub core: options::Options,
    pub charset: &'static (dyn Charset + Sync),
    pub read_only: bool,
    pub flags: MountFlags,
    /// Who may use it.
    pub users: SessionACL,
    pub auto_unmount: bool,
}

/// Parses a number as the kernel does.
fn number(text: &str) -> Option<u32> {
    let hexadecimal = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    let radix = if text.starts_with('0') { 8 } else { 10 };
    (hexadecimal.map_or(u32::from_str_radix(text, radix), |digits| {
        u32::from_str_radix(digits, 16)
    }))
    .ok()
}

fn known_id(id: u32) -> Option<u32> {
    (id != u32::MAX).then_some(id)
}

impl Options {
    /// Parses a list with commas. If `sloppy`, it skips what it does not know.
    pub fn parse(list: &str, sloppy: bool) -> Result<Self> {
        let (uid, gid) = (rustix::process::geteuid(), rustix::process::getegid());
        let mut options = Self {
            core: options::Options::default(),
            charset: &Utf8,
            read_only: false,
            flags: MountFlags::NOSUID | MountFlags::NODEV,
            // What root mounts is for everyone, as with the module.
            users: if uid.is_root() {
                SessionACL::All
            } else {
                SessionACL::Owner
            },
            auto_unmount: false,
        };
        // Whoever may write the image can change any file, so owners would only be in the way.
        if !uid.is_root() {
            let takes = |ignored| !list.split(',').any(|option| option == ignored);
            options.core.settings.uid.forced = takes("uid=ignore").then_some(uid.as_raw());
            options.core.settings.gid.forced = takes("gid=ignore").then_some(gid.as_raw());
        }
        for option in list.split(',') {
            let (name, value) = option.split_once('=').unzip();
            let name = name.unwrap_or(option);
            if let Some(parameter) = options::parameter(name.as_bytes()) {
                options.take(name, parameter, value)?;
            } else if !(options.take_generic(option) || sloppy) {
                let is_ignored = IGNORED.contains(&name) || name.to_lowercase().starts_with("x-");
                anyhow::ensure!(
                    is_ignored,
                    "unknown option \"{}\"",
                    escape(option.as_bytes())
                );
            }
        }
        Ok(options)
    }

    fn take(&mut self, name: &str, parameter: Parameter, value: Option<&str>) -> Result<()> {
        let core = &mut self.core;
        let parsed = match (parameter, value) {
            (Parameter::Flag(record), None) => {
                record(core);
                Ok(())
            }
            (Parameter::Utf8, None) => return self.take(name, Parameter::Charset, Some("utf8")),
            (Parameter::Flag(_) | Parameter::Utf8, Some(_)) => bail!("{name} takes no value"),
            (_, None | Some("")) => bail!("{name} needs a value"),
            (Parameter::Number(record), Some(text)) => {
                (number(text).ok_or("a number")).and_then(|number| record(core, number))
            }
            (Parameter::Text(record), Some(text)) => record(core, text.as_bytes()),
            (Parameter::User, Some(text)) => {
                (core.settings.uid.parse(text.as_bytes(), known_id)).ok_or(OWNERS[0])
            }
            (Parameter::Group, Some(text)) => {
                (core.settings.gid.parse(text.as_bytes(), known_id)).ok_or(OWNERS[1])
            }
            (Parameter::Charset, Some(text)) => {
                let missing = || format!("iocharset {} not found", escape(text.as_bytes()));
                self.charset = charset::find(text).with_context(missing)?;
                Ok(())
            }
        };
        parsed.or_else(|expected| bail!("{name} must be {expected}"))
    }

    /// Takes `option` if it is one of the VFS's or FUSE's, and tells whether it is.
    fn take_generic(&mut self, option: &str) -> bool {
        match option {
            "ro" | "rw" => self.read_only = option == "ro",
            "nosuid" | "suid" => self.flags.set(MountFlags::NOSUID, option != "suid"),
            "nodev" | "dev" => self.flags.set(MountFlags::NODEV, option != "dev"),
            "noexec" | "exec" => self.flags.set(MountFlags::NOEXEC, option != "exec"),
            "noatime" | "atime" => self.flags.set(MountFlags::NOATIME, option != "atime"),
            "sync" | "async" => self.flags.set(MountFlags::SYNCHRONOUS, option == "sync"),
            "dirsync" => self.flags |= MountFlags::DIRSYNC,
            "nodiratime" => self.flags |= MountFlags::NODIRATIME,
            "strictatime" => self.flags |= MountFlags::STRICTATIME,
            "allow_other" => self.users = SessionACL::All,
            "allow_root" => self.users = SessionACL::RootAndOwner,
            "auto_unmount" => self.auto_unmount = true,
            _ => return false,
        }
        true
    }
}
