-- The seller names some tables and one price, which they share by their size. (The seed makes this tour repeatable.)
SELECT pricing.create_dataset('bikes', '{shop,sale}') \gset
SELECT pricing.use_support_pricing('bikes', price => 100, shares => 'size', seed => 1) \gset

-- Everything together costs that price.
SELECT pricing.price_bundle('{TABLE shop, TABLE sale}');

-- A query costs what it discloses, however large or small its answer is.
SELECT query, pricing.price_query(query) FROM (VALUES
    ('SELECT * FROM sale'),
    ('SELECT * FROM sale WHERE day < ''2025-02-01'''),
    ('SELECT product, sum(amount) FROM sale GROUP BY 1'),
    ('SELECT sum(amount) FROM sale'),
    ('SELECT * FROM sale WHERE id = 7')) AS t (query);

-- An order discloses too: this one gives away how the amounts compare.
SELECT query, pricing.price_query(query) FROM (VALUES
    ('SELECT id FROM sale'),
    ('SELECT id FROM sale ORDER BY amount')) AS t (query);

-- Where a price comes from.
SELECT * FROM pricing.explain_price($$
    SELECT city, sum(amount) FROM sale JOIN shop ON shop.id = sale.shop
    GROUP BY city ORDER BY 2 DESC LIMIT 3 $$);

-- The seller lets a role buy. The operator records its payment, and turns plain SQL on for it.
SELECT pricing.allow('bikes', 'analyst'), pricing.deposit('analyst', 60) AS paid \gset
ALTER ROLE analyst SET session_preload_libraries = pg_pricing;
\connect - analyst

-- The analyst has no right on the tables. EXPLAIN shows a query's price, and running it pays.
EXPLAIN (COSTS OFF) SELECT shop, sum(amount) FROM sale WHERE shop <= 4 GROUP BY shop;
SET pricing.max_price = 20;
SELECT shop, sum(amount) FROM sale WHERE shop <= 4 GROUP BY shop;

-- Nothing is paid for twice: what follows from that answer is now free.
SELECT sum(amount) FROM sale WHERE shop = 2;
\connect - postgres

-- The seller can fix one query's price, and the others make room for it.
SELECT pricing.set_price_point('bikes', 'TABLE sale', 80) \gset
SELECT pricing.price_query('TABLE sale') AS sale, pricing.price_query('TABLE shop') AS shop;
