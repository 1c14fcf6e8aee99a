#!/usr/bin/env bash
# A copy of the book made by the `switchlib init` of a release builds with today's library.
# This takes minutes, so .ci/run calls it and `make test` does not.
# The arguments are a Python and the commit of the release.
set -euo pipefail
release=$2
python="$(cd "$(dirname "$1")" && pwd)/$(basename "$1")"
checkout="$(cd "$(dirname "$0")/../.." && pwd)"

if ! git -C "$checkout" cat-file -e "$release^{commit}" 2>/dev/null; then
  echo "This check needs commit $release. Fetch the history with: git fetch --unshallow" >&2
  exit 1
fi
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/release"
git -C "$checkout" archive "$release" | tar -x -C "$scratch/release"

cd "$scratch"
PYTHONPATH="$scratch/release" "$python" -m switchlib init copy
diff --recursive --brief release/book copy/book
cd copy
PYTHONPATH="$checkout" "$python" -m switchlib build
test -s _build/html/_images/fig07_dimer.png
grep --quiet "Confirmed" _build/html/book/gallery.html
diff --recursive --brief ../release/book book
