// SPDX-License-Identifier: GPL-2.0

//! Bridges, and booting from them.

use crate::{
    common::{self, contents, ctl, noise, outcome, run},
    packaged, Studio,
};
use serde_json::{json, Value};
use std::{
    fs,
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

const BOTH: &str = "--boot-bios isolinux/isolinux.bin --boot-efi boot/efi.img";

/// An installer with ISOLINUX and GRUB. Each says `word`, which it has to read from the disc.
fn installer(word: &str) -> Studio {
    let studio = Studio::new();
    for (path, source) in [
        ("isolinux/isolinux.bin", "ISOLINUX/isolinux.bin"),
        ("isolinux/ldlinux.c32", "syslinux/modules/bios/ldlinux.c32"),
    ] {
        studio.put(path, fs::read(packaged("usr/lib").join(source)).unwrap());
    }
    studio.put(
        "isolinux/isolinux.cfg",
        "SERIAL 0\nINCLUDE /install.amd/menu-6.12.0-124.8.1.el10_1.x86_64.cfg\n",
    );
    studio.put("boot/grub/grub.cfg", "source /install.amd/grub-6.1.cfg\n");
    studio.put(".disk/info", "GRUB finds its disc by this.");
    set_word(&studio, word);
    studio.shell(&format!(
        "mkfs.fat -C tree/boot/efi.img 4000; mmd -i tree/boot/efi.img EFI EFI/BOOT
        mcopy -i tree/boot/efi.img '{}' ::EFI/BOOT/BOOTX64.EFI",
        packaged("usr/lib/grub/x86_64-efi/monolithic/gcdx64.efi").display()
    ));
    studio
}

fn set_word(studio: &Studio, word: &str) {
    studio.put(
        "install.amd/menu-6.12.0-124.8.1.el10_1.x86_64.cfg",
        format!("DEFAULT {word}\n"),
    );
    studio.put("install.amd/grub-6.1.cfg", format!("echo {word}\n"));
}

fn assert_boots(studio: &Studio, is_efi: bool, word: &str) {
    let mut command = Command::new("timeout");
    command.args("120 qemu-system-x86_64 -accel tcg -nic none -M q35 -vga none".split(' '));
    command
        .args("-display none -serial stdio -no-reboot -cdrom".split(' '))
        .arg(&studio.image);
    if is_efi {
        command.arg("-bios").arg(packaged("usr/share/ovmf/OVMF.fd"));
    }
    let mut guest = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut said, console) = (String::new(), BufReader::new(guest.stdout.take().unwrap()));
    let has_booted = console.split(b'\n').any(|line| {
        said += &String::from_utf8_lossy(&line.unwrap());
        said.contains(word)
    });
    // Unlike a kill, this reaches QEMU.
    let id = rustix::process::Pid::from_child(&guest);
    rustix::process::kill_process(id, rustix::process::Signal::TERM).unwrap();
    guest.wait().unwrap();
    assert!(has_booted, "EFI: {is_efi}: {said:?}");
}

fn bridge(studio: &Studio) -> Value {
    let info = run(&mut ctl("info --json", &studio.image)).stdout;
    serde_json::from_slice::<Value>(&info).unwrap()["bridge"].take()
}

#[test]
fn an_installer_is_unpacked_changed_and_boots_again() {
    let studio = installer("FIRST");
    studio.shell(
        "genisoimage -udf -J -o image -b isolinux/isolinux.bin -no-emul-boot -boot-load-size 4 \
            -boot-info-table -eltorito-alt-boot -e boot/efi.img -no-emul-boot \
            -hide efi.img -hide-joliet efi.img tree; mv tree original",
    );
    let found = bridge(&studio);
    assert_eq!(found["boot"][0]["path"], "/isolinux/isolinux.bin");
    assert_eq!(
        (&found["boot"][1]["platform"], &found["boot"][1]["path"]),
        (&json!("efi"), &Value::Null)
    );
    for _ in 0..2 {
        run(ctl("extract --boot-images", &studio.image).arg(&studio.tree));
    }
    studio.shell(
        "cmp tree/boot-images/efi.img original/boot/efi.img; chmod -R u+w tree
        cmp tree/boot-images/bios.img tree/isolinux/isolinux.bin",
    );
    set_word(&studio, "SECOND");
    studio.master("--boot-bios boot-images/bios.img --boot-efi boot-images/efi.img");
    assert_boots(&studio, false, "SECOND");
    assert_boots(&studio, true, "SECOND");
}

#[test]
fn each_loader_boots_as_it_comes_and_by_itself() {
    let studio = installer("BOOTED");
    studio.master("-m cd --boot-bios ./isolinux/isolinux.bin");
    assert_boots(&studio, false, "BOOTED");
    studio.master("--boot-efi /boot/efi.img");
    assert_boots(&studio, true, "BOOTED");

    studio.master(&format!("{BOTH} --checksums -l Setup"));
    run(&mut ctl("verify", &studio.image));
    let listed =
        String::from_utf8(studio.shell("xorriso -indev image -report_el_torito plain 2>&1"))
            .unwrap();
    let found = bridge(&studio);
    assert_eq!(
        (&found["label"], &found["joliet"]),
        (&json!("Setup"), &json!(true))
    );
    for (image, platform) in found["boot"]
        .as_array()
        .unwrap()
        .iter()
        .zip(["BIOS", "UEFI"])
    {
        let block = format!(" {}", image["block"]);
        let is_listed = |line: &str| line.contains(platform) && line.ends_with(&block);
        assert!(listed.lines().any(is_listed), "{listed}");
    }
    assert!(listed.contains("boot-info-table"), "{listed}");
    run(ctl("label", &studio.image).arg("Other"));
    studio.shell("isoinfo -d -i image | grep -x 'Volume id: Other'");
    let joliet = &fs::read(&studio.image).unwrap()[18 * 2048..];
    assert!(joliet[40..].starts_with(b"\0O\0t\0h\0e\0r\0 "));
    studio.assert_reproducible(BOTH);
}

#[test]
fn what_cannot_boot_is_refused() {
    let studio = Studio::new();
    studio.put("program.efi", [&b"MZ"[..], &[0; 600_000]].concat());
    studio.refuses("--boot-efi absent", &["--boot-efi absent", "no such file"]);
    studio.refuses("--boot-efi program.efi", &["FAT"]);
    studio.refuses("--boot-bios program.efi", &["at most"]);
    studio.refuses("--boot-bios .", &["not a regular file"]);
    for options in ["-m hd", "-m cdr", "-m bdre"] {
        studio.refuses(&format!("--iso9660 {options}"), &["read-only"]);
    }
    studio.master("--iso9660");
    let (status, said) = outcome(ctl("extract --boot-images", &studio.image).arg(&studio.tree));
    assert!(status == 1 && said.contains("no boot images"), "{said}");
}

#[test]
fn a_damaged_catalog_is_named_and_takes_nothing_from_elsewhere() {
    let studio = Studio::new();
    studio.put("loader", noise(1, 4096));
    studio.master("--boot-bios loader");
    let sound = fs::read(&studio.image).unwrap();
    let catalog = 288 * 2048;
    for (offset, complaint) in [
        (catalog + 5, "catalog in block 288"),
        (catalog + 43, "past the end"),
    ] {
        let mut bytes = sound.clone();
        bytes[offset] ^= 0x7f;
        fs::write(&studio.image, bytes).unwrap();
        run(&mut ctl("info", &studio.image));
        let out = studio.home.path().join(offset.to_string());
        let (status, said) = outcome(ctl("extract --boot-images", &studio.image).arg(&out));
        assert!(status == 1 && said.contains(complaint), "{said}");
        assert!(contents(&out).keys().all(|name| !name.ends_with(".img")));
    }
}

#[test]
fn each_tree_of_a_bridge_has_every_file_that_it_can_hold() {
    let studio = Studio::new();
    common::posix_tree(&studio.tree);
    let long = "n".repeat(120);
    for name in [
        "a b", "a_b", "A_B", "x.tar.gz", "what?", "what_", "dot.", ".hidden", &long,
    ] {
        studio.put(&format!("1/2/3/4/5/6/7/8/9/{name}"), name);
    }
    for options in [
        "--iso9660",
        "--iso9660 -m bd",
        "--iso9660 --read-only -m hd -b 2048",
    ] {
        let said = studio.master(options);
        for line in [
            "link: only UDF shows it",
            "what?: Joliet calls it what__1",
            "calls it dot_",
        ] {
            assert!(said.contains(line), "{said}");
        }
        assert!(common::extracted(&studio.image) == contents(&studio.tree));
        let mut wanted = contents(&studio.tree);
        wanted.remove("link");
        for (old, new) in [
            ("what?", "what__1"),
            ("dot.", "dot_"),
            (&long, &long[..103]),
        ] {
            let data = wanted.remove(&format!("1/2/3/4/5/6/7/8/9/{old}")).unwrap();
            wanted.insert(format!("1/2/3/4/5/6/7/8/9/{new}"), data);
        }
        studio.shell(
            "rm -rf joliet plain; 7z x -tiso -ojoliet image; isovfy image | grep 'No errors'
            xorriso -read_fs nojoliet -osirrox on -indev image -extract / plain; chmod -R u+w plain",
        );
        assert!(
            contents(&studio.home.path().join("joliet")) == wanted,
            "{options}"
        );
        let plain = contents(&studio.home.path().join("plain"));
        let is_strict = |own: char| matches!(own, 'A'..='Z' | '0'..='9' | '_' | '.' | '/');
        assert!(plain.keys().all(|name| name.chars().all(is_strict)));
        let mut data = [plain, wanted].map(|tree| Vec::from_iter(tree.into_values()));
        data.iter_mut().for_each(|data| data.sort());
        assert!(data[0] == data[1], "{options}");
    }
}

#[test]
fn a_file_of_4_gib_is_left_to_udf() {
    let studio = Studio::new();
    studio.put("z", "after it");
    let program = env!("CARGO_BIN_EXE_mkfs-udfrs");
    let said = studio.shell(&format!(
        "truncate -s 4G tree/install.wim; echo end >>tree/install.wim
        '{program}' --iso9660 --from tree - 2>said | dd bs=1M iflag=fullblock conv=sparse of=image
        cat said; 7z x -tiso -oiso image; 7z l -tudf image | grep ' 4294967300 .*install.wim'"
    ));
    assert!(String::from_utf8(said)
        .unwrap()
        .contains("install.wim: only UDF shows it, as it has 4 GiB"));
    assert_eq!(
        contents(&studio.home.path().join("iso")),
        [("z".into(), b"after it".into())].into()
    );
    run(&mut common::fsck("-n --strict", &studio.image));
}
