// SPDX-License-Identifier: GPL-2.0

//! A device that is too large to keep in memory. The blocks after its image are computed.

use std::rc::Rc;
use udfrs_core::{
    format::{
        error::{Error, Result},
        time::Time,
    },
    media::Device,
};
use udfrs_fuzz::medium::Medium;

/// Fills the block at the sector that it is given.
type Fill = dyn Fn(&mut [u8], u32);

#[derive(Clone)]
pub struct Tail {
    pub block_size: usize,
    pub blocks: u32,
    pub fill: Rc<Fill>,
}

pub struct WithTail(pub Medium, pub Tail);

impl Device for WithTail {
    fn size(&self) -> u64 {
        self.0.size() + u64::from(self.1.blocks) * self.1.block_size as u64
    }

    fn sector_size(&self) -> u32 {
        self.0.sector_size()
    }

    fn read(&self, offset: u64, block: &mut [u8]) -> Result {
        if !(self.0.size()..self.size()).contains(&offset) {
            return self.0.read(offset, block);
        }
        self.0.count_request();
        (self.1.fill)(block, (offset / self.1.block_size as u64) as u32);
        Ok(())
    }

    fn write(&self, blocks: &mut dyn Iterator<Item = (u64, &[u8])>) -> Result {
        self.0.write(blocks)
    }

    fn flush(&self) -> Result {
        self.0.flush()
    }

    fn now(&self) -> Time {
        self.0.now()
    }

    fn warn(&self, problem: &Error) {
        self.0.warn(problem);
    }

    fn pause(&self) -> Result {
        self.0.pause()
    }
}
