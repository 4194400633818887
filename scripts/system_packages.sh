#!/usr/bin/env bash
# Installs, with apt, the package of each program that is missing. Arguments are `program[,alternative]:package`.
set -euo pipefail

missing=()
for pair in "$@"; do
  IFS=, read -ra programs <<<"${pair%:*}"
  command -v "${programs[@]}" >/dev/null || missing+=("${pair#*:}")
done
((${#missing[@]})) || exit 0

if ! command -v apt-get >/dev/null; then
  echo "note: the tests that need these will fail until you install them: ${missing[*]}" >&2
  exit 0
fi
echo "Installing ${missing[*]}" >&2
as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo)
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
