// node-postgres: reads information_schema, and binds a parameter on the server.
import pg from "pg";

const [step, query, day] = process.argv.slice(2);
const client = new pg.Client();
await client.connect();
const show = ({ fields, rows }) => console.log(JSON.stringify({ fields, rows }));
if (step === "reflect") {
  const columns = "SELECT * FROM information_schema.columns WHERE table_name = $1 ORDER BY ordinal_position";
  show(await client.query(columns, ["flight"]));
  show(await client.query("SELECT * FROM flight WHERE false"));
} else {
  show(await client.query(query, [day]));
}
await client.end();
