// SPDX-License-Identifier: GPL-2.0

//! The path components that make up a symbolic link (4/14.16).

use super::{
    error::{Error, Result},
    name::{Charset, Name, Utf8},
    slice, view, IntoBytes, U16,
};
use crate::host::Vec;

on_disc! {
    /// The start of a path component. Its name follows.
    PathComponent[4] {
        kind: u8,
        name_length: u8,
        version: U16,
    }
}

const SYSTEM_ROOT: u8 = 1;
const VOLUME_ROOT: u8 = 2;
const PARENT: u8 = 3;
const CURRENT: u8 = 4;
const NAMED: u8 = 5;

/// The target in `data`, if it is plain text, as the image maker of macOS records it.
///
/// Components cannot be mistaken for that: each starts with a low number, and holds zeros.
pub fn as_text(data: &[u8]) -> Option<&[u8]> {
    let text = &data[..=data.iter().rposition(|&byte| byte != 0)?];
    (text[0] > NAMED && !text.contains(&0)).then_some(text)
}

/// Converts each name in a UTF-8 path as a directory listing does, so that the link finds its file.
#[inline(never)]
fn convert(text: &[u8], charset: &dyn Charset) -> Result<Vec<u8>> {
    let mut path = Vec::new();
    for part in text.split(|&byte| byte == b'/') {
        let recorded = Name::encode_file_name(part, &Utf8).ok();
        let recorded = recorded.filter(|_| !part.is_ascii());
        let shown = recorded.and_then(|name| Name::decode_file_name(&name, charset));
        path.extend_from_slice(shown.as_deref().unwrap_or(part))?;
        path.push(b'/')?;
    }
    path.pop();
    Ok(path)
}

/// Turns the data of a symbolic link into its target.
pub fn decode(mut data: &[u8], charset: &dyn Charset) -> Result<Vec<u8>> {
    if let Some(text) = as_text(data) {
        return convert(text, charset);
    }
    let mut path = Vec::new();
    while !data.is_empty() {
        let component: &PathComponent = view(data, 0)?;
        let length = match component.kind {
            SYSTEM_ROOT | NAMED => component.name_length.into(),
            _ => 0,
        };
        let name = slice(data, size_of::<PathComponent>(), length)?;
        data = &data[size_of::<PathComponent>() + length..];
        match component.kind {
            SYSTEM_ROOT | VOLUME_ROOT if name.is_empty() => path.truncate(0),
            PARENT => path.extend_from_slice(b"..")?,
            CURRENT => path.push(b'.')?,
            NAMED => path.extend_from_slice(
                &Name::decode_file_name(name, charset)
                    .ok_or(Error::corrupt("undecodable name in a symbolic link"))?,
            )?,
            // A named root means something only to whoever wrote it.
            _ => continue,
        }
        path.push(b'/')?;
    }
    if path.len() > 1 {
        path.pop();
    }
    Ok(path)
}

/// Turns `target` into the data of a symbolic link.
///
/// The format has no way to say a repeated or trailing slash, so those are dropped.
pub fn encode(target: &[u8], charset: &dyn Charset) -> Result<Vec<u8>> {
    let mut data = Vec::new();
    let mut add = |kind: u8, name: &[u8]| {
        let component = PathComponent {
            kind,
            name_length: name.len() as u8,
            version: U16::ZERO,
        };
        data.extend_from_slice(component.as_bytes())?;
        data.extend_from_slice(name)
    };
    if target.starts_with(b"/") {
        add(SYSTEM_ROOT, &[])?;
    }
    for part in target.split(|&byte| byte == b'/') {
        match part {
            b"" => (),
            b"." => add(CURRENT, &[])?,
            b".." => add(PARENT, &[])?,
            name => add(NAMED, &Name::encode_file_name(name, charset)?)?,
        }
    }
    Ok(data)
}
