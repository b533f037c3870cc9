// SPDX-License-Identifier: GPL-2.0

//! The lines of a list, as people keep them.

use anyhow::{ensure, Result};
use std::{
    io::{BufRead, Read},
    iter,
};

/// The longest line. It leaves room for a path of any depth that is of use.
const LINE_MAX: u64 = 1 << 20;

/// Yields each line that is neither blank nor a comment, with its number, without its indent and
/// its end. The first error is the last item.
pub fn numbered(mut text: impl BufRead) -> impl Iterator<Item = Result<(u64, Vec<u8>)>> {
    let mut number = 0;
    let mut next = move || loop {
        let mut whole = Vec::new();
        if (&mut text).take(LINE_MAX).read_until(b'\n', &mut whole)? == 0 {
            return Ok(None);
        }
        number += 1;
        let is_wide = whole.starts_with(b"\xff\xfe") || whole.starts_with(b"\xfe\xff");
        ensure!(!is_wide, "line {number}: this is UTF-16; save it as UTF-8");
        ensure!((whole.len() as u64) < LINE_MAX, "line {number}: too long");
        let line = whole.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&whole);
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        let line = line.strip_suffix(b"\r").unwrap_or(line).trim_ascii_start();
        if !line.is_empty() && !line.starts_with(b"#") {
            return Ok(Some((number, line.to_vec())));
        }
    };
    let mut failed = false;
    iter::from_fn(move || {
        let line = if failed { None } else { next().transpose() }?;
        failed = line.is_err();
        Some(line)
    })
}
