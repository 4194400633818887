#!/usr/bin/env bash
# checkers.sh FOLDER PROGRAM...: puts each of actionlint, docker-compose and promtool that is named into FOLDER/bin.
# One that cannot be had is no error, since the checks that need it show as skipped.
set -euo pipefail
folder=$1
shift
mkdir -p "$folder/bin"

from_conda_forge() {
  command -v micromamba >/dev/null &&
    micromamba create --quiet --yes --prefix "$folder/$1" --override-channels --channel conda-forge "$1" &&
    ln -sf "../$1/bin/$1" "$folder/bin/$1"
}

# The package is only unpacked, since installing it would start a Prometheus server.
promtool_from_debian() (
  command -v apt-get >/dev/null && scratch=$(mktemp -d) || exit
  trap 'rm -rf "$scratch"' EXIT
  cd "$scratch" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download prometheus &&
    dpkg-deb --fsys-tarfile ./*.deb | tar --extract ./usr/bin/promtool && mv usr/bin/promtool "$folder/bin"
)

for program in "$@"; do
  PATH=$PATH:$folder/bin command -v "$program" >/dev/null && continue
  case $program in
    promtool) promtool_from_debian ;;
    *) from_conda_forge "$program" ;;
  esac || echo "note: $program could not be installed, so the checks that need it are skipped" >&2
done
