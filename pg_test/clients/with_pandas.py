"""SQLAlchemy reflects the table, and pandas reads in a transaction that it rolls back."""

import sys
from datetime import date

import pandas as pd
import sqlalchemy as sa

step, query, day = sys.argv[1:]
engine = sa.create_engine("postgresql+psycopg://")
if step == "reflect":
    print(sa.inspect(engine).get_table_names())
    print(repr(sa.Table("flight", sa.MetaData(), autoload_with=engine)))
else:
    statement = sa.text(query.replace("$1", ":day"))
    frame = pd.read_sql(statement, engine, params={"day": date.fromisoformat(day)})
    print(frame.dtypes.to_dict(), frame.to_dict("records"))
