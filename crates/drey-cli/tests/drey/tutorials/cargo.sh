#!/usr/bin/env bash
# Stands in for `cargo` while a tutorial runs, and passes everything on to the real one.
#
# `run` and `test` would compile Drey and every dependency again. So they build the project as a member of
# $WORKSPACE, the linked copy of this workspace. Cargo's own messages are shown only for an error or a warning.
set -euo pipefail

[[ $1 == run || $1 == test ]] || exec "$REAL_CARGO" "$@"

name="$(basename "$PWD")"
member="$WORKSPACE/$name"
if [[ ! -d $member ]]; then
    mkdir "$member"
    ln -s "$PWD"/* "$member"
    rm -f "$member"/Cargo.{toml,lock}
    sed -i "s/^members = \[/&\"$name\", /" "$WORKSPACE/Cargo.toml"
    touch "$member/empty.rs"
fi
sed -e '/^\[profile/,$d' -e 's|path = ".*crates/drey"|path = "../crates/drey"|' Cargo.toml >"$member/Cargo.toml"
# Cargo resolves the features as it did for the running test only if it builds a test too.
printf '[[test]]\nname = "empty"\npath = "empty.rs"\n' >>"$member/Cargo.toml"

in_workspace() {
    local status=0 messages="$member/messages"
    (cd "$WORKSPACE" && "$REAL_CARGO" "$1" --workspace --features drey/chrono "${@:2}") 2>"$messages" || status=$?
    if ((status != 0)) || grep -q -- "--> $name/" "$messages"; then
        cat "$messages" >&2
        exit 1
    fi
}

if [[ $1 == test ]]; then
    in_workspace "$@"
else
    in_workspace build --bin "$name" --test empty
    shift
    [[ ${1:-} != -- ]] || shift
    exec "$CARGO_TARGET_DIR/debug/$name" "$@"
fi
