// SPDX-License-Identifier: GPL-2.0

//! What a tree of files should be.

use std::{collections::BTreeMap, rc::Rc};
use udfrs_core::inode::Kind;

/// Files go by their unique ID. The root's is 0.
pub type Id = u64;

pub type Xattrs = BTreeMap<String, Rc<Vec<u8>>>;

#[derive(Clone, Debug, PartialEq)]
pub struct File {
    pub kind: Kind,
    /// The data, or the target of a symbolic link.
    pub data: Rc<Vec<u8>>,
    pub names: BTreeMap<String, Id>,
    pub xattrs: Xattrs,
}

impl File {
    pub fn new(kind: Kind, data: &[u8]) -> Self {
        Self {
            kind,
            data: Rc::new(data.to_vec()),
            names: BTreeMap::new(),
            xattrs: Xattrs::new(),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tree {
    pub files: BTreeMap<Id, File>,
}

/// The byte that the file `id` has at every even offset, unless it has a zero.
pub fn mark(id: Id) -> u8 {
    (id % 253) as u8 + 1
}

impl Tree {
    /// Every path, parents first, the root's included.
    pub fn paths(&self) -> Vec<(Vec<String>, Id)> {
        let mut paths = vec![(Vec::new(), 0)];
        let mut next = 0;
        while let Some((path, id)) = paths.get(next).cloned() {
            for (name, &child) in self.files.get(&id).iter().flat_map(|file| &file.names) {
                paths.push(([&path[..], std::slice::from_ref(name)].concat(), child));
            }
            next += 1;
        }
        paths
    }

    pub fn child(&self, directory: Id, name: &str) -> Option<Id> {
        self.files.get(&directory)?.names.get(name).copied()
    }

    pub fn at(&self, path: &[String]) -> Option<Id> {
        path.iter().try_fold(0, |id, name| self.child(id, name))
    }

    pub fn names(&mut self, directory: Id) -> &mut BTreeMap<String, Id> {
        &mut self.files.get_mut(&directory).unwrap().names
    }

    pub fn xattrs(&mut self, file: Id) -> &mut Xattrs {
        &mut self.files.get_mut(&file).unwrap().xattrs
    }

    pub fn data(&mut self, file: Id) -> &mut Vec<u8> {
        Rc::make_mut(&mut self.files.get_mut(&file).unwrap().data)
    }

    pub fn is_directory(&self, id: Id) -> bool {
        self.files[&id].kind == Kind::Directory
    }

    /// The tree without the files that have no name.
    pub fn named(&self) -> Self {
        let files = self
            .paths()
            .into_iter()
            .map(|(_, id)| (id, self.files[&id].clone()));
        Self {
            files: files.collect(),
        }
    }

    /// The first difference, in words.
    pub fn differs(&self, expected: &Self) -> Option<String> {
        let mut ids = self.files.keys().chain(expected.files.keys());
        let id = ids.find(|id| self.files.get(id) != expected.files.get(id))?;
        let brief = |file: &File| {
            format!(
                "{:?}, {} bytes, {:?}, xattrs {:?}",
                file.kind,
                file.data.len(),
                file.names,
                file.xattrs.keys()
            )
        };
        let [found, wanted] = [self, expected].map(|tree| tree.files.get(id).map(brief));
        Some(format!("file {id} is {found:?}, and should be {wanted:?}"))
    }
}
