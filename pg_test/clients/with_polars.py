"""polars over ADBC, which describes a statement first and then reads it through a binary COPY."""

import sys
from datetime import date

import polars as pl
from adbc_driver_postgresql import dbapi

step, query, day = sys.argv[1:]
with dbapi.connect("postgresql://") as connection:
    if step == "reflect":
        print(
            connection.adbc_get_objects(table_name_filter="flight")
            .read_all()
            .to_pylist()
        )
        print(connection.adbc_get_table_schema("flight"))
    else:
        options = {"parameters": [date.fromisoformat(day)]}
        frame = pl.read_database(query, connection, execute_options=options)
        print(frame.schema, frame.rows())
