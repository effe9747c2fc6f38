# shellcheck shell=bash
# Sourced by the test scripts. Rust's test harness counts a skipped test as passed, so this
# corrects its report from $SKIP_LOG, whose lines are "test" or "part", a test's name and a reason.

passed=0 failed=0 skipped=0
# So that the loop at the end of a pipeline can count.
shopt -s lastpipe

# Runs `cargo test`, and adds its results to the counts.
count_results() {
    local line own=0
    local totals='^(test result: [a-zA-Z]+\.) ([0-9]+) passed; ([0-9]+) failed; ([0-9]+) ignored(.*)'
    "$@" | while IFS= read -r line; do
        if [[ $line =~ ^test\ (.+)\ \.\.\.\ ok$ ]] && grep -qF $'test\t'"${BASH_REMATCH[1]}"$'\t' "$SKIP_LOG"; then
            line="${line%ok}skipped"
            ((own += 1))
        elif [[ $line =~ $totals ]]; then
            local -a found=("${BASH_REMATCH[@]}")
            line="${found[1]} $((found[2] - own)) passed; ${found[3]} failed; $((found[4] + own)) ignored${found[5]}"
            ((passed += found[2] - own, failed += found[3], skipped += found[4] + own, own = 0, 1))
        fi
        printf '%s\n' "$line"
    done
}

# Says what was skipped and why, and fails if that was not expected.
report_skip() {
    if [[ -v EXPECTED_SKIPS && ! $2 =~ ^($EXPECTED_SKIPS)$ ]]; then
        printf 'error: skipped %s, which was not expected: %s\n' "$1" "$2" >&2
        return 1
    fi
    say "skipped $1: $2"
}

summarize() {
    local extent name reason status=0
    sort -u "$SKIP_LOG" | while IFS=$'\t' read -r extent name reason; do
        [[ $extent == test ]] || name="a part of $name"
        report_skip "$name" "$reason" || status=1
    done
    echo "$passed passed, $failed failed, $skipped skipped"
    ((passed + failed + skipped)) || die "no test ran"
    return "$status"
}
