#!/usr/bin/env bash
# Installs the programs that the trials take from conda-forge, each into a folder of its own under programs/.
set -euo pipefail
cd "$(dirname "$0")"

if ! command -v micromamba >/dev/null; then
  echo 'The trials need micromamba on the PATH. Install it from https://mamba.readthedocs.io, and run this again.' >&2
  exit 1
fi

install() {
  local folder=$PWD/programs/$1
  shift
  [ "$(cat "$folder/installed" 2>/dev/null)" = "$*" ] && return
  rm -rf "$folder"
  micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge "$@" >/dev/null
  echo "$*" >"$folder/installed"
}

# The first is the oldest release line that the package supports.
install node20 nodejs=20.19
install node22 nodejs=22
install node24 nodejs=24
install node26 nodejs=26
install valkey valkey-server=9
# Node 24 crashes under Wine 8.
install node-windows --platform win-64 nodejs=22
