// Quotes a query, buys it and prints its answer: node buy.mjs QUERY MAX_PRICE
// It connects as PGHOST, PGDATABASE and PGUSER say.
import pg from "pg";

const TOO_EXPENSIVE = "53400";

if (process.argv.length !== 4) {
  console.error("usage: node buy.mjs QUERY MAX_PRICE");
  process.exit(2);
}
const [query, maxPrice] = process.argv.slice(2);
const client = new pg.Client();
await client.connect();
try {
  // Amounts and ids arrive as strings, and so stay exact.
  const quoted = await client.query("SELECT pricing.quote($1) AS price", [query]);
  console.log(`quoted at ${quoted.rows[0].price}`);
  // Outside BEGIN each statement commits, as a purchase must before its answer is delivered.
  const bought = await client.query("SELECT pricing.buy($1, max_price => $2) AS id", [query, maxPrice]);
  const answer = await client.query("SELECT pricing.answer_json($1)::text AS line", [bought.rows[0].id]);
  answer.rows.forEach(({ line }) => console.log(line));
} catch (error) {
  if (error.code !== TOO_EXPENSIVE) throw error;
  console.error(`not bought: ${error.message}`);
  process.exitCode = 1;
} finally {
  await client.end();
}
