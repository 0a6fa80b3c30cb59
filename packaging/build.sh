#!/usr/bin/env bash
# Builds the release archives, the Debian packages and their checksums into dist/.
#
#   packaging/build.sh VERSION [OS/ARCH]...   for example: packaging/build.sh 1.0.0 linux/amd64
set -euo pipefail

if [[ ! "${1:-}" =~ ^v?[0-9][0-9A-Za-z.+~-]*$ ]]; then
	sed -n '2,4s/^# \{0,1\}//p' "${BASH_SOURCE[0]}" >&2
	exit 2
fi
version=${1#v}
shift
platforms=("$@")
[ $# -gt 0 ] || platforms=(linux/amd64 linux/arm64 darwin/amd64 darwin/arm64)

cd "$(dirname "${BASH_SOURCE[0]}")/.."
umask 022
export CGO_ENABLED=0
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
rm -rf dist
mkdir dist "$work/completions"

build() {
	go build -trimpath -ldflags "-s -w -X github.com/postern/postern/forwardauth.version=$version" -o "$1" ./standalone/cmd/postern
}

# package_deb ARCH DIRECTORY turns an unpacked archive into a Debian package.
package_deb() {
	local from=$2 root=$work/deb-$1
	install -D "$from/postern" "$root/usr/bin/postern"
	install -Dm644 packaging/postern.service "$root/lib/systemd/system/postern.service"
	install -Dm640 packaging/postern.yaml "$root/etc/postern/postern.yaml"
	install -Dm644 "$from/completions/bash" "$root/usr/share/bash-completion/completions/postern"
	install -Dm644 "$from/completions/zsh" "$root/usr/share/zsh/vendor-completions/_postern"
	install -Dm644 "$from/completions/fish" "$root/usr/share/fish/vendor_completions.d/postern.fish"
	install -Dm644 LICENSE "$root/usr/share/doc/postern/copyright"
	cp -r README.md docs recipes ./*.example "$root/usr/share/doc/postern"
	install -D -t "$root/DEBIAN" packaging/debian/{postinst,prerm,postrm}
	sed "s/@VERSION@/$version/; s/@ARCH@/$1/" packaging/debian/control >"$root/DEBIAN/control"
	echo /etc/postern/postern.yaml >"$root/DEBIAN/conffiles"
	dpkg-deb --root-owner-group --build "$root" "dist/postern_${version}_$1.deb" >/dev/null
}

build "$work/postern"
for shell in bash zsh fish; do
	"$work/postern" completion "$shell" >"$work/completions/$shell"
done

for platform in "${platforms[@]}"; do
	os=${platform%/*} arch=${platform#*/}
	name=postern_${version}_${os}_$arch
	mkdir "$work/$name"
	GOOS=$os GOARCH=$arch build "$work/$name/postern"
	cp -r LICENSE README.md SECURITY.md docs recipes ./*.example "$work/completions" "$work/$name"
	tar -C "$work" --owner=0 --group=0 -czf "dist/$name.tar.gz" "$name"
	if [ "$os" = linux ]; then
		package_deb "$arch" "$work/$name"
	fi
done

(cd dist && sha256sum postern_* >SHA256SUMS && cat SHA256SUMS)
