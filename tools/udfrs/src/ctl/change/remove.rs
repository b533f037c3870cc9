// SPDX-License-Identifier: GPL-2.0

//! Working out the steps that remove files from a volume.

use super::{
    perform::{find, is_directory},
    plan::{Action, Place},
    Manner, Planner, Request, Verb,
};
use anyhow::{ensure, Context, Result};
use std::{collections::BTreeSet, ffi::OsString, os::unix::ffi::OsStrExt};
use udfrs_core::{
    dir::Cursor,
    format::address::BlockAddress,
    mount::{File, Mount},
};

/// What `udfrsctl rm` is given besides the device.
#[derive(clap::Args)]
#[command(next_help_heading = None)]
#[group(skip)]
pub struct Remove {
    /// The files on the volume
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// Also remove directories, with all that is in them
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    manner: Manner,
}

/// The name and address of each file in `directory`, the last first.
fn list(mount: &Mount, directory: &File) -> Result<Vec<(Vec<u8>, BlockAddress)>> {
    directory.with_node(|volume, node| {
        let (mut names, mut cursor) = (Vec::new(), Cursor::new(0));
        while let Some(listed) = cursor.next(node, volume, mount.naming)? {
            if *listed.name != *b".." {
                names.push((listed.name.to_vec(), listed.target.address));
            }
        }
        names.reverse();
        Ok(names)
    })
}

/// Plans to remove `file` from `place`, after all that is in it.
fn remove(planner: &mut Planner<'_>, place: Place, file: &File) -> Result<()> {
    let mount = planner.mount;
    let mut listed = BTreeSet::new();
    let mut contents = |file: &File| {
        if !is_directory(file) {
            return Ok(Vec::new());
        }
        let is_new = listed.insert(file.address());
        ensure!(is_new, "the directory has another name too");
        list(mount, file)
    };
    let mut way = vec![(contents(file).with_context(|| place.to_string())?, place)];
    while let Some((names, place)) = way.last_mut() {
        if let Some((name, address)) = names.pop() {
            let place = place.join(&name);
            let mut open = || contents(&mount.open(address)?);
            way.push((open().with_context(|| place.to_string())?, place));
        } else {
            planner.step(Verb::Remove, place, Action::Remove)?;
            (planner.progress)(0);
            way.pop();
        }
    }
    Ok(())
}

impl Request for Remove {
    fn manner(&self) -> Manner {
        self.manner
    }

    fn plan(&self, planner: &mut Planner<'_>) -> Result<()> {
        let places = self.paths.iter().map(|path| Place::parse(path.as_bytes()));
        let mut places: Vec<_> = places.collect::<Result<_>>()?;
        places.sort_unstable_by(|a, b| a.names().cmp(b.names()));
        let (mut last, mut parents) = (None, BTreeSet::new());
        for place in places {
            ensure!(!place.0.is_empty(), "the root directory cannot be removed");
            let file = find(planner.mount, &place).with_context(|| place.to_string())?;
            let file = file.with_context(|| format!("{place}: no such file on the volume"))?;
            ensure!(
                self.recursive || !is_directory(&file),
                "{place}: it is a directory; -r removes it with all that is in it"
            );
            if last.as_ref().is_none_or(|last| !place.is_within(last)) {
                parents.insert(place.split().0);
                remove(planner, place.clone(), &file)?;
                last = Some(place);
            }
        }
        (parents.iter()).try_for_each(|parent| planner.plan.push(parent, Action::Touch))
    }
}
