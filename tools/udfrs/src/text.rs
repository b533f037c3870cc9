// SPDX-License-Identifier: GPL-2.0

//! Text from a disc, made safe to print.

use std::{fmt::Write, os::unix::ffi::OsStrExt, path::Path};
use udfrs_core::format::{
    ident::EntityId,
    name::{Name, Utf8, NAME_MAX},
};

/// Tells whether `character` moves the cursor, is invisible or changes the direction of text.
fn misleads(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}'
        )
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

/// Shows `bytes` with a backslash doubled, and each byte of anything unprintable as `\xNN`.
pub fn escape(bytes: &[u8]) -> String {
    fn hex(text: &mut String, bytes: &[u8]) {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => text.push_str("\\\\"),
                c if misleads(c) => hex(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes()),
                c => text.push(c),
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

/// Like [`escape`], for a path of the host.
pub fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// The text of a dstring field, not yet escaped.
pub fn dstring(field: &[u8]) -> String {
    let name = Name::decode_dstring(field, &Utf8, NAME_MAX).unwrap_or(Name::EMPTY);
    String::from_utf8_lossy(&name).into_owned()
}

/// The name in an entity identifier, not yet escaped.
pub fn entity(entity: &EntityId) -> String {
    let name = entity.identifier.split(|&byte| byte == 0).next();
    String::from_utf8_lossy(name.unwrap_or(&[])).into_owned()
}

/// A revision as people write it.
pub fn revision(revision: u16) -> String {
    format!("{:x}.{:02x}", revision >> 8, revision & 0xff)
}

/// The text of `value`, or `absent` if there is none.
pub fn or_absent(value: Option<impl ToString>, absent: &str) -> String {
    value.map_or_else(|| absent.into(), |value| value.to_string())
}

#[cfg(test)]
mod tests {
    #[test]
    fn nothing_that_a_terminal_obeys_gets_through() {
        let shown = super::escape("é\u{1b}[2J\n\\\u{9b}\u{202e}".as_bytes());
        assert_eq!(shown, r"é\x1b[2J\x0a\\\xc2\x9b\xe2\x80\xae");
        assert_eq!(super::escape(b"a\xffb"), r"a\xffb");
    }
}
