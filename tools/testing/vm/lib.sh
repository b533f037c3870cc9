# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Where the cached stages live. A stage's name holds a digest of its inputs, so
# a checkout with other inputs builds its own beside it and disturbs nobody.

SUITE=trixie
PYPI_PACKAGES=(ruff udfkit)
CRATES=(pjdfstest@0.2.2 fsx@0.3.2)
# What judges mastered discs. They are only unpacked, so the libraries that the root lacks are named.
PLAYER_PACKAGES=(dosfstools dvdauthor grub-efi-amd64-unsigned isolinux libbluray2 libbluray-bin
	libdvdread8t64 libfontconfig1 libfreetype6 libmjpegutils-2.1-0t64 libmpeg2encpp-2.1-0t64
	libmplex2-2.1-0t64 libudfread0 mjpegtools mtools ovmf syslinux-common)
# What makes the source package, builds it and checks the result.
BUILDER_PACKAGES=(build-essential ca-certificates cargo debhelper dh-dkms lintian python3)
# A user's system, and what boots it with Secure Boot.
DESKTOP_PACKAGES=(bash-completion dbus e2fsprogs initramfs-tools kmod systemd-sysv udev udisks2 zstd
	ovmf python3-virt-firmware shim-signed)

vm_dir=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
checkout=$(realpath "$vm_dir/../../..")
cache=$(realpath -m "${UDFRS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/udfrs}")

say() {
	echo "udfrs: $*" >&2
}

die() {
	say "$@"
	exit 1
}

digest() {
	echo "$@" | sha256sum | cut -c1-8
}

mapfile -t packages < <(grep -v '^#' "$vm_dir/packages" | grep -oE "[^ ]+" | LC_ALL=C sort)

read -ra tested_series < <("$checkout/tools/packaging/check-kernel" --tested)
# The set-up notes there which series trixie-backports had to offer.
chosen_series=$cache/linux-series
KERNEL_SERIES=${UDFRS_KERNEL:-$(cat "$chosen_series" 2>/dev/null || echo "${tested_series[0]}")}

root=$cache/root-$(digest $SUITE "${packages[@]}")
kernel=$cache/linux-$KERNEL_SERIES
extras=$cache/extras-$(digest "${PYPI_PACKAGES[@]}" "${CRATES[@]}")
players=$cache/extras-$(digest $SUITE "${PLAYER_PACKAGES[@]}")
guest_image=$cache/guest-$(digest "$root" "$extras").erofs
bare_image=$cache/guest-$(digest "$root").erofs
builder=$cache/root-$(digest $SUITE "${BUILDER_PACKAGES[@]}")
stock=$kernel/stock
arm64=$kernel/arm64
debug=$kernel/debug-$(digest "$(cat "$vm_dir/debug.config")")
desktop=$cache/desktop-$(digest $SUITE "${DESKTOP_PACKAGES[@]}").tar
# The cache may hold other things, so "make distclean" removes only these.
cache_patterns='cargo desktop-* extras-* guest-* linux-* root-*'

is_tested() {
	[[ " ${tested_series[*]} " = *" $1 "* ]]
}

# Run a command of the toolchain, with the programs for arm64 at hand.
cross() {
	local programs=$arm64/programs/usr
	"$vm_dir/toolchain" env PATH="/usr/sbin:/usr/bin:$programs/bin" \
		LD_LIBRARY_PATH="$programs/lib/x86_64-linux-gnu" \
		ARCH=arm64 CROSS_COMPILE=aarch64-linux-gnu- "$@"
}
