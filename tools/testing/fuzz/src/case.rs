// SPDX-License-Identifier: GPL-2.0

//! One input of the fuzzer. Any bytes are one.

use crate::seed::{Seed, RECIPES};
use std::rc::Rc;
use udfrs_core::{
    dir::Naming,
    engine::Policy,
    format::{address::BlockSize, name::Utf8},
    volume::Options,
};

const HEADER: usize = 8;
const FAULT: usize = 14;
pub const MOST_FAULTS: usize = 24;

/// What a [`Fault`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Sets a field in every copy of a descriptor, and reseals them.
    Set,
    /// The same, in one copy.
    SetOne,
    /// Adds to a field.
    Add,
    /// Copies a few fields from another descriptor.
    Borrow,
    /// Fills some bytes with noise.
    Noise,
    /// Sets a field, and leaves the CRC wrong.
    Tear,
    /// Puts another descriptor in this one's place, or in a block after it.
    Replace,
    Erase,
    Unreadable,
    Unwritable,
    /// Ends the device early.
    Cut,
    Session,
    LastBlock,
    Anchor,
    Generation,
    BlockSize,
    SectorSize,
    /// Fails one allocation.
    NoMemory,
    /// Kills the reader at one of its pauses.
    Kill,
    /// Fails one write.
    FailWrite,
    /// Changes a field in the drive's reply to a query, once or from then on.
    Garble,
    /// Fails a command, or cuts its reply short.
    Refuse,
}

impl Kind {
    pub const ALL: [Self; 22] = {
        use Kind::*;
        [
            Set, SetOne, Add, Borrow, Noise, Tear, Replace, Erase, Unreadable, Unwritable, Cut,
            Session, LastBlock, Anchor, Generation, BlockSize, SectorSize, NoMemory, Kill,
            FailWrite, Garble, Refuse,
        ]
    };
}

/// One thing that is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub kind: Kind,
    /// The field has 2 to the power of this many bytes.
    pub width: u8,
    /// One of the seed's places, or the number of a command.
    pub place: u16,
    pub offset: u16,
    pub value: u64,
}

impl Fault {
    pub fn bytes(&self) -> usize {
        1 << (self.width % 4)
    }
}

/// The choices that are either on or off.
#[derive(Clone, Copy)]
pub enum Switch {
    /// The tools get the volume before the driver does.
    Tools,
    NoRecognition,
    Unhide,
    Undelete,
    NoEmbedding,
    ShortDescriptors,
    NoStrict,
    WindowsNames,
    Verify,
    NoRecord,
    /// Names are shown in ISO 8859-1.
    Latin,
}

impl Switch {
    pub const COUNT: u32 = Self::Latin as u32 + 1;
}

/// A volume, what is wrong with it, how it is mounted, and what is done to it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Case {
    /// An index into [`RECIPES`].
    pub recipe: usize,
    pub switches: u16,
    /// Seeds the choice of changes.
    pub script: u32,
    pub faults: Vec<Fault>,
}

fn number(bytes: &[u8]) -> u64 {
    (bytes.iter().rev()).fold(0, |value, &byte| (value << 8) | u64::from(byte))
}

impl Case {
    /// The sound volume of a recipe.
    pub fn sound(recipe: usize) -> Self {
        Self {
            recipe,
            ..Self::default()
        }
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let Some((header, faults)) = bytes.split_at_checked(HEADER) else {
            return Self::default();
        };
        let fault = |bytes: &[u8]| Fault {
            kind: Kind::ALL[usize::from(bytes[0]) % Kind::ALL.len()],
            width: bytes[1],
            place: number(&bytes[2..4]) as u16,
            offset: number(&bytes[4..6]) as u16,
            value: number(&bytes[6..]),
        };
        let faults = faults.chunks_exact(FAULT).take(MOST_FAULTS);
        Self {
            recipe: number(&header[..2]) as usize % RECIPES.len(),
            switches: number(&header[2..4]) as u16,
            script: number(&header[4..]) as u32,
            faults: faults.map(fault).collect(),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::from((self.recipe as u16).to_le_bytes());
        bytes.extend(self.switches.to_le_bytes());
        bytes.extend(self.script.to_le_bytes());
        for fault in &self.faults {
            bytes.extend([fault.kind as u8, fault.width]);
            bytes.extend(fault.place.to_le_bytes());
            bytes.extend(fault.offset.to_le_bytes());
            bytes.extend(fault.value.to_le_bytes());
        }
        bytes
    }

    pub fn seed(&self) -> Rc<Seed> {
        Seed::of(self.recipe)
    }

    pub fn has(&self, switch: Switch) -> bool {
        self.switches & (1 << switch as u16) != 0
    }

    /// The value of the first fault of this kind.
    pub fn value(&self, kind: Kind) -> Option<u32> {
        let fault = self.faults.iter().find(|fault| fault.kind == kind)?;
        Some(fault.value as u32)
    }

    pub fn size(&self, kind: Kind) -> Option<BlockSize> {
        Some(BlockSize::ALL[self.value(kind)? as usize % BlockSize::ALL.len()])
    }

    pub fn options(&self) -> Options {
        Options {
            block_size: self.size(Kind::BlockSize),
            session: self.value(Kind::Session),
            last_block: self.value(Kind::LastBlock),
            anchor: self.value(Kind::Anchor),
            generation: self.value(Kind::Generation),
            skip_recognition: self.has(Switch::NoRecognition),
            ..Options::default()
        }
    }

    pub fn policy(&self) -> Policy {
        Policy {
            embed: !self.has(Switch::NoEmbedding),
            short_descriptors: self.has(Switch::ShortDescriptors),
            strict: !self.has(Switch::NoStrict),
            windows_names: self.has(Switch::WindowsNames),
            record: !self.has(Switch::NoRecord),
            verify: self.has(Switch::Verify).then_some(true),
            withhold_vat: false,
        }
    }

    pub fn naming(&self) -> Naming<'static> {
        Naming {
            charset: match self.has(Switch::Latin) {
                true => &crate::tree::Latin,
                false => &Utf8,
            },
            unhide: self.has(Switch::Unhide),
            undelete: self.has(Switch::Undelete),
        }
    }
}
