-- A made-up chain of bike shops.
CREATE EXTENSION pg_pricing;

CREATE TABLE shop (
    id   int PRIMARY KEY,
    city text NOT NULL,
    rent numeric(8,2) NOT NULL CHECK (rent > 0)
);
CREATE TABLE sale (
    id      int PRIMARY KEY,
    shop    int NOT NULL REFERENCES shop,
    day     date NOT NULL,
    product text NOT NULL,
    amount  numeric(8,2) NOT NULL
);

DO $$ BEGIN PERFORM setseed(0.5); END $$;
INSERT INTO shop
SELECT n, (ARRAY['Athens', 'Berlin', 'Lisbon', 'Oslo', 'Turin'])[1 + n % 5], 900 + floor(random() * 2000)
FROM generate_series(1, 40) AS n;
INSERT INTO sale
SELECT n, 1 + floor(random() * 40), date '2025-01-01' + floor(random() * 365)::int,
       (ARRAY['bike', 'helmet', 'lock', 'repair'])[1 + floor(random() * 4)], 10 + random() * 600
FROM generate_series(1, 20000) AS n;
ANALYZE;

CREATE ROLE analyst LOGIN;
