// Buys a query and prints its rows as JSON: node buy.mjs QUERY MAX_PRICE
// It connects as PGHOST, PGDATABASE and PGUSER say.
import pg from "pg";

const TOO_EXPENSIVE = "53400";

if (process.argv.length !== 4) {
  console.error("usage: node buy.mjs QUERY MAX_PRICE");
  process.exit(2);
}
const [query, maxPrice] = process.argv.slice(2);
const client = new pg.Client();
// A notice gives the price and the balance.
client.on("notice", ({ message }) => console.log(message));
await client.connect();
try {
  await client.query("BEGIN");
  // SET takes no parameter. This limit ends with the transaction, as a pool needs.
  await client.query("SELECT set_config('pricing.max_price', $1, true)", [maxPrice]);
  const { rows } = await client.query(query);
  await client.query("COMMIT");
  rows.forEach((row) => console.log(JSON.stringify(row)));
} catch (error) {
  if (error.code !== TOO_EXPENSIVE) throw error;
  console.error(`not bought: ${error.message}`);
  process.exitCode = 1;
} finally {
  await client.end();
}
