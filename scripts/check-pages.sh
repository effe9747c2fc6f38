#!/usr/bin/env bash
# Runs the SQL of some pages of the manual, each on a new server with the files under PG_PRICING_PACKAGE.
# A page under docs/ starts from the demo's tables, and may set up more between "<!--sql" and "-->".
# "statement;  -- text" must print that text last, with " | " between columns and "; " between rows.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

find_postgresql
psql=("$("$PG_CONFIG" --bindir)/psql" -XqAt -F ' | ' -v ON_ERROR_STOP=1 -d postgres)

statements() {
    [[ $1 != docs/* ]] || cat demo/data.sql
    awk '/^(```|-->)$/ { inside = 0 }
         inside && (at = index($0, ";  -- ")) { print substr($0, 1, at); text = substr($0, at + 6); gsub(/\047/, "\047\047", text)
                                                print "\\echo \047@@" text "\047"; next }
         inside { print }
         /^(```sql|<!--sql)$/ { inside = 1 }' "$1"
}

compare() {
    awk -v page="$1" '
        !/^@@/ { printed = printed "; " $0; next }
        { expected = "; " substr($0, 3); checked++ }
        substr(printed, length(printed) - length(expected) + 1) != expected {
            print page ": expected " substr(expected, 3) "\n  but got " substr(printed, 3); failed = 1 }
        { printed = "" }
        END { print page ": " checked + 0 " results checked"; exit failed }'
}

status=0
for page in "$@"; do
    grep -q '^```sql$' "$page" || continue
    (
        start_throwaway_server fsync=off client_min_messages=warning
        cd demo
        "${psql[@]}" -f <(cd .. && statements "$page") | compare "$page"
    ) || status=1
done
exit "$status"
