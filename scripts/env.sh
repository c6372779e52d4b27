# shellcheck shell=bash
# What the scripts in this directory share. They source it from the repository's root.

export PATH="$PWD/.tools/bin:$PATH:$HOME/.cargo/bin:/usr/sbin"

failures=()

step() {
  printf '\n==> %s\n' "$*"
}

# Runs a named check, and goes on if it fails, so that one run shows every failure.
check() {
  local name=$1
  shift
  step "$name"
  "$@" || failures+=("$name")
}

# Ends the script, with a failure if any check had one.
conclude() {
  if ((${#failures[@]} > 0)); then
    printf '\n' >&2
    printf 'Failed: %s\n' "${failures[@]}" >&2
    exit 1
  fi
  printf '\n%s passed in %d s.\n' "$1" "$SECONDS"
}
