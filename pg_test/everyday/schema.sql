-- A small shop. `SET everyday.sales = 1000` before this file makes it smaller.

CREATE TABLE categories (
    id int PRIMARY KEY,
    parent_id int,
    name text NOT NULL
);
CREATE TABLE products (
    id int PRIMARY KEY,
    category_id int NOT NULL,
    name text NOT NULL,
    price numeric(8, 2) NOT NULL,
    weight float8
);
CREATE TABLE employees (
    id int PRIMARY KEY,
    manager_id int,
    name text NOT NULL,
    department text NOT NULL,
    salary int NOT NULL,
    hired_on date NOT NULL
);
CREATE TABLE customers (
    id int PRIMARY KEY,
    name text NOT NULL,
    email text,
    region text NOT NULL,
    segment text,
    signed_up_on date NOT NULL
);
CREATE TABLE sales (
    id int PRIMARY KEY,
    customer_id int NOT NULL,
    product_id int NOT NULL,
    employee_id int,
    sold_at timestamp NOT NULL,
    channel text NOT NULL,
    quantity int NOT NULL,
    amount numeric(10, 2) NOT NULL,
    discount numeric(3, 2),
    delivery_km float8
);

-- A number from 0 up to 1 that looks random, and depends on the row and the salt alone.
CREATE FUNCTION pg_temp.draw(n int, salt int) RETURNS float8 LANGUAGE sql IMMUTABLE
RETURN (hashint4extended(n, salt) & 1048575) / 1048576::float8;

-- A number from 1 to `size`. The greater the skew, the more often it is small.
CREATE FUNCTION pg_temp.pick(n int, salt int, size int, skew int DEFAULT 1) RETURNS int LANGUAGE sql IMMUTABLE
RETURN 1 + floor(size * pg_temp.draw(n, salt) ^ skew);

DO $$
DECLARE
    sale_count int := coalesce(nullif(current_setting('everyday.sales', true), ''), '200000');
    customer_count int := greatest(sale_count / 10, 20);
    product_count int := greatest(sale_count / 100, 12);
    employee_count int := greatest(sale_count / 200, 15);
    category_count int := greatest(sale_count / 2000, 8);
    day_count int := least(greatest(sale_count / 3, 1), 730);
BEGIN
    INSERT INTO categories
    SELECT n, nullif(n / 3, 0), 'category ' || n
    FROM generate_series(1, category_count) n;

    INSERT INTO products
    SELECT n, pg_temp.pick(n, 1, category_count), 'product ' || n, pg_temp.pick(n, 2, 200, 2) - 0.01,
           CASE WHEN n % 11 <> 0 THEN pg_temp.pick(n, 3, 2000) / 100::float8 END
    FROM generate_series(1, product_count) n;

    INSERT INTO employees
    SELECT n, nullif((n + 2) / 4, 0), 'employee ' || n,
           (ARRAY['sales', 'support', 'logistics', 'marketing', 'finance'])[pg_temp.pick(n, 4, 5, 2)],
           30000 + 1000 * pg_temp.pick(n, 5, 60, 2), date '2015-01-01' + pg_temp.pick(n, 6, 2900)
    FROM generate_series(1, employee_count) n;

    -- Some have signed up twice with one address.
    INSERT INTO customers
    SELECT n, 'customer ' || n,
           CASE WHEN n % 13 <> 0 THEN 'c' || n - (n % 9 = 0)::int || '@example.com' END,
           (ARRAY['north', 'south', 'east', 'west', 'center', 'islands'])[pg_temp.pick(n, 7, 6, 2)],
           (ARRAY['consumer', 'business', 'public', NULL])[pg_temp.pick(n, 8, 4, 2)],
           date '2023-01-01' - pg_temp.pick(n, 9, day_count)
    FROM generate_series(1, customer_count) n;

    -- The last tenth of the customers and of the products have no sale.
    INSERT INTO sales
    SELECT n, pg_temp.pick(n, 10, customer_count * 9 / 10, 2), p.id,
           CASE WHEN channel <> 'web' THEN pg_temp.pick(n, 11, employee_count) END,
           timestamp '2023-01-01' + floor((n - pg_temp.draw(n, 12)) * day_count * 1440 / sale_count) * interval '1 minute',
           channel, quantity, quantity * p.price * (1 - coalesce(discount, 0)), discount,
           CASE WHEN channel <> 'store' THEN pg_temp.pick(n, 13, 5000, 2) / 10::float8 END
    FROM generate_series(1, sale_count) n,
         LATERAL (SELECT (ARRAY['web', 'store', 'phone'])[pg_temp.pick(n, 14, 3, 2)],
                         pg_temp.pick(n, 15, 10, 3),
                         (ARRAY[0.05, 0.10, 0.25])[pg_temp.pick(n, 16, 8)]) drawn (channel, quantity, discount),
         products p
    WHERE p.id = pg_temp.pick(n, 17, product_count * 9 / 10, 2)
    ORDER BY n;
END
$$;

DROP FUNCTION pg_temp.pick, pg_temp.draw;

CREATE INDEX ON sales (customer_id);
CREATE INDEX ON sales (product_id);
CREATE INDEX ON employees (manager_id);
ANALYZE categories, products, employees, customers, sales;
