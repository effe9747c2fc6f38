"""psycopg: reads information_schema, and binds a parameter on the server."""

import sys
from datetime import date

import psycopg

step, query, day = sys.argv[1:]
with psycopg.connect() as connection:
    if step == "reflect":
        columns = "SELECT * FROM information_schema.columns WHERE table_name = %s ORDER BY ordinal_position"
        print(connection.execute(columns, ["flight"]).fetchall())
        cursor = connection.execute("SELECT * FROM flight LIMIT 0")
    else:
        values = [date.fromisoformat(day)]
        cursor = connection.execute(query.replace("$1", "%s"), values, binary=True)
    print(cursor.description, cursor.fetchall())
    connection.rollback()
