// SPDX-License-Identifier: GPL-2.0

//! The data of files: what iomap does in the kernel.

extern crate std;

use super::{pages::Page, File};
use crate::{
    engine::{
        commit,
        io::{self, Backing, Mapping, Purpose},
        node::Handle,
        platform::{self, File as _, LockedFile, Platform, QuietFile},
        resize::{self, Fallocate},
        space, until_memory, Failure, Outcome,
    },
    format::{
        address::BlockSize,
        error::{ErrorKind, Result},
    },
    host::{Guard, PAGE_SIZE},
    media::{Medium, Route},
};
use core::ops::Range;
use std::{vec, vec::Vec};

/// The bytes from which on a write goes past the page cache, if it can.
const LONG_WRITE: usize = 64 << 10;

fn read_from(medium: &Medium, address: u64, out: &mut [u8]) -> Result {
    let (mut done, end) = (0, address + out.len() as u64);
    while done < out.len() {
        let route = medium.read_data(address + done as u64..end, &mut |part| {
            out[done..][..part.len()].copy_from_slice(part);
            done += part.len();
        })?;
        if let Route::Device(bytes) = route {
            let length = (bytes.end - bytes.start).min((out.len() - done) as u64) as usize;
            (medium.device).read_direct(bytes.start, &mut out[done..][..length])?;
            done += length;
        }
    }
    Ok(())
}

fn write_to(medium: &Medium, address: u64, data: &[u8]) -> Result {
    let (mut done, end) = (0, address + data.len() as u64);
    while done < data.len() {
        let route = medium.write_data(address + done as u64..end, &mut |part| {
            part.copy_from_slice(&data[done..][..part.len()]);
            done += part.len();
        })?;
        if let Route::Device(bytes) = route {
            let length = (bytes.end - bytes.start).min((data.len() - done) as u64) as usize;
            (medium.device).write_direct(bytes.start, &data[done..][..length])?;
            done += length;
        }
    }
    Ok(())
}

/// A file with its lock, and for a [`QuietFile`] with the one against reads as well.
struct Locked<'a, Reads = ()> {
    file: &'a File,
    _lock: &'a Guard<'a, ()>,
    _reads: Reads,
}

type Quiet<'a> = Locked<'a, Guard<'a, ()>>;

impl AsRef<File> for File {
    fn as_ref(&self) -> &File {
        self
    }
}

impl<R> AsRef<File> for Locked<'_, R> {
    fn as_ref(&self) -> &File {
        self.file
    }
}

impl<T: AsRef<File>> platform::File for T {
    fn platform(&self) -> &dyn Platform {
        &*self.as_ref().mount
    }

    fn handle(&self) -> &Handle {
        &self.as_ref().inode.handle
    }

    fn size(&self) -> u64 {
        self.as_ref().inode.size.get()
    }

    fn write_and_wait(&self, bytes: Range<u64>) -> Outcome {
        let file = self.as_ref();
        let written = file.write_pages(file.blocks(&bytes));
        written.inspect_err(|&lost| file.mount.lost.set(Some(lost)))
    }
}

impl<R> LockedFile for Locked<'_, R> {
    fn zero(&self, bytes: Range<u64>) -> Outcome {
        for block in self.file.blocks(&bytes) {
            let mut page = self.file.inode.pages.lock(block);
            let mut content = vec![0; self.file.block_size().length()];
            if page.dirty.is_none() {
                match self.file.map(block, &mut content)?.backing {
                    Backing::Hole | Backing::Unwritten(_) => continue,
                    backing => self.file.fetch(backing, &mut content)?,
                }
            }
            page.dirty.get_or_insert(content)[self.file.part(block, &bytes)].fill(0);
        }
        Ok(())
    }
}

impl QuietFile for Quiet<'_> {
    fn set_size(&self, size: u64) {
        self.file.inode.size.set(size);
        self.drop_cache(size..u64::MAX);
    }

    fn wait_for_reads(&self, bytes: Range<u64>) {
        let pages = &self.file.inode.pages;
        pages.lock_present(self.file.blocks(&bytes)).for_each(drop);
    }

    fn drop_cache(&self, bytes: Range<u64>) {
        for mut page in self.file.inode.pages.lock_present(self.file.blocks(&bytes)) {
            let part = self.file.part(page.block, &bytes);
            page.dirty.take_if(|content| {
                content[part.clone()].fill(0);
                part.len() == content.len()
            });
        }
    }
}

impl File {
    fn block_size(&self) -> BlockSize {
        self.mount.volume().medium.block_size
    }

    /// The blocks that have any of `bytes`.
    fn blocks(&self, bytes: &Range<u64>) -> Range<u64> {
        if bytes.is_empty() {
            return 0..0;
        }
        self.block_size().block_of(bytes.start).0..self.block_size().blocks(bytes.end)
    }

    /// Which bytes of `block` are among `bytes`.
    fn part(&self, block: u64, bytes: &Range<u64>) -> Range<usize> {
        let (size, start) = (self.block_size(), self.block_size().bytes(block));
        let within = |offset: u64| offset.saturating_sub(start).min(size.bytes(1)) as usize;
        within(bytes.start)..within(bytes.end)
    }

    fn quiet<'a>(&'a self, lock: &'a Guard<'a, ()>) -> Quiet<'a> {
        Locked {
            file: self,
            _lock: lock,
            _reads: self.inode.invalidate.lock(),
        }
    }

    /// Finds the run that starts at `block`, and copies it to `content` if it is in the entry.
    fn map(&self, block: u64, content: &mut [u8]) -> Outcome<Mapping> {
        let offset = self.block_size().bytes(block);
        self.read_node(|_, node| {
            let mapping = until_memory(|| io::map(self, node, offset, Purpose::Read))?;
            if let (Backing::Embedded, Some(data)) = (mapping.backing, node.embedded()) {
                content[..data.len()].copy_from_slice(data);
            }
            Ok(mapping)
        })
        .map_err(Failure)
    }

    fn fetch(&self, backing: Backing, content: &mut [u8]) -> Outcome {
        let Backing::Mapped(address) = backing else {
            return Ok(());
        };
        let medium = &self.mount.volume().medium;
        (self.mount.engine).check(until_memory(|| read_from(medium, address, content)))
    }

    /// Makes a page dirty. `part` of it is about to be written over.
    fn dirty<'a>(&self, page: &'a mut Page<'_>, part: &Range<usize>) -> Outcome<&'a mut [u8]> {
        if let Some(content) = page.dirty.take() {
            return Ok(page.dirty.insert(content));
        }
        let mut content = vec![0; self.block_size().length()];
        let is_inside = self.block_size().bytes(page.block) < self.size();
        if is_inside && part.len() < content.len() {
            self.fetch(self.map(page.block, &mut content)?.backing, &mut content)?;
        }
        self.mount.note_dirty(content.len());
        Ok(page.dirty.insert(content))
    }

    /// Reads as much of `bytes` as the file has.
    pub fn read(&self, bytes: Range<u64>) -> Result<Vec<u8>> {
        let (size, mut data) = (self.block_size(), Vec::new());
        let first = size.block_of(bytes.start).0;
        let mut end = bytes.start;
        loop {
            let starting = self.inode.invalidate.lock();
            let wanted = end..bytes.end.min(self.size());
            if wanted.is_empty() {
                break;
            }
            let blocks = self.blocks(&wanted);
            let done = size.bytes(blocks.start - first) as usize;
            data.truncate(done);
            let read = self.inode.pages.start_read(blocks.clone());
            if read.blocks.is_empty() {
                // A page that is not dirty by now is read in the next round.
                let page = self.inode.pages.lock(blocks.start);
                if let Some(content) = &page.dirty {
                    data.extend(content);
                    end = wanted.end.min(size.bytes(blocks.start + 1));
                }
                continue;
            }
            data.resize(done + size.length(), 0);
            let mapping = self.map(blocks.start, &mut data[done..])?;
            let reached = mapping.range.end.min(size.bytes(read.blocks.end));
            data.resize((reached - size.bytes(first)) as usize, 0);
            // As in the kernel, only the pages stay locked until the device answers.
            drop(starting);
            self.fetch(mapping.backing, &mut data[done..])?;
            end = wanted.end.min(reached);
        }
        data.truncate((end - size.bytes(first)) as usize);
        data.drain(..size.within(bytes.start).min(data.len()));
        Ok(data)
    }

    /// Finds the first byte from `offset` on that is in a hole, or else the first that is not. The
    /// end of the file counts as a hole.
    pub fn seek(&self, mut offset: u64, to_hole: bool) -> Result<Option<u64>> {
        let size = self.size();
        if offset >= size {
            return Ok(None);
        }
        while offset < size {
            let mapping = self.read_node(|_, node| io::map(self, node, offset, Purpose::Report))?;
            let is_hole = match mapping.backing {
                Backing::Hole => true,
                Backing::Unwritten(_) => !self.inode.pages.has_dirty(),
                _ => false,
            };
            if is_hole == to_hole {
                return Ok(Some(offset));
            }
            offset = mapping.range.end;
        }
        Ok(to_hole.then_some(size))
    }

    /// Copies `data` to the page cache at `range`, whose start shows how far it has come.
    fn copy_in(&self, range: &mut Range<u64>, data: &[u8]) -> Outcome {
        while !range.is_empty() {
            let mapping = io::begin_write(self, range.clone(), Purpose::Write)?;
            for block in self.blocks(&(range.start..range.end.min(mapping.range.end))) {
                let mut page = self.inode.pages.lock(block);
                if mapping.sequence != self.handle().sequence() {
                    break;
                }
                let part = self.part(block, range);
                let left = &data[data.len() - (range.end - range.start) as usize..];
                self.dirty(&mut page, &part)?[part.clone()].copy_from_slice(&left[..part.len()]);
                range.start += part.len() as u64;
                self.inode.size.set(self.size().max(range.start));
            }
        }
        Ok(())
    }

    /// Like [`Self::copy_in`], but whole blocks go straight to the device.
    fn send(&self, range: &mut Range<u64>, data: &[u8]) -> Outcome {
        self.write_and_wait(range.clone())?;
        while !range.is_empty() {
            let mapping = io::begin_write(self, range.clone(), Purpose::DirectWrite)?;
            let (Backing::Mapped(address) | Backing::Unwritten(address)) = mapping.backing else {
                unreachable!("a direct write has got no place");
            };
            let end = range.end.min(mapping.range.end);
            let left = &data[data.len() - (range.end - range.start) as usize..];
            self.write_out(
                address,
                &left[..(end - range.start) as usize],
                range.start..end,
            )?;
            range.start = end;
            self.inode.size.set(self.size().max(end));
        }
        Ok(())
    }

    fn write_by(
        &self,
        transfer: fn(&Self, &mut Range<u64>, &[u8]) -> Outcome,
        offset: u64,
        data: &[u8],
    ) -> Result<usize> {
        let (lock, mut range) = (self.inode.lock.lock(), offset..offset + data.len() as u64);
        self.mount.engine.check_writable()?;
        self.check_changeable()?;
        self.stamp_data();
        let locked = Locked {
            file: self,
            _lock: &lock,
            _reads: (),
        };
        resize::prepare_for_write(&locked, &range)?;
        if let Err(failure) = transfer(self, &mut range, data) {
            resize::release_unused(&self.quiet(&lock), range.clone());
            if range.start == offset {
                return Err(failure.0);
            }
        }
        Ok((range.start - offset) as usize)
    }

    /// Writes `data` at `offset`, and returns how much of it. It fails only if that is nothing.
    pub fn write(&self, offset: u64, data: &[u8]) -> Result<usize> {
        let written = self.write_by(Self::copy_in, offset, data);
        self.mount.limit_dirty_pages();
        written
    }

    /// Like [`Self::write`], but a long write spares the copy to the page cache, if it can.
    pub fn write_quickly(&self, offset: u64, data: &[u8]) -> Result<usize> {
        let is_long = data.len() >= LONG_WRITE && self.block_size().within(offset) == 0;
        let follows_long = self.inode.is_streaming.replace(is_long);
        if !(is_long || follows_long) || self.mount.engine.rules().appends_data {
            return self.write(offset, data);
        }
        // Blocks get their places in the order of the file, and before another file takes those.
        self.write_back_unasked();
        let mut done = 0;
        if is_long {
            let whole = data.len() - self.block_size().within(data.len() as u64);
            done = self.write_direct(offset, &data[..whole])?;
            if done < whole || done == data.len() {
                return Ok(done);
            }
        }
        let rest = self.write(offset + done as u64, &data[done..]);
        self.write_back_unasked();
        match rest {
            Err(_) if done != 0 => Ok(done),
            rest => Ok(done + rest?),
        }
    }

    /// Like [`Self::write`], but past the page cache, if the data is whole blocks and the medium
    /// can be overwritten.
    pub fn write_direct(&self, offset: u64, data: &[u8]) -> Result<usize> {
        let is_aligned = self.block_size().within(offset | data.len() as u64) == 0;
        if !is_aligned || self.mount.engine.rules().appends_data {
            return self.write(offset, data);
        }
        self.write_by(Self::send, offset, data)
    }

    /// Writes all of `data`. After a failure, the start of it may have been written.
    pub fn write_all(&self, offset: u64, data: &[u8]) -> Result {
        let mut done = 0;
        while done < data.len() {
            done += self.write(offset + done as u64, &data[done..])?;
        }
        Ok(())
    }

    /// Takes the fault for a store to the memory page at `start`.
    fn fault(&self, start: u64, offset: u64, byte: u8) -> Outcome<bool> {
        let _starting = self.inode.invalidate.lock();
        let range = start..self.size().min(start + PAGE_SIZE);
        if !range.contains(&offset) {
            return Ok(false);
        }
        let lock = |block| self.inode.pages.lock(block);
        let mut pages: Vec<_> = self.blocks(&range).map(lock).collect();
        io::begin_write(self, range, Purpose::Fault)?;
        for page in &mut pages {
            let part = self.part(page.block, &(offset..offset + 1));
            self.dirty(page, &part)?[part.clone()].fill(byte);
        }
        Ok(true)
    }

    /// Stores a byte as through a mapping. Returns whether `offset` is inside the file.
    pub fn store(&self, offset: u64, byte: u8) -> Result<bool> {
        let (start, mut attempt) = (offset / PAGE_SIZE * PAGE_SIZE, 0);
        loop {
            match self.fault(start, offset, byte) {
                Err(Failure(error))
                    if error.kind == ErrorKind::NoSpace
                        && space::make_room_for_store(self, start..start + PAGE_SIZE, attempt)? =>
                {
                    attempt += 1
                }
                result => return Ok(result?),
            }
        }
    }

    /// Gives a place to the first of the dirty pages from `start` on, which are in `content`. Returns
    /// how many of those bytes that was, and the address if they have yet to be written there.
    fn map_run(&self, start: u64, content: &[u8]) -> Outcome<(usize, Option<u64>)> {
        let read = |offset: u64, out: &mut [u8]| {
            out.copy_from_slice(&content[(offset - start) as usize..][..out.len()]);
            Ok(())
        };
        let end = start + content.len() as u64;
        let mapping = io::map_writeback(self, start..end, &read)?;
        let address = match mapping.backing {
            Backing::Mapped(address) | Backing::Unwritten(address) => Some(address),
            Backing::Hole | Backing::Embedded => None,
            Backing::Delayed => unreachable!("writeback has placed nothing"),
        };
        Ok(((mapping.range.end.min(end) - start) as usize, address))
    }

    /// Writes the blocks that hold `range` of the file to their `address`.
    fn write_out(&self, address: u64, blocks: &[u8], range: Range<u64>) -> Outcome {
        let medium = &self.mount.volume().medium;
        (self.mount.engine).check(until_memory(|| write_to(medium, address, blocks)))?;
        io::end_write(self, range)
    }

    /// Writes back the dirty ones of `blocks`. One that fails is lost, as in the kernel.
    fn write_pages(&self, blocks: Range<u64>) -> Outcome {
        let (size, longest) = (self.block_size(), self.mount.longest_write.get());
        let (mut locked, mut runs) = (Vec::new(), Vec::<(u64, Vec<u8>)>::new());
        for mut page in self.inode.pages.lock_dirty(blocks) {
            let inside = self.part(page.block, &(0..self.size())).end;
            let Some(mut content) = page.dirty.take().filter(|_| inside != 0) else {
                continue;
            };
            content[inside..].fill(0);
            let offset = size.bytes(page.block);
            match runs.last_mut() {
                Some((start, run))
                    if *start + run.len() as u64 == offset && run.len() < longest =>
                {
                    run.extend(content)
                }
                _ => runs.push((offset, content)),
            }
            locked.push(page);
        }

        let (mut result, mut in_flight) = (Ok(()), Vec::new());
        for (start, run) in &runs {
            let (mut start, mut left) = (*start, &run[..]);
            while !left.is_empty() {
                let (length, address) = self.map_run(start, left).unwrap_or_else(|failure| {
                    result = result.and(Err(failure));
                    (left.len(), None)
                });
                let range = start..self.size().min(start + length as u64);
                in_flight.extend(address.map(|address| (address, &left[..length], range)));
                (start, left) = (start + length as u64, &left[length..]);
            }
        }
        // Nothing makes a disk finish writes in order. Packets are gathered best from their start.
        if self.mount.volume().medium.is_plain() {
            in_flight.reverse();
        }
        for (address, content, range) in in_flight {
            result = result.and(self.write_out(address, content, range));
        }
        result
    }

    /// Writes back all data, and keeps a failure for [`Self::sync`].
    pub(super) fn write_back_unasked(&self) {
        if let Err(lost) = self.write_and_wait(0..u64::MAX) {
            self.inode.lost.set(Some(lost));
        }
    }

    /// Gives the device all of the data.
    pub fn write_back(&self) -> Result {
        Ok(self.write_and_wait(0..u64::MAX)?)
    }

    /// Makes the data durable, and every change to the volume.
    pub fn sync(&self) -> Result {
        self.write_back_unasked();
        // What did arrive is worth committing, even if some of it did not.
        let committed = commit::commit(&*self.mount);
        Ok(self.inode.lost.take().map_or(committed, Err)?)
    }

    /// Makes the names in this directory durable.
    pub fn sync_directory(&self) -> Result {
        Ok(commit::commit_directory(self)?)
    }

    /// Sets the size.
    pub fn truncate(&self, size: u64) -> Result {
        self.check_changeable()?;
        let lock = self.inode.lock.lock();
        let quiet = self.quiet(&lock);
        Ok(resize::truncate(&quiet, size)?)
    }

    /// Does `mode` to `range`. The file grows to the end of that, unless it is to `keep_size`.
    pub fn fallocate(&self, mode: Fallocate, range: Range<u64>, keep_size: bool) -> Result {
        self.check_changeable()?;
        resize::check_fallocate(&self.mount.engine, mode)?;
        let lock = self.inode.lock.lock();
        self.stamp_data();
        let quiet = self.quiet(&lock);
        Ok(resize::fallocate(&quiet, mode, range, keep_size)?)
    }
}
