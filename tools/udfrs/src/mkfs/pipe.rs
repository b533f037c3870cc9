// SPDX-License-Identifier: GPL-2.0

//! Writing the image of a new volume from its first byte to its last, as to a burning program.
//!
//! All but the files' data is first written to a sparse temporary file. That also opens each file,
//! so that one which cannot be read stops nothing halfway.

use super::{
    boot::BootArea,
    files::Part,
    output::{temporary, Output, Sink, REQUEST},
    Plan,
};
use crate::store::{Drive, Source};
use anyhow::{Context, Result};
use std::{
    cell::{Cell, RefCell},
    io::{self, Write},
};

impl Plan {
    /// Writes an image of `length` bytes to `pipe`. `progress` is as for [`Plan::write`].
    pub fn send(
        &self,
        pipe: &mut dyn Write,
        (length, area): (u64, BootArea),
        progress: &dyn Fn(u64, u64),
    ) -> Result<()> {
        let rest = temporary(|file| {
            let mut rest = Drive::new(file)?;
            rest.resize(length)?;
            self.write_part(&rest, area, Part::Structures, &|_, _| ())?;
            Ok(rest)
        })?;
        let (size, sent, pipe) = (self.layout.size, Cell::new(0), RefCell::new(pipe));
        let send = |bytes: &[u8]| {
            sent.set(sent.get() + bytes.len() as u64);
            progress(size.blocks(sent.get()), size.blocks(length));
            pipe.borrow_mut().write_all(bytes)
        };
        let catch_up = |end: u64| -> io::Result<()> {
            for start in (sent.get()..end).step_by(REQUEST) {
                let mut bytes = vec![0; REQUEST.min((end - start) as usize)];
                rest.read_at(start, &mut bytes)?;
                send(&bytes)?;
            }
            Ok(())
        };
        let sink = Sink::new(|offset, bytes: &[u8]| catch_up(offset).and_then(|()| send(bytes)));
        let mut out = Output::in_order(&sink, size);
        self.write_files(&mut out, Part::Data, &|_| ())?;
        out.flush()?;
        let end = catch_up(length).and_then(|()| pipe.borrow_mut().flush());
        end.context("cannot write")
    }
}
