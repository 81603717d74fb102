# Sourced by the other scripts, to install what they lack.

fail() {
	echo "$0: $*" >&2
	exit 1
}

# need COMMAND:PACKAGES... installs the Debian packages of each missing command.
need() {
	local pair packages missing=() root=()
	for pair; do
		if ! command -v "${pair%%:*}" >/dev/null; then
			IFS=, read -ra packages <<<"${pair#*:}"
			missing+=("${packages[@]}")
		fi
	done
	((${#missing[@]})) || return 0
	((EUID == 0)) || root=(sudo)
	if ! command -v apt-get >/dev/null || ! "${root[@]}" true; then
		fail "cannot install without apt-get and root or sudo. Install these Debian packages, or their like: ${missing[*]}"
	fi
	"${root[@]}" apt-get update -qq
	"${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends "${missing[@]}"
}

need_java() { need javac:default-jdk-headless mvn:maven; }
need_cc() { need cc:gcc,libc6-dev; }
