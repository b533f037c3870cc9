// SPDX-License-Identifier: GPL-2.0

//! What all runs into one directory have saved, and under which names.
//!
//! Records are only appended, and the last for a key counts. None claims bytes that a power cut
//! could still take away.

use super::files::key_of;
use crate::runs::Runs;
use anyhow::{bail, ensure, Context, Result};
use rustix::fs::{flock, openat, FlockOperation, Mode, OFlags};
use std::{
    collections::HashMap,
    fs::File,
    io::{BufRead, BufReader, Write},
    os::{fd::OwnedFd, unix::fs::FileExt},
};

/// The state of one saved file.
#[derive(Clone, Debug, Default)]
pub struct Record {
    /// Whether it has all its bytes.
    pub is_whole: bool,
    /// Whether its name is its real one, and nothing speaks against it.
    pub is_settled: bool,
    /// The bytes that it has.
    pub have: Runs,
    /// Those of them that are sectors of zeros, and may never have been read.
    pub zeros: Runs,
    /// A digest of the size and time that it had when it got its name.
    pub stamp: u64,
    /// Where it is below the directory. It is empty for a file that has no name yet.
    pub path: Vec<u8>,
}

/// The open journal.
pub struct Journal {
    file: File,
    end: u64,
    index: HashMap<u64, Slot>,
}

/// Where the last record for a key is.
#[derive(Clone, Copy, Default)]
struct Slot {
    offset: u64,
    length: u32,
    /// Whether an earlier run knew the key.
    is_old: bool,
}

/// Parses `START-END,...`.
fn runs(text: &str) -> Option<Runs> {
    let runs = text.split_terminator(',').map(|run| {
        let (start, end) = run.split_once('-')?;
        Some(start.parse().ok()?..end.parse().ok()?)
    });
    runs.collect()
}

/// Parses `KEY FLAGS HAVE ZEROS STAMP PATH`.
fn parse(text: &[u8]) -> Option<(u64, Record)> {
    let mut fields = text.splitn(6, |&byte| byte == b' ');
    let mut word = || std::str::from_utf8(fields.next()?).ok();
    let (key, flags) = (u64::from_str_radix(word()?, 16).ok()?, word()?);
    let record = Record {
        is_whole: flags.contains('w'),
        is_settled: flags.contains('s'),
        have: runs(word()?)?,
        zeros: runs(word()?)?,
        stamp: u64::from_str_radix(word()?, 16).ok()?,
        path: fields.next()?.to_vec(),
    };
    Some((key, record))
}

impl Drop for Journal {
    fn drop(&mut self) {
        // A child that another thread is starting would hold the lock a while longer.
        let _ = flock(&self.file, FlockOperation::Unlock);
    }
}

impl Journal {
    /// Opens or starts the journal in `directory`.
    pub fn open(directory: &OwnedFd) -> Result<Self> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW;
        let file = File::from(openat(
            directory,
            "journal",
            flags,
            Mode::RUSR | Mode::WUSR,
        )?);
        if flock(&file, FlockOperation::NonBlockingLockExclusive)
            == Err(rustix::io::Errno::WOULDBLOCK)
        {
            bail!("another rescue is using it");
        }
        let (mut end, mut index) = (0, HashMap::new());
        let (mut reader, mut text) = (BufReader::new(&file), Vec::new());
        // A record that was cut short is the last.
        while reader.read_until(0, &mut text)? != 0 && text.pop() == Some(0) {
            let Some((key, _)) = parse(&text) else { break };
            let (offset, length, is_old) = (end, text.len() as u32, true);
            index.insert(
                key,
                Slot {
                    offset,
                    length,
                    is_old,
                },
            );
            end += text.len() as u64 + 1;
            text.clear();
        }
        file.set_len(end)?;
        Ok(Self { file, end, index })
    }

    /// Fails if earlier runs have found a volume of another `name` in this `session`. Each session
    /// may have its own, which is kept as the stamp of a record with neither data nor a path.
    pub fn identify(&mut self, session: u64, name: &[u8]) -> Result<()> {
        let (key, stamp) = (
            key_of(&[b"session", &session.to_le_bytes()]),
            key_of(&[name]),
        );
        if !self.index.contains_key(&key) {
            return self.put(
                key,
                &Record {
                    stamp,
                    ..Record::default()
                },
            );
        }
        ensure!(
            self.get(key)?.stamp == stamp,
            "it holds the rescue of another volume; choose another directory"
        );
        Ok(())
    }

    /// Every key.
    pub fn keys(&self) -> impl Iterator<Item = u64> + '_ {
        self.index.keys().copied()
    }

    /// Tells whether an earlier run knew `key`.
    pub fn is_old(&self, key: u64) -> bool {
        self.index.get(&key).is_some_and(|slot| slot.is_old)
    }

    /// The last record for `key`, or an empty one.
    pub fn get(&self, key: u64) -> Result<Record> {
        let Some(&Slot { offset, length, .. }) = self.index.get(&key) else {
            return Ok(Record::default());
        };
        let mut text = vec![0; length as usize];
        self.file.read_exact_at(&mut text, offset)?;
        Ok(parse(&text).context("the journal has changed")?.1)
    }

    /// Adds a record for `key`.
    pub fn put(&mut self, key: u64, record: &Record) -> Result<()> {
        let flag = |is_set: bool, flag: char| if is_set { flag } else { '-' };
        let (whole, settled) = (flag(record.is_whole, 'w'), flag(record.is_settled, 's'));
        let mut text = format!("{key:016x} {whole}{settled} ").into_bytes();
        for runs in [&record.have, &record.zeros] {
            (runs.iter()).try_for_each(|run| write!(text, "{}-{},", run.start, run.end))?;
            text.push(b' ');
        }
        write!(text, "{:x} ", record.stamp)?;
        text.extend(record.path.iter().chain(b"\0"));
        self.file.write_all_at(&text, self.end)?;
        let slot = self.index.entry(key).or_default();
        (slot.offset, slot.length) = (self.end, text.len() as u32 - 1);
        self.end += text.len() as u64;
        Ok(())
    }
}
