// SPDX-License-Identifier: GPL-2.0

//! Entity identifiers and character set specifications (1/7.2, 1/7.4, UDF 2.1.5).

on_disc! {
    /// An entity identifier (`regid`), which says who defined or wrote a structure.
    EntityId[32] {
        flags: u8,
        identifier: [u8; 23],
        suffix: [u8; 8],
    }

    /// A character set specification (`charspec`).
    CharSpec[64] {
        kind: u8,
        information: [u8; 63],
    }
}

/// The identifiers that UDF defines, and that of fsck.udfrs.
#[expect(missing_docs)]
pub mod known {
    pub const DOMAIN: &str = "*OSTA UDF Compliant";
    pub const VOLUME_INFORMATION: &str = "*UDF LV Info";
    pub const VIRTUAL_PARTITION: &str = "*UDF Virtual Partition";
    pub const SPARABLE_PARTITION: &str = "*UDF Sparable Partition";
    pub const METADATA_PARTITION: &str = "*UDF Metadata Partition";
    pub const OLD_VAT: &str = "*UDF Virtual Alloc Tbl";
    pub const OLD_VAT_EXTENSION: &str = "*UDF VAT LVExtension";
    pub const SPARING_TABLE: &str = "*UDF Sparing Table";
    pub const NSR02: &str = "+NSR02";
    pub const NSR03: &str = "+NSR03";
    pub const REPAIRER: &str = "*Linux fsck.udfrs";
}

/// The operating system class and identifier of Linux (UDF 6.3).
const LINUX: [u8; 2] = [4, 5];

const fn padded<const N: usize>(text: &str) -> [u8; N] {
    let mut field = [0; N];
    let mut at = 0;
    while at < text.len() && at < N {
        field[at] = text.as_bytes()[at];
        at += 1;
    }
    field
}

impl EntityId {
    /// The identifier of this implementation.
    pub const UDFRS: Self = Self::new("*Linux udfrs", [LINUX[0], LINUX[1], 0, 0, 0, 0, 0, 0]);

    /// The flag of a structure that was changed by someone who did not understand it.
    pub const DIRTY: u8 = 1;
    /// The flag of a domain that nobody may ever write again.
    pub const HARD_PROTECT: u8 = 1;
    /// The flag of a domain that the user has protected.
    pub const SOFT_PROTECT: u8 = 2;

    /// Makes an identifier with any suffix.
    pub const fn new(identifier: &str, suffix: [u8; 8]) -> Self {
        Self {
            flags: 0,
            identifier: padded(identifier),
            suffix,
        }
    }

    /// Makes an identifier that UDF defines, as Linux writes it.
    pub const fn defined(identifier: &str, revision: u16) -> Self {
        let [low, high] = revision.to_le_bytes();
        Self::new(identifier, [low, high, LINUX[0], LINUX[1], 0, 0, 0, 0])
    }

    /// Tells whether this is `identifier`, whatever the suffix.
    pub fn is(&self, identifier: &str) -> bool {
        self.identifier == padded(identifier)
    }

    /// The revision in the suffix of a domain or UDF identifier.
    pub fn revision(&self) -> u16 {
        u16::from_le_bytes([self.suffix[0], self.suffix[1]])
    }

    /// The write protection flags in the suffix of a domain identifier.
    pub fn protection(&self) -> u8 {
        self.suffix[2] & (Self::HARD_PROTECT | Self::SOFT_PROTECT)
    }
}
