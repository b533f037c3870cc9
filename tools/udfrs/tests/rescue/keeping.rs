// SPDX-License-Identifier: GPL-2.0

//! What has been saved stays, and so do the source and the user's own files.

use crate::{
    common::{self, memory::Memory, noise, outcome},
    kit::*,
    running::{films, place},
};
use std::{
    cell::Cell,
    fs, io,
    ops::Range,
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
};
use udfrs::store::Source;

/// A disc that changes when its first anchor is read again after an error, in the second round.
struct Tiring<'a> {
    disc: Scratched<'a>,
    is_tired: Cell<bool>,
    /// What fails from then on. Without that, the user interrupts.
    worn: Option<Range<u64>>,
    stop: AtomicBool,
}

impl Source for Tiring<'_> {
    fn size(&self) -> u64 {
        self.disc.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if offset == 256 * 2048 && self.disc.reads.borrow().iter().any(|(_, is_good)| !is_good) {
            self.is_tired.set(true);
            self.stop.store(self.worn.is_none(), Ordering::Relaxed);
        }
        let end = offset + buffer.len() as u64;
        match self.worn.as_ref().filter(|_| self.is_tired.get()) {
            Some(worn) if worn.start < end && offset < worn.end => Err(io::Error::other("worn")),
            _ => self.disc.read_at(offset, buffer),
        }
    }
}

#[test]
fn the_second_round_takes_nothing_that_the_first_has_saved() {
    // The data of "small" is in its entry, which the leap over the scratch covers.
    let (large, small) = (noise(1, 9000), noise(2, 100));
    let files = Files::from([("large".into(), large.clone())]);
    let image = change(&master("-m dvdr", &files, Some(2000)), |mount| {
        let file = create(&open(mount, ""), "small", udfrs_core::inode::Kind::Regular);
        file.write_all(0, &small).unwrap();
    });
    let entry = Memory::new(image.clone()).entry("small") * 2048;
    for worn in [None, Some(entry..entry + 2048)] {
        let source = Tiring {
            disc: Scratched::new(&image, [place(&image, &large, 2048..4096)]),
            is_tired: false.into(),
            worn,
            stop: false.into(),
        };
        let rescued = Rescued::until(&source, scratch().path(), PLAIN, &source.stop).unwrap();
        assert!(source.is_tired.get());
        assert_eq!(
            rescued.files.get("small"),
            Some(&small),
            "{:#}",
            rescued.list
        );
        if source.worn.is_none() {
            assert_eq!(rescued.holding(&small), [("whole", "small")]);
        }
    }
}

#[test]
fn a_wrong_source_or_an_early_interrupt_moves_nothing() {
    let ((files, image), out) = (films(), scratch());
    let source = Scratched::new(&image, [place(&image, &files["d/1"], 2048..4096)]);
    let before = Rescued::at(&source, out.path(), PLAIN).files;
    assert!(before.contains_key("d/1.partial"));
    for (other, stop, outcome) in [
        (noise(1, 1 << 20), false, "no UDF volume"),
        (master("-m dvd", &sample(), None), false, "another volume"),
        (image.clone(), true, "interrupted"),
    ] {
        let said = match Rescued::until(&&other[..], out.path(), PLAIN, &stop.into()) {
            Ok(rescued) => rescued.list["notes"].to_string(),
            Err(error) => format!("{error:#}"),
        };
        assert!(said.contains(outcome), "{said}");
        assert!(saved_in(out.path()) == before, "{outcome}");
    }
    Rescued::at(&&image[..], out.path(), PLAIN).has_just(&files, "the right one");
}

#[test]
fn what_the_user_has_changed_is_neither_trusted_nor_overwritten() {
    let ((mut files, image), out) = (films(), scratch());
    let source = Scratched::new(&image, [place(&image, &files["d/1"], 2048..4096)]);
    Rescued::at(&source, out.path(), PLAIN);
    files.insert("d/0~1".into(), files["d/0"].clone());
    for name in ["d/0", "d/1.partial"] {
        files.insert(name.into(), noise(9, 1 << 20));
        fs::write(out.path().join(name), &files[name]).unwrap();
        let file = fs::File::open(out.path().join(name)).unwrap();
        // The clock may not have ticked since the volume was made.
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    let rescued = Rescued::at(&&image[..], out.path(), PLAIN);
    rescued.has_just(&files, "second run");
    assert_eq!(rescued.item("d/0")["saved_as"], "d/0~1");
}

#[test]
fn a_directory_on_the_source_is_refused() {
    let directory = scratch();
    let script = "truncate -s 5M disk; mke2fs -qF -E offset=1048576 disk 4M; mkdir mnt
                  mount -o loop,offset=1048576 disk mnt; echo is mounted
                  $0 rescue disk mnt/out || ls mnt";
    let (_, said) = outcome(
        Command::new("unshare")
            .args([
                "--mount",
                "sh",
                "-ec",
                script,
                env!("CARGO_BIN_EXE_udfrsctl"),
            ])
            .current_dir(&directory),
    );
    if !said.contains("is mounted") {
        return common::skip("no image can be mounted");
    }
    assert!(said.contains("mnt/out lies on it"), "{said}");
    assert!(!said.lines().any(|line| line == "out"), "{said}");
}
