#!/usr/bin/env bash
# Installs what is missing (on Debian), lints, and runs every test.
#
#   integration/test.sh                   linters, then all tests but Traefik's
#   integration/test.sh --traefik         those too; they need traefik on the path, or micromamba to install it
#   integration/test.sh --fuzz DURATION   only each fuzz target, for that long
#   integration/test.sh --model DURATION  only the model-based test, for that long on each store
#   integration/test.sh --bench [flags]   only the benchmark; -h lists its flags
set -euo pipefail

readonly golangci=github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
readonly traefik=traefik=3.7.1
readonly releases=(391ae16 a669568) # the commits that released formats 1 and 2, which the upgrade tests start from

cd "$(dirname "${BASH_SOURCE[0]}")/.."
tools=$PWD/integration/.tools
export POSTERN_TEST_RELEASES=$tools CGO_ENABLED=0 PATH="$tools:$PATH:/usr/sbin"

step() { printf '\n== %s\n' "$*"; }

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

postgres_bin() { find /usr/lib/postgresql -name initdb -printf '%h\n' 2>/dev/null | sort -V | tail -n 1; }

# install PROGRAM... installs the Debian package of each that is missing.
install() {
	local missing=() program
	for program in "$@"; do
		case $program in
		postgresql) [ -n "$(postgres_bin)" ] || missing+=(postgresql) ;;
		python3-*) /usr/bin/python3 -c "import ${program#python3-}" 2>/dev/null || missing+=("$program") ;;
		libapache2-mod-auth-openidc) [ -e /usr/lib/apache2/modules/mod_auth_openidc.so ] || missing+=("$program") ;;
		ldap-utils | samba* | php-* | simplesamlphp) [ "$(dpkg-query -Wf '${db:Status-Status}' "$program" 2>/dev/null)" = installed ] || missing+=("$program") ;;
		*) command -v "$program" >/dev/null || missing+=("$program") ;;
		esac
	done
	if [ ${#missing[@]} -gt 0 ]; then
		step "Installing ${missing[*]}"
		as_root apt-get update -qq
		as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
	fi
}

install_directories() {
	# Left to itself, the package would start a slapd on the port that Samba needs.
	command -v slapd >/dev/null || echo 'slapd slapd/no_configuration boolean true' | as_root debconf-set-selections
	install slapd ldap-utils samba samba-ad-dc samba-ad-provision samba-dsdb-modules samba-vfs-modules
}

build() {
	step "Building the server and Caddy"
	go build -o bin/postern ./standalone/cmd/postern
	./xcaddy.sh
}

build_release() {
	local release=$1
	[ ! -x "$tools/postern-$release" ] || return 0
	step "Building the release $release"
	if ! git cat-file -e "$release^{commit}"; then
		echo "The upgrade test needs commit $release, which is not here. Use a full clone, or run: git fetch --unshallow" >&2
		exit 1
	fi
	local source=$tools/release
	rm -rf "$source"
	mkdir -p "$source"
	git archive "$release" | tar -x -C "$source"
	go -C "$source" build -buildvcs=false -o "$tools/postern-$release" ./standalone/cmd/postern
	rm -rf "$source"
}

# Debian has no Traefik.
install_traefik() {
	! traefik version >/dev/null 2>&1 || return 0
	if ! command -v micromamba >/dev/null; then
		echo "These tests need Traefik 3.6.9 or later. Put it on the path, or install micromamba, which fetches it." >&2
		exit 1
	fi
	step "Installing Traefik"
	micromamba create -q -y -p "$tools/conda" -c conda-forge "$traefik"
	ln -sf conda/bin/traefik "$tools/traefik"
}

lint() {
	step Linting
	[ -x "$tools/golangci-lint" ] || GOBIN=$tools go install "$golangci"
	local module
	for module in "$@"; do
		(cd "$module" && go vet ./... && golangci-lint run)
	done
	shellcheck .ci/run xcaddy.sh integration/test.sh packaging/build.sh packaging/debian/{postinst,prerm,postrm}
	integration/node/node_modules/.bin/biome ci
	integration/node/node_modules/.bin/tsc
}

as_postgres() {
	if [ "$(id -u)" = 0 ]; then (cd / && runuser -u postgres -- "$@"); else "$@"; fi
}

# start_postgres runs a cluster of its own until this script ends.
start_postgres() {
	cluster=$(mktemp -d)
	[ "$(id -u)" != 0 ] || chown postgres "$cluster"
	local port=15500
	while (: </dev/tcp/127.0.0.1/$port) 2>/dev/null; do port=$((port + 1)); done
	trap 'as_postgres "$(postgres_bin)/pg_ctl" -s -D "$cluster" -m immediate stop; rm -rf "$cluster"' EXIT
	as_postgres "$(postgres_bin)/initdb" --no-sync -A trust -U postern -D "$cluster" >/dev/null
	as_postgres "$(postgres_bin)/pg_ctl" -s -D "$cluster" -l "$cluster/log" -o "-h 127.0.0.1 -p $port -k '' -F -N 400 -c full_page_writes=off -c wal_level=minimal -c max_wal_senders=0" start
	export POSTERN_TEST_POSTGRES=postgres://postern@127.0.0.1:$port/postgres
}

run_tests() {
	install nginx caddy haproxy chromium postgresql pgbouncer shellcheck gcc git curl npm python3-aiosmtpd apache2 libapache2-mod-auth-openidc
	install_directories
	install simplesamlphp php-cli php-xml php-mbstring buildah
	(cd integration/node && npm ci --no-audit --no-fund --loglevel=error)
	build
	local release
	for release in "${releases[@]}"; do
		build_release "$release"
	done
	go -C integration build -o "$tools/" ./exampleapp
	[ $# = 0 ] || install_traefik
	lint . integration

	start_postgres
	step "The engine, with the race detector"
	# Watching SQLite's and argon2's own memory would take twice as long as all else. Add no package
	# that uses generics: the linker would share its unwatched copies, and races be reported falsely.
	local unwatched=(-gcflags={modernc.org/sqlite/lib,golang.org/x/crypto/argon2}'=-race=false -d=checkptr=0')
	POSTERN_TEST_LDAP=slapd CGO_ENABLED=1 go test -count=1 -race "${unwatched[@]}" -timeout 30m ./forwardauth/...
	step "The engine on PostgreSQL"
	POSTERN_TEST_STORE=postgres go test -count=1 -p 2 -timeout 30m ./forwardauth/... # two packages at a time stay within its connections
	step "Active Directory, as Samba has it"
	go test -c -o "$tools/ldap.test" ./forwardauth/internal/accounts/connector/ldap
	as_root env PATH="$PATH" POSTERN_TEST_LDAP=samba "$tools/ldap.test" -test.run Samba -test.timeout 10m
	step "The wrappers"
	go test -count=1 . ./standalone/... ./caddyplugin/... ./internal/...
	step "Real proxies, Chromium and faults"
	go -C integration test -count=1 -timeout 30m . "$@"
}

fuzz() {
	local file target
	while IFS=: read -r file target; do
		step "$target"
		go test "./$(dirname "$file")" -run '^$' -fuzz "^$target\$" -fuzztime "$1" -fuzzminimizetime 20x | tail -n 20
	done < <(grep -rPo --include='*_test.go' '(?<=^func )Fuzz\w+' forwardauth standalone)
}

model() {
	install postgresql
	start_postgres
	local store
	for store in sqlite postgres; do
		step "The model, on $store"
		POSTERN_TEST_STORE=$store go test ./forwardauth -count=1 -timeout 0 -v -run '^TestModel$' -model "$1"
	done
}

case "${1:-}" in
"") run_tests ;;
--traefik) run_tests -traefik ;;
--fuzz) fuzz "${2:?give a duration, such as 2m}" ;;
--model) model "${2:?give a duration, such as 10m}" ;;
--bench)
	install nginx wrk postgresql
	build
	[[ $* == *-only* && $* != *traefik* ]] || install_traefik
	go test ./forwardauth -run '^$' -bench Check
	go -C integration build -o "$tools/" ./bench
	"$tools/bench" "${@:2}"
	;;
*)
	sed -n '2,8s/^# \{0,1\}//p' integration/test.sh >&2
	exit 2
	;;
esac
