// SPDX-License-Identifier: GPL-2.0

//! The host's side of the commands.

use udfrs_recorder::{opcode::*, *};

pub const WRITE_ONCE: [Profile; 5] = [
    Profile::CdR,
    Profile::DvdR,
    Profile::DvdPlusR,
    Profile::DvdPlusRDl,
    Profile::BdR,
];
pub const CAPACITY: u32 = 32768;

pub type Reply<T = ()> = Result<T, Sense>;

#[derive(Clone)]
pub struct Host<S = Memory>(pub Drive<S>);

/// Sectors that differ from one another, and from those of another `seed`.
pub fn pattern(start: u32, count: u32, seed: u8) -> Vec<u8> {
    let sector = |number: u32| [seed, 1, number as u8, (number >> 8) as u8].repeat(SECTOR / 4);
    (start..start + count).flat_map(sector).collect()
}

pub fn word(data: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(data[at..at + 4].try_into().unwrap())
}

pub fn cdb(opcode: u8, flags: u8, address: u32, length: u32) -> Vec<u8> {
    let length = (length as u16).to_be_bytes();
    [
        &[opcode, flags][..],
        &address.to_be_bytes(),
        &[0],
        &length,
        &[0],
    ]
    .concat()
}

impl Host {
    pub fn with(recipe: Recipe) -> Self {
        Self(Drive::with_disc(Model::Writer, Disc::new(recipe)))
    }

    pub fn blank(profile: Profile) -> Self {
        Self::with(Recipe::new(profile).sectors(CAPACITY).formatted(false))
    }

    /// A disc that can be written at once, with the write parameters to suit.
    pub fn ready(profile: Profile) -> Self {
        let disc = Disc::new(Recipe::new(profile).sectors(CAPACITY).formatted(true));
        Self::holding(disc)
    }

    pub fn reader(&self) -> Self {
        Self(Drive::with_disc(
            Model::Reader,
            self.0.disc().unwrap().clone(),
        ))
    }
}

impl<S: Storage> Host<S> {
    pub fn holding(disc: Disc<S>) -> Self {
        let has_sessions = disc.profile() != Profile::DvdRDl;
        let mut host = Self(Drive::with_disc(Model::Writer, disc));
        host.packets(has_sessions);
        host
    }

    pub fn disc(&mut self) -> &mut Disc<S> {
        self.0.disc_mut().unwrap()
    }

    pub fn send(&mut self, command: &[u8], data: &[u8]) -> Reply {
        self.0.execute(command, data, &mut []).map(drop)
    }

    pub fn ask(&mut self, command: &[u8]) -> Reply<Vec<u8>> {
        let mut reply = vec![0; 4096];
        let length = self.0.execute(command, &[], &mut reply)?;
        Ok(reply[..length].into())
    }

    /// Expects an error that is also logged as a refusal, and that changes nothing.
    #[track_caller]
    pub fn refuses(&mut self, sense: Sense, attempt: impl FnOnce(&mut Self) -> Reply) {
        let state = |drive: &Drive<S>| {
            let (status, writes) = (drive.status(), drive.counters.packet_writes.clone());
            (status.tracks, status.cached, status.finalised, writes)
        };
        let before = state(&self.0);
        assert_eq!(self.0.refused, []);
        assert_eq!(attempt(self), Err(sense));
        assert_eq!(
            self.0.refused.pop().map(|refusal| refusal.sense),
            Some(sense)
        );
        assert_eq!(state(&self.0), before);
    }

    pub fn write_parameters(&mut self, change: impl FnOnce(&mut [u8])) -> Reply {
        let mut list = self.ask(&cdb(MODE_SENSE_10, 0, 0x05 << 24, 100))?;
        change(&mut list[8..]);
        self.send(&cdb(MODE_SELECT_10, 0x10, 0, list.len() as u32), &list)
    }

    /// Selects packets: fixed ones on a CD-RW, variable ones otherwise.
    pub fn packets(&mut self, next_session: bool) {
        let fixed = self.disc().profile() == Profile::CdRw;
        self.write_parameters(|page| {
            page[2] = 0;
            page[3] = 7 | (u8::from(next_session) * 0xc0) | (u8::from(fixed) * 0x20);
            page[13] = 32;
        })
        .unwrap();
    }

    pub fn write(&mut self, start: u32, count: u32, seed: u8) -> Reply {
        self.send(
            &cdb(WRITE_10, 0, start, count),
            &pattern(start, count, seed),
        )
    }

    pub fn record(&mut self, start: u32, count: u32, seed: u8) {
        self.write(start, count, seed).unwrap();
        self.sync().unwrap();
    }

    pub fn read_with(&mut self, flags: u8, start: u32, count: u32) -> Reply<Vec<u8>> {
        let mut data = vec![0xee; count as usize * SECTOR];
        self.0
            .execute(&cdb(READ_10, flags, start, count), &[], &mut data)?;
        Ok(data)
    }

    pub fn read(&mut self, start: u32, count: u32) -> Reply<Vec<u8>> {
        self.read_with(0, start, count)
    }

    pub fn holds(&mut self, start: u32, count: u32, seed: u8) -> bool {
        self.read(start, count) == Ok(pattern(start, count, seed))
    }

    pub fn test_ready(&mut self) -> Reply {
        self.send(&[TEST_UNIT_READY], &[])
    }

    pub fn sync(&mut self) -> Reply {
        self.send(&[SYNCHRONIZE_CACHE], &[])
    }

    pub fn close(&mut self, function: u8, track: u8) -> Reply {
        self.send(&[CLOSE_TRACK_SESSION, 0, function, 0, 0, track], &[])
    }

    pub fn close_session(&mut self, finalise: bool) {
        let last = self.disc_information()[6];
        self.close(1, last).unwrap();
        self.packets(!finalise);
        let by_page = matches!(self.disc().profile(), Profile::CdR | Profile::DvdR);
        self.close(if finalise && !by_page { 6 } else { 2 }, 0)
            .unwrap();
    }

    pub fn reserve(&mut self, size: u32) -> Reply {
        self.send(
            &[&[RESERVE_TRACK, 0, 0, 0, 0][..], &size.to_be_bytes()].concat(),
            &[],
        )
    }

    pub fn split(&mut self, sector: u32) -> Reply {
        self.send(&cdb(RESERVE_TRACK, 1, sector, 0), &[])
    }

    pub fn format(&mut self, kind: u8, size: u32, parameter: u8) -> Reply {
        let list = [
            [0, 0, 0, 8],
            size.to_be_bytes(),
            [kind << 2, 0, 0, parameter],
        ]
        .concat();
        self.send(&[FORMAT_UNIT, 0x11], &list)
    }

    pub fn eject(&mut self) -> Reply {
        self.send(&[START_STOP_UNIT, 0, 0, 0, 2], &[])
    }

    pub fn disc_information(&mut self) -> Vec<u8> {
        self.ask(&cdb(READ_DISC_INFORMATION, 0, 0, 34)).unwrap()
    }

    pub fn track(&mut self, number: u32) -> Vec<u8> {
        self.ask(&cdb(READ_TRACK_INFORMATION, 1, number, 48))
            .unwrap()
    }

    pub fn next_in(&mut self, track: u32) -> Option<u32> {
        let information = self.track(track);
        (information[7] & 1 != 0).then(|| word(&information, 12))
    }

    /// The next writable address of the last track.
    pub fn next(&mut self) -> Option<u32> {
        let last = self.disc_information()[6];
        self.next_in(last.into())
    }

    pub fn capacity(&mut self) -> u32 {
        word(&self.ask(&[READ_CAPACITY]).unwrap(), 0) + 1
    }

    pub fn profile(&mut self) -> u32 {
        word(&self.ask(&cdb(GET_CONFIGURATION, 0, 0, 8)).unwrap(), 4)
    }

    pub fn has_feature(&mut self, code: u32) -> bool {
        let reply = self
            .ask(&cdb(GET_CONFIGURATION, 2, code << 16, 16))
            .unwrap();
        reply.get(10).is_some_and(|flags| flags & 1 != 0)
    }
}
