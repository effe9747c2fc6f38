"""Buys a query and prints its rows as JSON: python3 buy.py QUERY MAX_PRICE

It connects as PGHOST, PGDATABASE and PGUSER say.
"""

import json
import sys

import psycopg
from psycopg.rows import dict_row


def main(query: str, max_price: str) -> None:
    with psycopg.connect(row_factory=dict_row) as connection:
        # A notice gives the price and the balance.
        connection.add_notice_handler(lambda notice: print(notice.message_primary))
        # SET takes no parameter. This limit ends with the transaction, as a pool needs.
        connection.execute(
            "SELECT set_config('pricing.max_price', %s, true)", [max_price]
        )
        try:
            for row in connection.cursor().stream(query):
                print(json.dumps(row, default=str, separators=(",", ":")))
        except psycopg.errors.ConfigurationLimitExceeded as error:
            sys.exit(f"not bought: {error.diag.message_primary}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(sys.argv[1], sys.argv[2])
