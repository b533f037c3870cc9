// SPDX-License-Identifier: GPL-2.0

//! Names: OSTA compressed Unicode on the disc, and bytes on the host (UDF 2.1.1, 4.2.2.1).

use super::error::{Error, ErrorKind, Result};
use crate::host::crc16;
use core::ops::Deref;

/// The most bytes in a name, on the disc and on the host.
pub const NAME_MAX: usize = 255;
/// The most bytes that a character takes on the host.
pub const CHARACTER_MAX: usize = 6;

/// The most bytes in a name that had to be altered. It is `udf`'s limit, so both show the same.
const ALTERED_MAX: usize = 254;
/// The most characters after the dot of an extension.
const EXTENSION_MAX: usize = 4;

/// The compression ID of a name with one byte for each character.
pub const NARROW: u8 = 8;
/// That of a name with two bytes for each.
pub const WIDE: u8 = 16;
const DELETED_NARROW: u8 = 254;
const DELETED_WIDE: u8 = 255;

const TOO_LONG: Error = Error::new(ErrorKind::NameTooLong, "name too long for UDF");
const UNFIT: Error = Error::new(ErrorKind::Invalid, "name has a character that UDF lacks");

/// The encoding of names on the host.
pub trait Charset {
    /// Writes `character` to `out` and returns its length, if the set has it.
    fn encode(&self, character: char, out: &mut [u8; CHARACTER_MAX]) -> Option<usize>;

    /// Reads the character that starts `bytes`, and returns it with its length.
    fn decode(&self, bytes: &[u8]) -> Option<(char, usize)>;

    /// Tells whether the set reaches past U+FFFF, as no NLS table does.
    fn has_all_planes(&self) -> bool {
        false
    }

    /// Tells whether it is known to have each ASCII character as that one byte.
    fn extends_ascii(&self) -> bool {
        false
    }
}

/// UTF-8, the default encoding.
pub struct Utf8;

impl Charset for Utf8 {
    fn encode(&self, character: char, out: &mut [u8; CHARACTER_MAX]) -> Option<usize> {
        Some(character.encode_utf8(out).len())
    }

    fn decode(&self, bytes: &[u8]) -> Option<(char, usize)> {
        let length = (bytes.first()?.leading_ones() as usize).max(1);
        let text = core::str::from_utf8(bytes.get(..length)?).ok()?;
        Some((text.chars().next()?, length))
    }

    fn has_all_planes(&self) -> bool {
        true
    }

    fn extends_ascii(&self) -> bool {
        true
    }
}

/// Tells whether `text` has the same bytes on the host as in a narrow name.
fn is_plain(text: &[u8], charset: &dyn Charset) -> bool {
    text.iter()
        .all(|&byte| matches!(byte, 1..0x80) && byte != b'/')
        && charset.extends_ascii()
}

/// A name in either form, held without allocating.
#[derive(Clone)]
pub struct Name {
    length: u8,
    bytes: [u8; NAME_MAX],
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

impl Name {
    /// The name without any bytes.
    pub const EMPTY: Self = Self {
        length: 0,
        bytes: [0; NAME_MAX],
    };

    /// Holds `bytes` as they are.
    pub fn new(bytes: &[u8]) -> Result<Self> {
        let mut name = Self::EMPTY;
        name.push(bytes)?;
        Ok(name)
    }

    fn push(&mut self, bytes: &[u8]) -> Result {
        let end = self.len() + bytes.len();
        let room = self.bytes.get_mut(self.length.into()..end);
        room.ok_or(TOO_LONG)?.copy_from_slice(bytes);
        self.length = end as u8;
        Ok(())
    }

    /// Turns the host's `text` into the form that is recorded, or refuses it.
    pub fn encode(text: &[u8], charset: &dyn Charset) -> Result<Self> {
        if text.len() > NAME_MAX {
            return Err(TOO_LONG);
        }
        if is_plain(text, charset) {
            let mut name = Self::new(&[NARROW])?;
            return name.push(text).map(|()| name);
        }
        let characters = || {
            let mut rest = text;
            core::iter::from_fn(move || {
                let decoded = (!rest.is_empty()).then(|| charset.decode(rest))?;
                rest = decoded.and_then(|d| rest.get(d.1.max(1)..)).unwrap_or(&[]);
                Some(decoded.map(|(character, _)| character).ok_or(UNFIT))
            })
        };
        let wide = characters().flatten().any(|character| character > '\u{ff}');
        let mut name = Self::new(&[if wide { WIDE } else { NARROW }])?;
        for character in characters() {
            match character? {
                '\0' | '\u{feff}' | '\u{fffe}' => return Err(UNFIT),
                character if wide => {
                    for unit in character.encode_utf16(&mut [0; 2]) {
                        name.push(&unit.to_be_bytes())?;
                    }
                }
                character => name.push(&[character as u8])?,
            }
        }
        Ok(name)
    }

    /// Like [`Name::encode`], for the name of a file, which has to read back as it was given.
    pub fn encode_file_name(text: &[u8], charset: &dyn Charset) -> Result<Self> {
        let name = Self::encode(text, charset)?;
        let same = |shown: &[u8]| shown == text;
        let faithful = Self::as_plain(&name, charset).is_some_and(same)
            || Self::decode_file_name(&name, charset).is_some_and(|shown| same(&shown));
        faithful.then_some(name).ok_or(UNFIT)
    }

    /// A shortcut for [`Name::decode_file_name`]: the name within `recorded`, if it needs no
    /// conversion.
    pub fn as_plain<'a>(recorded: &'a [u8], charset: &dyn Charset) -> Option<&'a [u8]> {
        let text = recorded.strip_prefix(&[NARROW])?;
        (is_plain(text, charset) && !matches!(text, b"" | b"." | b"..")).then_some(text)
    }

    /// The name under which the host shows a file that is recorded as `recorded`.
    ///
    /// A name that the host cannot show as it is gets a CRC, which keeps it unique.
    pub fn decode_file_name(recorded: &[u8], charset: &dyn Charset) -> Option<Self> {
        if let Some(text) = Self::as_plain(recorded, charset) {
            return Self::new(text).ok();
        }
        let units = Units::new(recorded).filter(|units| !units.bytes.is_empty())?;
        let mut name = Self::EMPTY;
        if name.convert(units, charset, NAME_MAX, true) && !matches!(&*name, b"." | b"..") {
            return Some(name);
        }

        let (stem, extension) = units.split_extension();
        let crc = crc16(units.bytes);
        let mut suffix = Self::new(b"#").ok()?;
        for shift in [12, 8, 4, 0] {
            let digit = b"0123456789ABCDEF"[usize::from((crc >> shift) & 0xf)];
            suffix.push(&[digit]).ok()?;
        }
        suffix.convert(extension, charset, NAME_MAX, true);
        name.length = 0;
        name.convert(stem, charset, ALTERED_MAX - suffix.len(), true);
        name.push(&suffix).ok()?;
        Some(name)
    }

    /// The text of a dstring field (1/7.2.12), cut to `limit` bytes.
    pub fn decode_dstring(field: &[u8], charset: &dyn Charset, limit: usize) -> Option<Self> {
        let (&length, body) = field.split_last()?;
        let mut body = body.get(..length.into()).unwrap_or(body);
        if body.first() == Some(&WIDE) && body.len() % 2 == 0 {
            body = &body[..body.len() - 1];
        }
        let mut name = Self::EMPTY;
        if !body.is_empty() {
            name.convert(Units::new(body)?, charset, limit, false);
        }
        Some(name)
    }

    /// Fills a dstring field with as many whole characters of this recorded name as fit, and
    /// tells whether that was all of them.
    pub fn fill_dstring(&self, field: &mut [u8]) -> bool {
        field.fill(0);
        let Some((length, body)) = field.split_last_mut() else {
            return false;
        };
        let mut used = self.len().min(body.len());
        if used < self.len() && self[0] == WIDE {
            used -= (used + 1) % 2;
            if used > 2 && self[used - 2] & 0xfc == 0xd8 {
                used -= 2;
            }
        }
        if used > 1 {
            body[..used].copy_from_slice(&self[..used]);
            *length = used as u8;
        }
        used == self.len()
    }

    /// Appends as much of `units` as fits in `limit` bytes, and tells whether nothing was cut or
    /// replaced.
    fn convert(&mut self, units: Units<'_>, set: &dyn Charset, limit: usize, file: bool) -> bool {
        let shown = |character: &char| match character {
            '\0' => false,
            '/' => !file,
            '\u{10000}'.. => set.has_all_planes(),
            _ => true,
        };
        let (mut faithful, mut in_run) = (true, false);
        for character in units {
            let character = character.filter(shown);
            if core::mem::replace(&mut in_run, character.is_none()) && in_run && file {
                continue;
            }
            let mut buffer = [0; CHARACTER_MAX];
            let length = character.and_then(|character| set.encode(character, &mut buffer));
            let bytes = length.and_then(|length| buffer.get(..length));
            faithful &= bytes.is_some();
            let bytes = bytes.unwrap_or(b"_");
            if self.len() + bytes.len() > limit || self.push(bytes).is_err() {
                return false;
            }
        }
        faithful
    }
}

/// The compression ID that a name gets when it is deleted (UDF 2.3.4.2.1).
pub fn deleted_compression(id: u8) -> u8 {
    match id {
        WIDE | DELETED_WIDE => DELETED_WIDE,
        _ => DELETED_NARROW,
    }
}

/// Tells whether Windows can open a file with this recorded name.
pub fn suits_windows(recorded: &[u8]) -> bool {
    let Some(units) = Units::new(recorded) else {
        return false;
    };
    let characters = || units.flatten();
    if characters().any(|c| c < ' ' || "\"*:<>?\\|".contains(c))
        || matches!(characters().last(), Some('.' | ' '))
    {
        return false;
    }

    // Windows takes `CON.txt` and `CON .txt` for the device `CON` too.
    let mut stem = characters().take_while(|&c| c != '.');
    let start = [(); 3].map(|()| stem.next().map_or('\0', |c| c.to_ascii_uppercase()));
    let device = match start {
        ['C', 'O', 'N'] | ['P', 'R', 'N'] | ['A', 'U', 'X'] | ['N', 'U', 'L'] => true,
        ['C', 'O', 'M'] | ['L', 'P', 'T'] => {
            matches!(
                stem.next(),
                Some('1'..='9' | '\u{b9}' | '\u{b2}' | '\u{b3}')
            )
        }
        _ => false,
    };
    !(device && stem.all(|c| c == ' '))
}

/// The characters of a recorded name. A broken surrogate pair gives `None`.
#[derive(Clone, Copy)]
struct Units<'a> {
    bytes: &'a [u8],
    width: usize,
}

impl<'a> Units<'a> {
    fn new(recorded: &'a [u8]) -> Option<Self> {
        match recorded.split_first()? {
            (&NARROW, bytes) => Some(Self { bytes, width: 1 }),
            (&WIDE, bytes) if bytes.len() % 2 == 0 => Some(Self { bytes, width: 2 }),
            _ => None,
        }
    }

    fn value(unit: &[u8]) -> u32 {
        unit.iter().fold(0, |sum, &b| (sum << 8) | u32::from(b))
    }

    fn next_unit(&mut self) -> Option<u32> {
        let (unit, rest) = self.bytes.split_at_checked(self.width)?;
        self.bytes = rest;
        Some(Self::value(unit))
    }

    /// Splits the name before the dot of its extension.
    fn split_extension(self) -> (Self, Self) {
        let mut last = self.bytes.rchunks(self.width).take(EXTENSION_MAX + 1);
        let length = match last.position(|unit| Self::value(unit) == u32::from(b'.')) {
            None | Some(0) => 0,
            Some(after_dot) => (after_dot + 1) * self.width,
        };
        let (stem, bytes) = self.bytes.split_at(self.bytes.len() - length);
        let extension = Self { bytes, ..self };
        let bytes = stem;
        (Self { bytes, ..self }, extension)
    }
}

impl Iterator for Units<'_> {
    type Item = Option<char>;

    fn next(&mut self) -> Option<Option<char>> {
        let unit = self.next_unit()?;
        if !(0xd800..0xdc00).contains(&unit) {
            return Some(char::from_u32(unit));
        }
        let low = self.next_unit().filter(|u| (0xdc00..0xe000).contains(u));
        Some(low.and_then(|low| char::from_u32(0x10000 + ((unit & 0x3ff) << 10) + (low & 0x3ff))))
    }
}
