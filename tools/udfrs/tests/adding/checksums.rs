// SPDX-License-Identifier: GPL-2.0

//! `--checksums`, judged by sha256sum.

use super::*;

/// Has sha256sum check a copy of the volume, and returns how many files it found right.
fn checked(image: &Path) -> usize {
    run(&mut fsck("-n --strict", image));
    let out = tempfile::tempdir().unwrap();
    run(ctl("extract", image).arg(out.path()));
    let mut command = Command::new("sha256sum");
    command.args(["--strict", "-c", "SHA256SUMS"]);
    let said = run(command.current_dir(&out)).stdout;
    said.iter().filter(|&&byte| byte == b'\n').count()
}

fn list(image: &Path) -> String {
    String::from_utf8(run(ctl("cat", image).arg("SHA256SUMS")).stdout).unwrap()
}

/// Expects `command` to succeed, and to say `what`.
fn says(command: &mut Command, what: &str) {
    let (status, said) = outcome(command);
    assert!(status == 0 && said.contains(what), "{command:?}: {said}");
}

#[test]
fn the_list_is_true_after_mkfs_add_and_rm() {
    for options in ["", "-r 2.50 -b 2048", "-m cdrw -r 1.50", "-m bdr"] {
        let (_directory, [tree, image, _]) = workplace();
        let add = |more: &str| {
            let mut command = ctl(&format!("add {more}"), &image);
            command.arg(tree.join("."));
            command
        };
        for (name, size) in [("empty", 0), ("d/tiny", 9), ("d/a\\b\nc", 5000), ("-", 1)] {
            put(&tree, name, &noise(1, size));
        }
        put(&tree, "gr\u{fc}n", &noise(2, 1_500_000));
        sparse(&tree.join("sparse"), 300_001, [100_000].into_iter());
        fs::hard_link(tree.join("gr\u{fc}n"), tree.join("d/second")).unwrap();
        symlink("nowhere", tree.join("link")).unwrap();
        let mut command = mkfs(options);
        run(command
            .args(["--checksums", "--from"])
            .args([&tree, &image])
            .arg("12M"));
        assert_eq!(checked(&image), 7, "{options}");
        assert_eq!(json(&mut add("--checksums"))["written"], false, "{options}");

        fs::write(tree.join("d/second"), noise(3, 7000)).unwrap();
        sparse(&tree.join("sparse"), 300_001, [200_000].into_iter());
        fs::remove_file(tree.join("empty")).unwrap();
        symlink("nowhere", tree.join("empty")).unwrap();
        put(&tree, "new", b"new");
        says(&mut add(""), "1 new files have no sum");
        assert_eq!(checked(&image), 6, "{options}");
        put(&tree, "newer", b"");
        assert_eq!(json(&mut add("--checksums"))["sums"], 2, "{options}");
        assert_eq!(checked(&image), 8, "{options}");
        run(ctl("rm -r", &image).arg("d"));
        assert_eq!(checked(&image), 5, "{options}");
        run(ctl("rm", &image).args(["--", "-", "gr\u{fc}n", "sparse", "new", "newer"]));
        assert!(!extracted(&image).contains_key("SHA256SUMS"), "{options}");
    }
}

#[test]
fn a_list_of_the_users_own_is_not_lost() {
    let (_directory, [tree, image, other]) = workplace();
    let zeros = "0".repeat(64);
    let own = format!("# mine\r\n{zeros} *a\r\nSHA256 (elsewhere) = {zeros}");
    put(&tree, "a", b"a");
    put(&tree, "SHA256SUMS", own.as_bytes());
    let (status, said) = outcome(mkfs("--checksums --from").args([&tree, &image]));
    assert!(status == 1 && said.contains("of their own") && !image.exists());
    make("", &image, "2M");
    let all = tree.join(".");
    refused(
        ctl("add --checksums", &image).arg(&all),
        &image,
        "of their own",
    );
    run(ctl("add", &image).arg(&all));
    put(&tree, "a", b"b");
    says(ctl("add", &image).arg(&all), "may be wrong for 1 files");
    assert_eq!(list(&image), own);

    // That is also how an interruption leaves a list.
    says(ctl("add", &image).arg(tree.join("a")), "/a has a wrong sum");
    let sum = "3e23e8160039594a33894f6564e1b1348bbd7a0088d42c4acb73eeaed59c009d";
    let kept = format!("# mine\r\nSHA256 (elsewhere) = {zeros}\n");
    assert_eq!(list(&image), format!("{kept}{sum}  a\n"));
    run(ctl("rm", &image).arg("elsewhere"));
    assert_eq!(list(&image), format!("# mine\r\n{sum}  a\n"));

    put(&other, "SHA256SUMS", b"a poem\n");
    says(ctl("add", &image).arg(other.join(".")), "is replaced");
    let mut command = ctl("add --checksums", &image);
    refused(command.arg(tree.join("a")), &image, "line 1");
    says(ctl("rm", &image).arg("a"), "line 1");
    assert_eq!(list(&image), "a poem\n");
}

#[test]
fn the_list_has_to_fit_too() {
    let (_directory, [tree, image, _]) = workplace();
    put(&tree, "file", b"");
    make("", &image, "1M");
    let free = json(ctl("add -n", &image).arg(&tree))["free_blocks_after"].as_u64();
    put(
        &tree,
        "file",
        &noise(1, free.unwrap() as usize * 512 - 1500),
    );
    put(&tree, &"x".repeat(250), b"");
    put(&tree, &"y".repeat(250), b"");
    // Shrink it until it just fits.
    let file = File::options().write(true).open(tree.join("file")).unwrap();
    while outcome(ctl("add -n", &image).arg(&tree)).0 != 0 {
        file.set_len(file.metadata().unwrap().len() - 512).unwrap();
    }
    let mut command = ctl("add --checksums", &image);
    refused(command.arg(&tree), &image, "does not fit");
}
