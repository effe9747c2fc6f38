"""Quotes a query, buys it and prints its answer: python3 buy.py QUERY MAX_PRICE

It connects as PGHOST, PGDATABASE and PGUSER say.
"""

import sys
from decimal import Decimal

import psycopg
from psycopg.rows import scalar_row


def main(query: str, max_price: Decimal) -> None:
    # An answer is delivered only after its purchase has committed.
    with psycopg.connect(autocommit=True, row_factory=scalar_row) as connection:
        price = connection.execute("SELECT pricing.quote(%s)", [query]).fetchone()
        print(f"quoted at {price}")
        try:
            bought = connection.execute(
                "SELECT pricing.buy(%s, max_price => %s)", [query, max_price]
            )
        except psycopg.errors.ConfigurationLimitExceeded as error:
            sys.exit(f"not bought: {error.diag.message_primary}")
        rows = connection.cursor().stream(
            "SELECT pricing.answer_json(%s)::text", [bought.fetchone()]
        )
        for row in rows:
            print(row)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(sys.argv[1], Decimal(sys.argv[2]))
