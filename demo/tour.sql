-- The seller names some tables and one price. (The seed makes this tour repeatable.)
SELECT pricing.create_dataset('bikes', '{shop,sale}') \gset
SELECT pricing.use_support_pricing('bikes', price => 100, seed => 1) \gset

-- Everything together costs that price.
SELECT pricing.price_bundle('{TABLE shop, TABLE sale}');

-- A query costs what it discloses, however large or small its answer is.
SELECT query, pricing.price_query(query) FROM (VALUES
    ('SELECT * FROM sale'),
    ('SELECT * FROM sale WHERE day < ''2025-02-01'''),
    ('SELECT product, sum(amount) FROM sale GROUP BY 1'),
    ('SELECT sum(amount) FROM sale'),
    ('SELECT * FROM sale WHERE id = 7')) AS t (query);

-- An order discloses too: this one gives away how the rents compare.
SELECT query, pricing.price_query(query) FROM (VALUES
    ('SELECT id FROM shop'),
    ('SELECT id FROM shop ORDER BY rent')) AS t (query);

-- Where a price comes from.
SELECT * FROM pricing.explain_price($$
    SELECT city, sum(amount) FROM sale JOIN shop ON shop.id = sale.shop
    GROUP BY city ORDER BY 2 DESC LIMIT 3 $$);

-- The seller lets a role buy. The operator records its payment, and turns plain SQL on for it.
SELECT pricing.allow('bikes', 'analyst'), pricing.deposit('analyst', 60) AS paid \gset
ALTER ROLE analyst SET session_preload_libraries = pg_pricing;
\connect - analyst

-- The analyst has no right on the tables. EXPLAIN shows a query's price, and running it pays.
EXPLAIN (COSTS OFF) SELECT city, round(avg(rent)) AS rent FROM shop GROUP BY city;
SET pricing.max_price = 50;
SELECT city, round(avg(rent)) AS rent FROM shop GROUP BY city;

-- Nothing is paid for twice: what follows from that answer is now free.
SELECT round(avg(rent)) AS rent FROM shop WHERE city = 'Oslo';
\connect - postgres

-- The seller can fix one query's price, and the others make room for it.
SELECT pricing.set_price_point('bikes', 'TABLE sale', 80) \gset
SELECT pricing.price_query('TABLE sale') AS sale, pricing.price_query('TABLE shop') AS shop;
