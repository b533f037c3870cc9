// SPDX-License-Identifier: GPL-2.0

//! The names that files get in ISO 9660, and in Joliet.

use std::collections::{HashMap, HashSet};

/// The rules for the names in one of the two trees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Alphabet {
    /// Capitals, digits and the underscore, with one dot in the name of a file (ECMA-119 7.5).
    Strict,
    /// Also the signs and the length of the names of kernels, since ISOLINUX looks for those in this tree.
    Relaxed,
    Joliet,
}

/// The most characters in a name, by interchange level 2.
const LONGEST: usize = 30;
/// Joliet promises 64, and every reader takes these.
const LONGEST_RELAXED: usize = 103;
/// A longer extension is cut with the rest of a name.
const LONGEST_EXTENSION: usize = 8;

impl Alphabet {
    fn translate(self, character: char) -> char {
        match (self, character.to_ascii_uppercase()) {
            (Self::Joliet, '\0'..='\x1f' | '*' | '/' | ':' | ';' | '?' | '\\') => '_',
            (Self::Joliet, _) => character,
            (_, known @ ('A'..='Z' | '0'..='9')) => known,
            (Self::Relaxed, known @ ('.' | '-' | '+' | '~')) => known,
            _ => '_',
        }
    }

    /// What `name` becomes, with any `number` that sets it apart from another.
    fn adapt(self, name: &str, is_directory: bool, number: u32) -> String {
        // Readers drop a dot at the end.
        let name = (name.strip_suffix('.')).map_or(name.into(), |rest| format!("{rest}_"));
        let split = name.rsplit_once('.').filter(|(_, extension)| {
            !is_directory && extension.chars().count() <= LONGEST_EXTENSION
        });
        let (stem, extension) = split.unwrap_or((&name, ""));
        let mut end = if number == 0 {
            String::new()
        } else {
            format!("_{number}")
        };
        if split.is_some() {
            end.push('.');
            end.extend(extension.chars().map(|own| self.translate(own)));
        }
        let longest = if self == Self::Strict {
            LONGEST
        } else {
            LONGEST_RELAXED
        };
        let mut length = end.encode_utf16().count();
        let fits = |character: &char| {
            length += character.len_utf16();
            length <= longest
        };
        let stem = stem.chars().map(|own| self.translate(own)).take_while(fits);
        stem.collect::<String>() + &end
    }

    /// Gives each of the `names` in a directory a different one. Each comes with whether it is that
    /// of a directory. Those that need no change keep theirs.
    pub(super) fn assign(self, names: &[(String, bool)]) -> Vec<String> {
        let first = |(name, is_directory): &(String, bool)| self.adapt(name, *is_directory, 0);
        let mut new: Vec<String> = names.iter().map(first).collect();
        let is_kept = |at: &usize| new[*at] == names[*at].0;
        let (kept, changed): (Vec<_>, Vec<_>) = (0..names.len()).partition(is_kept);
        let mut taken: HashSet<String> = kept.iter().map(|&at| new[at].clone()).collect();
        let mut numbers = HashMap::new();
        for at in changed {
            let number = numbers.entry(new[at].clone()).or_insert(0);
            while !taken.insert(new[at].clone()) {
                *number += 1;
                new[at] = self.adapt(&names[at].0, names[at].1, *number);
            }
        }
        new
    }

    /// The bytes of `text`.
    fn encode(self, text: &str) -> Vec<u8> {
        match self {
            Self::Joliet => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => text.into(),
        }
    }

    /// The file identifier for a `name` that [`Self::assign`] has given.
    pub(super) fn identifier(self, name: &str, is_directory: bool) -> Vec<u8> {
        match self {
            _ if is_directory || self == Self::Joliet => self.encode(name),
            _ if name.contains('.') => format!("{name};1").into(),
            _ => format!("{name}.;1").into(),
        }
    }

    /// What the records of a directory are sorted by (ECMA-119 9.3).
    pub(super) fn rank(self, name: &str) -> (Vec<u8>, Vec<u8>) {
        let split = name.rsplit_once('.').filter(|_| self != Self::Joliet);
        let (stem, extension) = split.unwrap_or((name, ""));
        (self.encode(stem), self.encode(extension))
    }
}
