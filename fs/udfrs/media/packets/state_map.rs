// SPDX-License-Identifier: GPL-2.0

//! Which packets this mount has found to be empty, readable or unreadable.

use super::grid::Grid;
use crate::{
    format::{address::Sector, error::Result},
    host::Vec,
};
use core::ops::Range;

/// The most packets that are tracked: eight times as many as the largest disc has.
const MOST_PACKETS: u64 = 1 << 24;
const STATES_PER_BYTE: u64 = 4;

/// What is known of a packet. To write part of one, the rest must be readable or empty.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PacketState {
    /// It has been neither read nor written as a whole.
    Unknown,
    /// It was wholly free when the allocator came to it, and has not been written since.
    Empty,
    /// It has been read or written as a whole.
    Readable,
    /// The last attempt to read it has failed.
    Unreadable,
}

/// The state of each packet, in two bits.
#[derive(Default)]
pub(super) struct StateMap {
    pub(super) grid: Option<Grid>,
    states: Vec<u8>,
}

/// The byte that has the state of `packet`, and the first of its bits.
fn position(packet: u64) -> (usize, u64) {
    let byte = packet.min(MOST_PACKETS) / STATES_PER_BYTE;
    (byte as usize, 2 * (packet % STATES_PER_BYTE))
}

impl StateMap {
    pub(super) fn new(grid: Grid, sectors: u64) -> Result<Self> {
        let packets = (grid.index(Sector(sectors)) + 1).min(MOST_PACKETS);
        Ok(Self {
            grid: Some(grid),
            states: Vec::filled(packets.div_ceil(STATES_PER_BYTE) as usize, 0)?,
        })
    }

    /// The state of the packet that holds `sector`.
    pub(super) fn get(&self, sector: Sector) -> PacketState {
        use PacketState::*;
        let Some(grid) = self.grid else {
            return Unknown;
        };
        let (byte, shift) = position(grid.index(sector));
        let bits = self.states.get(byte).map_or(0, |byte| (byte >> shift) & 3);
        [Unknown, Empty, Readable, Unreadable][usize::from(bits)]
    }

    fn set_packet(&mut self, packet: u64, state: PacketState) {
        let (byte, shift) = position(packet);
        if let Some(byte) = self.states.get_mut(byte) {
            *byte = (*byte & !(3 << shift)) | ((state as u8) << shift);
        }
    }

    /// Notes how reading the packet that holds `sector` has ended.
    pub(super) fn set_readable(&mut self, sector: Sector, readable: bool) {
        // The allocator may have marked the packet empty during the read, and that state wins.
        let Some(grid) = self.grid.filter(|_| self.get(sector) != PacketState::Empty) else {
            return;
        };
        let state = if readable {
            PacketState::Readable
        } else {
            PacketState::Unreadable
        };
        self.set_packet(grid.index(sector), state);
    }

    /// Marks the packets that lie wholly in `sectors` as empty.
    pub(super) fn mark_empty(&mut self, sectors: Range<Sector>) {
        let Some(grid) = self.grid else {
            return;
        };
        let first = grid.index(sectors.start + grid.until_boundary(sectors.start));
        for packet in first..grid.index(sectors.end).min(MOST_PACKETS) {
            self.set_packet(packet, PacketState::Empty);
        }
    }

    /// Tells whether the packet that holds `sector` was empty, and if so marks it as written.
    pub(super) fn take_empty(&mut self, sector: Sector) -> bool {
        let Some(grid) = self.grid.filter(|_| self.get(sector) == PacketState::Empty) else {
            return false;
        };
        self.set_packet(grid.index(sector), PacketState::Readable);
        true
    }
}
