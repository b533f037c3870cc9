// SPDX-License-Identifier: GPL-2.0

//! What a new volume is called.

use crate::record::{dstring, shortened};
use anyhow::{ensure, Context, Result};
use udfrs_core::format::time::Time;

/// The hexadecimal digits at the start of the volume set identifier, which blkid calls the UUID.
const UUID_DIGITS: usize = 16;

/// The options that name the volume.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Names")]
pub struct Naming {
    /// The label: sets --lvid and, cut to fit, --vid [default: LinuxUDF]
    #[arg(short, long, value_name = "TEXT")]
    pub label: Option<String>,
    /// 16 lower-case hexadecimal digits [default: the time, and a random number]
    #[arg(short, long, value_name = "DIGITS")]
    pub uuid: Option<String>,
    /// The logical volume identifier
    #[arg(long, value_name = "TEXT")]
    pub lvid: Option<String>,
    /// The volume identifier
    #[arg(long, value_name = "TEXT")]
    pub vid: Option<String>,
    /// The volume set identifier, after the UUID
    #[arg(long, value_name = "TEXT")]
    pub vsid: Option<String>,
    /// The whole volume set identifier
    #[arg(long, value_name = "TEXT", conflicts_with_all = ["uuid", "vsid"])]
    pub fullvsid: Option<String>,
    /// The file set identifier
    #[arg(long, value_name = "TEXT")]
    pub fsid: Option<String>,
    /// The person who made the volume
    #[arg(long, value_name = "TEXT")]
    pub owner: Option<String>,
    /// The organization that made it
    #[arg(long, value_name = "TEXT")]
    pub organization: Option<String>,
    /// How to reach them
    #[arg(long, value_name = "TEXT")]
    pub contact: Option<String>,
}

/// The names as they are recorded.
#[derive(Clone)]
pub struct Names {
    /// The logical volume identifier.
    pub label: [u8; 128],
    /// The volume identifier.
    pub volume: [u8; 32],
    /// The volume set identifier.
    pub volume_set: [u8; 128],
    /// The file set identifier.
    pub file_set: [u8; 32],
    /// The owner, organization and contact.
    pub information: [[u8; 36]; 3],
}

/// The text of `option` if it was given, and otherwise as much of `usual` as fits.
fn field<const N: usize>(option: &str, given: &Option<String>, usual: &str) -> Result<[u8; N]> {
    let field = given.as_deref().map_or_else(|| shortened(usual), dstring);
    field.with_context(|| format!("--{option}"))
}

impl Names {
    /// Completes `naming`. Unless it has a UUID, one is made of `now` and `unique`.
    pub fn new(naming: &Naming, now: Time, unique: u32) -> Result<Self> {
        let label = naming
            .lvid
            .as_ref()
            .or(naming.label.as_ref())
            .map_or("LinuxUDF", String::as_str);
        ensure!(!label.is_empty(), "the label cannot be empty");
        let uuid = naming
            .uuid
            .clone()
            .unwrap_or(format!("{:08x}{unique:08x}", now.seconds as u32));
        let is_digit = |digit: u8| matches!(digit, b'0'..=b'9' | b'a'..=b'f');
        ensure!(
            uuid.len() == UUID_DIGITS && uuid.bytes().all(is_digit),
            "--uuid: must be {UUID_DIGITS} lower-case hexadecimal digits"
        );
        let set = naming
            .fullvsid
            .clone()
            .or(naming.vsid.as_ref().map(|rest| format!("{uuid}{rest}")));
        Ok(Self {
            label: dstring(label).context("the label")?,
            volume: field("vid", &naming.vid, naming.label.as_deref().unwrap_or(label))?,
            volume_set: field("vsid", &set, &format!("{uuid}LinuxUDF"))?,
            file_set: field("fsid", &naming.fsid, label)?,
            information: [
                field("owner", &naming.owner, "")?,
                field("organization", &naming.organization, "")?,
                field("contact", &naming.contact, "")?,
            ],
        })
    }
}

/// The UUID in a volume set identifier.
pub fn uuid(volume_set: &[u8]) -> String {
    crate::text::dstring(volume_set)
        .chars()
        .take(UUID_DIGITS)
        .collect()
}
