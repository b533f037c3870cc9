// SPDX-License-Identifier: GPL-2.0

//! Names in the character set that `iocharset=` chooses.

use encoding_rs::Encoding;
use udfrs_core::format::name::{Charset, Utf8, CHARACTER_MAX};

struct Table {
    encoding: &'static Encoding,
    /// Browsers take some names for sets that Windows has extended. These bytes are its additions.
    added: fn(&u8) -> bool,
}

/// Finds the set that the kernel calls `name`.
pub fn find(name: &str) -> Option<&'static (dyn Charset + Sync)> {
    let label = match name {
        "utf8" => return Some(&Utf8),
        "cp874" => "windows-874",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "macroman" => "macintosh",
        "maccyrillic" => "x-mac-cyrillic",
        other => other,
    };
    let encoding = Encoding::for_label(label.as_bytes()).filter(|it| it.is_ascii_compatible())?;
    let added: fn(&u8) -> bool = match name {
        "ascii" => |byte| !byte.is_ascii(),
        _ if name.starts_with("iso8859-") => |byte| (0x80..0xa0).contains(byte),
        _ => |_| false,
    };
    Some(Box::leak(Box::new(Table { encoding, added })))
}

impl Charset for Table {
    fn encode(&self, character: char, out: &mut [u8; CHARACTER_MAX]) -> Option<usize> {
        let mut text = [0; 4];
        let (bytes, _, is_lacking) = self.encoding.encode(character.encode_utf8(&mut text));
        // A name has to lead back to its file, which a character that only looks alike would not.
        if is_lacking || self.decode(&bytes) != Some((character, bytes.len())) {
            return None;
        }
        out.get_mut(..bytes.len())?.copy_from_slice(&bytes);
        Some(bytes.len())
    }

    fn decode(&self, bytes: &[u8]) -> Option<(char, usize)> {
        bytes.first().filter(|byte| !(self.added)(byte))?;
        (1..=bytes.len().min(CHARACTER_MAX)).find_map(|length| {
            let start = &bytes[..length];
            let text =
                (self.encoding).decode_without_bom_handling_and_without_replacement(start)?;
            Some((text.chars().next()?, length))
        })
    }

    fn extends_ascii(&self) -> bool {
        true
    }
}
