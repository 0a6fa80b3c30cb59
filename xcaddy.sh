#!/usr/bin/env bash
# Builds bin/caddy: Caddy with Postern from this checkout. It needs only Go.
#
#   ./xcaddy.sh [build] [xcaddy flags]   for example: --with github.com/caddy-dns/cloudflare
#   ./xcaddy.sh run [xcaddy flags]       also starts Caddyfile.example
set -euo pipefail

readonly xcaddy=github.com/caddyserver/xcaddy/cmd/xcaddy@v0.4.5
readonly module=github.com/postern/postern

root=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
action=build
case "${1:-}" in
build | run)
	action=$1
	shift
	;;
-h | --help)
	sed -n '2,5s/^# \{0,1\}//p' "${BASH_SOURCE[0]}"
	exit
	;;
esac

if ! command -v go >/dev/null; then
	echo "xcaddy.sh needs Go 1.26 or later on PATH." >&2
	exit 1
fi

mkdir -p "$root/bin"
caddy_version=$(go -C "$root" list -m -f '{{.Version}}' github.com/caddyserver/caddy/v2)
# xcaddy runs here, whatever GOOS and GOARCH ask the build to be for.
GOOS='' GOARCH='' GOBIN="$root/bin" go install "$xcaddy"
echo "Building Caddy $caddy_version with Postern. The first build takes some minutes." >&2
# With a version and a path, Go never looks for the module anywhere else.
"$root/bin/xcaddy" build "$caddy_version" --output "$root/bin/caddy" --with "$module@v0.0.0=$root" "$@"

if [ "$action" = run ]; then
	cat >&2 <<-'END'

		Open http://app.localhost:8080 and sign in. Ctrl-C stops Caddy.
		The first time, create the admin at the setup link that follows.

	END
	exec "$root/bin/caddy" run --config "$root/Caddyfile.example" --adapter caddyfile
fi
