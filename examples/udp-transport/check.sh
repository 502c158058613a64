#!/bin/bash
# Builds this example outside the checkout, runs its suite, and has it carry a Raft cluster.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
nodes=()
finish() {
    ((${#nodes[@]} == 0)) || kill "${nodes[@]}" 2>/dev/null || true
    wait
    rm -rf "$scratch"
}
trap finish EXIT

fail() {
    echo "udp-transport: $1" >&2
    tail -n 20 "$scratch"/*.log >&2 || true
    exit 1
}

eventually() {
    for _ in $(seq 300); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.2
    done
    "$@" || fail "this never succeeded: $*"
}

shows() {
    local pattern=$1
    shift
    "$@" | grep -E "$pattern"
}

lines=$(cat "$checkout"/examples/udp-transport/src/*.rs | wc -l)
((lines < 150)) || fail "the example has grown to $lines lines"

guide=$(<"$checkout/docs/writing-a-plugin.md")
for file in "$checkout"/examples/udp-transport/{*.toml,*/*.rs}; do
    [[ $guide == *"$(<"$file")"* ]] || fail "docs/writing-a-plugin.md does not show $file as it is"
done

# With the checkout's lockfile, flags, profiles and folders, its dependencies are not built again.
folder() {
    (cd "$checkout" && cargo metadata --no-deps --format-version 1) | sed -E "s/.*\"$1\":\"([^\"]*)\".*/\1/"
}
CARGO_TARGET_DIR=$(folder target_directory)
CARGO_BUILD_BUILD_DIR=$(folder build_directory)
export CARGO_TARGET_DIR CARGO_BUILD_BUILD_DIR
cp -r "$checkout"/examples/udp-transport/{Cargo.toml,src,tests,udp-floor.toml} "$scratch"
cp -r "$checkout"/{Cargo.lock,.cargo} "$scratch"
cd "$scratch"
sed -i "s|\"\.\./\.\./|\"$checkout/|" Cargo.toml
{
    # The checkout's tests turn this feature on, and without it several libraries would differ.
    echo 'zerocopy = { version = "0.8", features = ["derive"] }'
    # inventory's macro names a target that this compiler does not know.
    printf '[lints.rust]\nwarnings = "deny"\nunexpected_cfgs = "allow"\n'
    sed -n '/^\[profile/,$p' "$checkout/Cargo.toml" | sed "s|path = \"|&$checkout/|"
} >>Cargo.toml

# An integration test has cargo build the binary too.
cargo test --offline --test conformance
muster=$CARGO_TARGET_DIR/debug/muster-udp

"$muster" init floor --profile udp-floor.toml --nodes 3
for node in n1 n2 n3; do
    "$muster" run "floor/$node" >"$node.log" 2>&1 &
    nodes+=($!)
done
eventually shows '"standing": *"final"' "$muster" claim crane --holder team-a --json --node floor/n1
shows '"transport": *"udp"' "$muster" status --json --node floor/n1 || fail "n1 does not use UDP"
! shows libp2p "$muster" status --json --node floor/n1 || fail "n1 still uses libp2p"

kill -9 "${nodes[0]}"
eventually shows '"standing": *"final"' "$muster" claim pump --holder team-b --json --node floor/n2
refusal=$("$muster" claim crane --holder team-b --node floor/n3 2>&1) && fail "the crane was granted twice"
[[ $refusal == *team-a* ]] || fail "the refusal does not name the holder: $refusal"
echo "udp-transport: $lines lines, which pass the suite and carry Raft"
