// SPDX-License-Identifier: GPL-2.0

//! The map in which GNU ddrescue notes what it has read.

use crate::{
    lines,
    runs::{Run, Runs},
    text::escape_path,
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use std::{
    fs::File,
    io::{self, BufRead, BufReader, Write},
    path::Path,
};

/// ddrescue maps up to 2^63 when it does not know the size. No volume comes near that.
const SIZE_MAX: u64 = 1 << 48;

/// What a map says of an image.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Map {
    /// The bytes that were read. All others were not, also those that the map does not reach.
    pub read: Runs,
    /// The size of the original, as far as the map tells it.
    pub size: u64,
}

/// Parses a number as C writes it.
fn number(word: &str) -> Option<u64> {
    let (digits, radix) = match word.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&word[2..], 16),
        [b'0', _, ..] => (word, 8),
        _ => (word, 10),
    };
    u64::from_str_radix(digits, radix).ok()
}

fn is_status(word: &str) -> bool {
    matches!(word, "?" | "*" | "/" | "-" | "+")
}

/// Parses the line of a block: its bytes, and whether they were read.
fn block(words: &[&str]) -> Option<(Run, bool)> {
    let &[start, length, status] = words else {
        return None;
    };
    let start = number(start).filter(|_| is_status(status))?;
    // Old versions give this length to the rest of an input of unknown size.
    let length = if length == "-1" { 0 } else { number(length)? };
    Some((start..start.checked_add(length)?, status == "+"))
}

/// Tells whether this is the line that says where ddrescue stopped. The pass is optional.
fn is_progress(words: &[&str]) -> bool {
    matches!(*words, [position, status] | [position, status, _]
        if number(position).is_some() && (is_status(status) || matches!(status, "F" | "G")))
}

impl Map {
    /// Reads the map at `path`.
    pub fn load(path: &Path) -> Result<Self> {
        let load = || Self::parse(BufReader::new(File::open(path)?));
        load().with_context(|| format!("the map {}", escape_path(path)))
    }

    /// Reads a map. Its blocks may leave gaps, and come in any order.
    pub fn parse(text: impl BufRead) -> Result<Self> {
        let (mut map, mut seen) = (Self::default(), Runs::default());
        for (index, line) in lines::numbered(text).enumerate() {
            let (number, line) = line?;
            let line = String::from_utf8_lossy(&line);
            let words = line.split_whitespace();
            let words: Vec<_> = words.take_while(|word| !word.starts_with('#')).collect();
            if index == 0 && is_progress(&words) {
                continue;
            }
            let (bytes, is_read) = block(&words).ok_or_else(|| {
                anyhow!("line {number}: not a position, a size and one of ? * / - +")
            })?;
            if seen.touches(&bytes) {
                bail!("line {number}: the block overlaps an earlier one");
            }
            seen.insert(bytes.clone());
            if bytes.end <= SIZE_MAX {
                map.size = map.size.max(bytes.end);
            }
            if is_read {
                map.read.insert(bytes);
            }
        }
        ensure!(!seen.is_empty(), "it lists no blocks");
        Ok(map)
    }
}

const HEADING: &str = "# Mapfile for GNU ddrescue. Created by udfrsctl";

/// Tells whether the file at `path` is from [`write`].
pub fn is_domain(path: &Path) -> bool {
    let mut start = [0; HEADING.len()];
    let read = File::open(path).and_then(|mut file| io::Read::read_exact(&mut file, &mut start));
    read.is_ok() && start == HEADING.as_bytes()
}

/// Writes a map in which just these bytes are finished. Given to `--domain-mapfile`, it has
/// ddrescue read just these.
pub fn write(out: &mut dyn Write, finished: &Runs) -> io::Result<()> {
    writeln!(out, "{HEADING}")?;
    writeln!(out, "# current_pos  current_status\n0x00000000     +")?;
    writeln!(out, "#      pos        size  status")?;
    let mut line = |bytes: Run, status: char| {
        let (start, length) = (bytes.start, bytes.end - bytes.start);
        writeln!(out, "0x{start:08X}  0x{length:08X}  {status}")
    };
    let mut next = 0;
    for bytes in finished.iter() {
        if next < bytes.start {
            line(next..bytes.start, '?')?;
        }
        next = bytes.end;
        line(bytes, '+')?;
    }
    // ddrescue takes a map without blocks for no limit at all.
    if finished.is_empty() {
        line(0..512, '?')?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Map {
        Map {
            read: [0..0x800, 0x1000..0x2000].into_iter().collect(),
            size: 0x2000,
        }
    }

    #[test]
    fn every_spelling_gives_the_same_map() {
        for text in [
            "# Mapfile\n0x800 ? 1\n# pos\n0x0 0x800 +\n0x800 0x800 -\n0x1000 0x1000 +\n",
            "\u{feff}# Logfile\r\n\r\n0 +\r\n 0\t2048  + # first\r\n2048 2048 /\r\n4096 4096 +",
            "0 04000 +\n0X1000 0x1000 +\n0x2000 -1 ?\n",
            "0 G 1\n0x1000 0x1000 +\n0 0x800 +\n0x2000 0x7FFFFFFFFFFFDFFF ?\n",
        ] {
            assert_eq!(Map::parse(text.as_bytes()).unwrap(), sample(), "{text}");
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        for (text, message) in [
            (&b"0 +\n\n0 512 +\n512 512\n"[..], "line 4: not a position"),
            (b"0 +\n0 512 x\n", "line 2: not a position"),
            (b"0 +\n1 0xffffffffffffffff +\n", "line 2: not a position"),
            (b"0 +\n0 1024 +\n512 512 -\n", "line 3: the block overlaps"),
            (b"\xff\xfe0\0", "line 1: this is UTF-16"),
            (&[0; 2 << 20], "line 1: too long"),
            (b"# nothing\n", "it lists no blocks"),
        ] {
            let error = Map::parse(text).unwrap_err().to_string();
            assert!(error.starts_with(message), "{error}");
        }
    }

    #[test]
    fn what_is_written_reads_back() {
        let mut text = Vec::new();
        write(&mut text, &sample().read).unwrap();
        assert_eq!(Map::parse(&text[..]).unwrap(), sample());
    }
}
