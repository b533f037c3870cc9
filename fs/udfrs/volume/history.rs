// SPDX-License-Identifier: GPL-2.0

//! The earlier states of a volume with a VAT. Each VAT leads to the one before it.

use super::{limit, vat::VatFile, Volume};
use crate::{
    format::{
        address::{BlockAddress, Sector},
        error::{Error, ErrorKind, Result, ResultExt},
        ident::EntityId,
        integrity::Summary,
        time::Time,
    },
    host::Box,
};
use core::ops::ControlFlow;

/// A state that the volume has been in.
#[derive(Clone, Copy)]
pub struct Generation {
    /// The first is 1. A number stays the same as the disc is added to.
    pub number: u32,
    /// When it was recorded.
    pub recorded: Time,
    /// Its counts of files and directories, which a VAT of UDF 1.50 need not have.
    pub summary: Option<Summary>,
    /// The entry of its VAT.
    pub sector: Sector,
    address: BlockAddress,
}

impl VatFile {
    /// udfrs keeps the number in the entry's checkpoint, which counts the versions of a file.
    fn own_number(&self) -> Option<u32> {
        let fields = &self.file.entry.fields;
        let ours = fields.end.implementation.identifier == EntityId::UDFRS.identifier;
        Some(fields.checkpoint.get()).filter(|&number| ours && number != 0)
    }
}

impl Volume {
    /// Tells whether the volume keeps its earlier states.
    pub fn has_generations(&self) -> bool {
        self.has_vat()
    }

    /// Opens the VAT in use, or the last that has been recorded since.
    pub(crate) fn newest_vat(&self) -> Result<Box<VatFile>> {
        self.open_vat(self.with_vat(|vat| vat.address)?)
    }

    /// Opens the VAT before `vat`, unless that is the first.
    fn earlier_vat(&self, vat: &VatFile) -> Result<Option<Box<VatFile>>> {
        self.medium.device.pause()?;
        let address = BlockAddress {
            block: vat.frame.previous,
            ..vat.file.address
        };
        // Going backwards only, the chain cannot loop.
        (address < vat.file.address)
            .then(|| self.open_vat(address))
            .transpose()
    }

    /// The number of the generation that `vat` is. Those before a damaged VAT are not counted.
    pub(crate) fn generation_of(&self, vat: &VatFile) -> Result<u32> {
        let mut oldest: Option<Box<VatFile>> = None;
        for later in 0..limit::GENERATIONS {
            let vat = oldest.as_deref().unwrap_or(vat);
            if let Some(number) = vat.own_number() {
                return Ok(number.saturating_add(later));
            }
            match self.earlier_vat(vat).or_damage()? {
                Ok(Some(earlier)) => oldest = Some(earlier),
                _ => return Ok(later + 1),
            }
        }
        self.medium.device.warn(&limit::past::GENERATIONS);
        Ok(limit::GENERATIONS)
    }

    /// Shows `visit` the generations, the newest first, until it has seen enough.
    pub fn generations(&self, visit: &mut dyn FnMut(Generation) -> ControlFlow<()>) -> Result {
        let mut vat = self.newest_vat()?;
        for number in (1..=self.generation_of(&vat)?).rev() {
            let address = vat.file.address;
            let generation = Generation {
                number,
                recorded: vat.file.entry.fields.modified.time(),
                summary: vat.frame.summary,
                sector: self.resolve(address)?.0,
                address,
            };
            if visit(generation).is_break() || number == 1 {
                break;
            }
            match self.earlier_vat(&vat)? {
                Some(earlier) => vat = earlier,
                None => break,
            }
        }
        Ok(())
    }

    /// The entry of the VAT of the generation with this `number`.
    pub(super) fn find_generation(&self, number: u32) -> Result<BlockAddress> {
        let mut found = None;
        self.generations(&mut |generation| {
            found = (generation.number == number).then_some(generation.address);
            if generation.number > number {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        })?;
        found.ok_or(Error::new(ErrorKind::Invalid, "no such generation"))
    }
}
