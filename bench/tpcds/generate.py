"""Writes TPC-DS into a folder: a CSV file for each table, load.sql, and queries/1.sql to 99.sql."""

import argparse
import shutil
from importlib.resources import files
from pathlib import Path

import duckdb

# Every other table's key is its first column.
COMPOSITE_KEYS = {
    "catalog_returns": "cr_item_sk, cr_order_number",
    "catalog_sales": "cs_item_sk, cs_order_number",
    "inventory": "inv_date_sk, inv_item_sk, inv_warehouse_sk",
    "store_returns": "sr_item_sk, sr_ticket_number",
    "store_sales": "ss_item_sk, ss_ticket_number",
    "web_returns": "wr_item_sk, wr_order_number",
    "web_sales": "ws_item_sk, ws_order_number",
}


def export_table(database: duckdb.DuckDBPyConnection, table: str, folder: Path) -> str:
    """Writes the table's rows, and returns the lines with which psql loads them."""
    database.table(table).write_csv(str(folder / f"{table}.csv"), header=False)
    columns = database.execute(f"DESCRIBE {table}").fetchall()
    definitions = ", ".join(f"{name} {kind}" for name, kind, *_ in columns)
    key = COMPOSITE_KEYS.get(table, columns[0][0])
    return (
        f"CREATE TABLE {table} ({definitions});\n"
        f"\\copy {table} FROM '{table}.csv' CSV\n"
        f"ALTER TABLE {table} ADD PRIMARY KEY ({key});\n"
    )


def generate(scale: float, folder: Path) -> None:
    extensions = files("duckdb_extension_tpcds") / "extensions"
    extension = extensions / f"v{duckdb.__version__}" / "tpcds.duckdb_extension"
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    # DuckDB refuses the file unless its own makers have signed it.
    database.load_extension(str(extension))
    database.execute(f"CALL dsdgen(sf = {scale})")

    (folder / "queries").mkdir(parents=True)
    for number, query in database.execute("FROM tpcds_queries()").fetchall():
        (folder / "queries" / f"{number}.sql").write_text(query)
    tables = [table for (table,) in database.execute("SHOW TABLES").fetchall()]
    script = "".join(export_table(database, table, folder) for table in tables)
    (folder / "load.sql").write_text(script)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scale", type=float)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    # An interrupted run must leave nothing that looks complete.
    unfinished = Path(f"{arguments.folder}.unfinished")
    shutil.rmtree(unfinished, ignore_errors=True)
    generate(arguments.scale, unfinished)
    unfinished.rename(arguments.folder)


if __name__ == "__main__":
    main()
