// SPDX-License-Identifier: GPL-2.0

//! A list of SHA-256 sums, in the form that `sha256sum` writes and checks.

use crate::lines;
use anyhow::{Context, Result};
use std::{
    collections::BTreeMap,
    io::{self, BufRead, Write},
};

pub use sha2::{Digest, Sha256};

/// The name of the list, in the root of a volume.
pub const NAME: &str = "SHA256SUMS";

/// The SHA-256 sum of a file: `Sha256::finalize(hasher).into()`.
pub type Sum = [u8; 32];

/// The sums of files, by their paths from the root, without a slash at either end.
pub type Sums = BTreeMap<Vec<u8>, Sum>;

/// The bytes of a path that are escaped, and the letters that stand for them.
const ESCAPES: [(u8, u8); 3] = [(b'\\', b'\\'), (b'\n', b'n'), (b'\r', b'r')];

/// The line for the file at `path`, with its end.
pub fn line(path: &[u8], sum: &Sum) -> Vec<u8> {
    let letter = |byte: &u8| ESCAPES.iter().find(|(raw, _)| raw == byte);
    let mut line = Vec::from_iter(path.iter().find_map(letter).map(|_| b'\\'));
    line.extend(
        sum.iter()
            .flat_map(|byte| format!("{byte:02x}").into_bytes()),
    );
    // To sha256sum, a lone dash is its standard input.
    line.extend(if path == b"-" { &b"  ./"[..] } else { b"  " });
    for byte in path {
        match letter(byte) {
            Some(&(_, letter)) => line.extend([b'\\', letter]),
            None => line.push(*byte),
        }
    }
    line.push(b'\n');
    line
}

/// Writes a whole list.
pub fn write(out: &mut dyn Write, sums: &Sums) -> io::Result<()> {
    (sums.iter()).try_for_each(|(path, sum)| out.write_all(&line(path, sum)))
}

fn unescape(text: &[u8]) -> Option<Vec<u8>> {
    let (mut bytes, mut path) = (text.iter(), Vec::new());
    while let Some(&byte) = bytes.next() {
        path.push(match byte {
            b'\\' => {
                let letter = bytes.next()?;
                ESCAPES.iter().find(|(_, known)| known == letter)?.0
            }
            _ => byte,
        });
    }
    Some(path)
}

fn parse_line(whole: &[u8]) -> Option<(Vec<u8>, Sum)> {
    let line = whole.strip_prefix(b"\\").unwrap_or(whole);
    let mut sum = Sum::default();
    let length = 2 * sum.len();
    let (digits, name) = match line.strip_prefix(b"SHA256 (") {
        // The form of BSD, and of --tag.
        Some(rest) => {
            let (name, digits) = rest.split_at(rest.len().checked_sub(length)?);
            (digits, name.strip_suffix(b") = ")?)
        }
        None => match line.split_at_checked(length)? {
            (digits, [b' ' | b'\t', b' ' | b'*', name @ ..] | [b' ' | b'\t', name @ ..]) => {
                (digits, name)
            }
            _ => return None,
        },
    };
    for (byte, pair) in sum.iter_mut().zip(digits.chunks(2)) {
        let digit = |index: usize| char::from(pair[index]).to_digit(16);
        *byte = (digit(0)? * 16 + digit(1)?) as u8;
    }
    let is_escaped = line.len() < whole.len();
    let name = if is_escaped {
        unescape(name)?
    } else {
        name.to_vec()
    };
    let parts = name.split(|&byte| byte == b'/');
    let parts: Vec<_> = parts.filter(|part| !matches!(*part, b"" | b".")).collect();
    (!parts.is_empty()).then(|| (parts.join(&b'/'), sum))
}

/// Yields each path and sum of a list, or an error that names the line. It goes on after a bad one.
pub fn entries(text: impl BufRead) -> impl Iterator<Item = Result<(Vec<u8>, Sum)>> {
    lines::numbered(text).map(|line| {
        let (number, line) = line?;
        parse_line(&line).with_context(|| format!("line {number}: not a SHA-256 sum and a name"))
    })
}

/// Reads a whole list. Of two lines for one path, the later counts.
pub fn parse(text: impl BufRead) -> Result<Sums> {
    entries(text).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt, process::Command};

    #[test]
    fn sha256sum_agrees_in_both_directions() {
        let directory = tempfile::tempdir().unwrap();
        let names = [&b" a "[..], b"#", b"*b", b"-", b"c\\n\n", b"d\r", b"\xff"];
        let sums = Sums::from(names.map(|name| (name.to_vec(), Sha256::digest(name).into())));
        for name in names {
            fs::write(directory.path().join(OsStr::from_bytes(name)), name).unwrap();
        }
        let mut list = Vec::new();
        write(&mut list, &sums).unwrap();
        assert_eq!(parse(&list[..]).unwrap(), sums);
        fs::write(directory.path().join(".list"), list).unwrap();
        let run = |arguments: &str| {
            let mut shell = Command::new("sh");
            shell.args(["-c", &format!("sha256sum {arguments}")]);
            let output = shell.current_dir(&directory).output().unwrap();
            assert!(output.status.success(), "{output:?}");
            output.stdout
        };
        run("--strict -c .list");
        for arguments in ["./*", "-b ./*", "--tag ./*"] {
            assert_eq!(parse(&run(arguments)[..]).unwrap(), sums, "{arguments}");
        }
    }

    #[test]
    fn a_list_from_windows_is_read_and_a_bad_line_is_named() {
        let digits = "AB".repeat(32);
        let text = format!("\u{feff}{digits} *a b\r\n\r\n# note\r\n{digits}0  c\r\n{digits} d");
        let found = entries(text.as_bytes()).map(|entry| entry.map_err(|e| e.to_string()));
        let expected = [
            Ok((b"a b".to_vec(), [0xab; 32])),
            Err("line 4: not a SHA-256 sum and a name".into()),
            Ok((b"d".to_vec(), [0xab; 32])),
        ];
        assert_eq!(found.collect::<Vec<_>>(), expected);
    }
}
