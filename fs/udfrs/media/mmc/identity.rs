// SPDX-License-Identifier: GPL-2.0

//! Which drive it is.

use super::{Drive, Fault};
use core::fmt;

const INQUIRY: u8 = 0x12;
const LENGTH: usize = 36;

/// A drive's maker, model and firmware. It holds no serial number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity([u8; LENGTH]);

impl Drive<'_> {
    /// Asks the drive what it is. It answers even while it is busy or has an error to report.
    pub fn identity(&self) -> Result<Identity, Fault> {
        let mut reply = [0; LENGTH];
        self.ask(&[INQUIRY, 0, 0, 0, LENGTH as u8, 0], &mut reply, 8)?;
        Ok(Identity(reply))
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = self.0.map(|byte| if byte == 0 { b' ' } else { byte });
        let field = |start, end| bytes[start..end].trim_ascii().escape_ascii();
        let (maker, model, firmware) = (field(8, 16), field(16, 32), field(32, 36));
        write!(f, "{maker} {model}, firmware {firmware}")
    }
}
