#!/usr/bin/env bash
# Usage: run.sh SECONDS [TARGET...]
# Fuzzes each target (by default all in seeds/) for that long. A failing input is left in the cache.
set -euo pipefail
seconds=$1
shift
cd "$(dirname "$0")"
targets=("$@")
((${#targets[@]})) || mapfile -t targets < <(ls seeds)

cargo rustc --release --locked --features libfuzzer --bin fuzz -- -C debug-assertions -C overflow-checks \
  -C passes=sancov-module -C llvm-args=-sanitizer-coverage-level=4 -C llvm-args=-sanitizer-coverage-inline-8bit-counters \
  -C llvm-args=-sanitizer-coverage-pc-table -C llvm-args=-sanitizer-coverage-trace-compares
for target in "${targets[@]}"; do
  corpus=$SKYWATCH_CACHE/fuzz/$target
  mkdir -p "$corpus"
  echo "Fuzzing $target"
  FUZZ_TARGET=$target "$CARGO_TARGET_DIR/release/fuzz" -max_total_time="$seconds" -timeout=10 -verbosity=0 \
    -print_final_stats=1 -artifact_prefix="$corpus-" "$corpus" "seeds/$target"
done
