#!/usr/bin/env bash
# Runs the SQL of some pages of the manual, each on a new server with the files under PG_PRICING_PACKAGE.
# A page starts from the demo's tables, unless it creates the extension itself. It may set up more
# between "<!--sql" and "-->". There are two ways to state a result:
#   - "statement;  -- text" must print that text last, with " | " between columns and "; " between rows.
#     Indentation does not count.
#   - A "text" block right after an "sql" block is all that psql prints for it: tables, and errors.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

find_postgresql
psql=("$("$PG_CONFIG" --bindir)/psql" -XqAt -F ' | ' -v ON_ERROR_STOP=1 -d postgres)

statements() {
    grep -q '^CREATE EXTENSION pg_pricing;$' "$1" || cat demo/data.sql
    awk '
        function mark(text) { gsub(/[\\\047]/, "&&", text); return "\\echo \047@@" text "\047\n" }
        function flush() { printf "%s", block; block = "" }
        /^(```|-->)$/ && inside == "text" {
            printf "%s", mark("<") "\\pset format aligned\n\\t off\n\\set ON_ERROR_STOP off\n"
            flush()
            printf "%s", mark("=" shown) "\\pset format unaligned\n\\t on\n\\set ON_ERROR_STOP on\n" }
        /^(```|-->)$/ { inside = ""; next }
        inside == "text" { if (NF) shown = shown "; " $0; next }
        inside && (at = index($0, ";  -- ")) {
            block = block substr($0, 1, at) "\n" mark("$; " substr($0, at + 6)); next }
        inside { block = block $0 "\n"; next }
        /^```text$/ && block { inside = "text"; shown = ""; next }
        NF { flush() }
        /^(```sql|<!--sql)$/ { inside = "sql" }
        END { flush() }' "$1"
}

# "@@<" forgets what was printed, "@@=" states all of it, and "@@$" states its end.
compare() {
    awk -v page="$1" '
        function lines(text) { gsub(/; /, "\n    ", text); return text }
        !/^@@/ { sub(/ +$/, ""); if (NF) printed = printed "; " $0; next }
        /^@@</ { printed = ""; next }
        { expected = substr($0, 4); checked++ }
        /^@@\$/ { gsub(/; +/, "; ", printed) }
        (/^@@=/ ? printed : substr(printed, length(printed) - length(expected) + 1)) != expected {
            print page ": expected" lines(expected) "\n  but got" lines(printed); failed = 1 }
        { printed = "" }
        END { if (at = index(printed, "; ERROR:")) print page ": stopped at" lines(substr(printed, at))
              print page ": " checked + 0 " results checked"; exit failed }'
}

status=0
for page in "$@"; do
    grep -q '^```sql$' "$page" || continue
    (
        start_throwaway_server fsync=off client_min_messages=warning
        cd demo
        (cd .. && statements "$page") | "${psql[@]}" 2>&1 | compare "$page"
    ) || status=1
done
exit "$status"
