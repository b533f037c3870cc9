# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Steps that build on each other, reported as KTAP.

# steps FUNCTION...: run them until one fails, and show the output only of that one.
steps() {
	local step number=0 output status
	output=$(mktemp)
	printf 'KTAP version 1\n1..%d\n' $#
	for step; do
		number=$((number + 1))
		# Testing it with "||" would turn off -e inside it.
		set +e
		(
			set -ex
			"$step"
		) >"$output" 2>&1 </dev/null
		status=$?
		set -e
		if [ $status != 0 ]; then
			tail -n 60 "$output" | sed 's/^/# /'
			echo "not ok $number $step"
			break
		fi
		grep -E '^(not )?ok [0-9]|^# Totals' "$output" | sed 's/^/# /' || true
		echo "ok $number $step"
	done
	rm "$output"
	return "$status"
}

# "!" does not stop a script that has -e.
fails() {
	! "$@"
}
