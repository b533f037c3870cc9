# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=sh

# unload MODULE...: so that the next mount loads what is installed now.
unload() {
	# The kernel under a chroot is another system's.
	if ischroot || [ -n "${DPKG_ROOT:-}" ]; then
		return
	fi
	for module; do
		if [ -e "/sys/module/$module/refcnt" ] && ! rmmod "$module" 2>/dev/null; then
			echo "The module $module is in use. It stays until you unmount its volumes" \
				"and run 'rmmod $module', or reboot."
		fi
	done
}
