-- A small market with something of everything that users store, and a record of what they see of it.
-- It needs the roles seller and buyer.
CREATE EXTENSION pg_pricing;
LOAD 'pg_pricing';
SET pricing.answer_retention = '24000d';
GRANT CREATE ON SCHEMA public TO seller;
SELECT pricing.deposit('buyer', 1000);

SET ROLE seller;
SELECT format($$CREATE TABLE %I (gone int, id int PRIMARY KEY, name text, day date, amount numeric);
                INSERT INTO %1$I SELECT 0, n, 'é' || n %% 3, date '2025-01-01' + n, n * 1.5 FROM generate_series(1, 8) n;
                ALTER TABLE %1$I DROP gone$$, name),
       format('SELECT pricing.create_dataset(%L, ARRAY[%1$L::regclass])', name), format('SELECT pricing.allow(%L, ''buyer'')', name)
FROM unnest('{support,views,bundle,provenance,bitmap,coupons}'::text[]) AS name \gexec
SELECT pricing.set_domain_range('support', 'amount', '0', '20');
SELECT pricing.use_support_pricing('support', 100, support_size => 24, seed => 1);
SELECT pricing.set_price_point('support', 'SELECT id, amount FROM support', 50);
SELECT pricing.use_view_pricing('views'), pricing.use_view_pricing('bundle', 'bundle');
SELECT pricing.set_view_price(t, '{id}', 2, update_price => 1), pricing.set_view_price(t, '{name}', 5),
       pricing.set_range_price(t, 'day', NULL, '2025-01-05', 5) FROM unnest('{views,bundle}'::regclass[]) AS t;
SELECT pricing.use_provenance_pricing('provenance'), pricing.use_tuple_pricing('bitmap'), pricing.use_tuple_pricing('coupons', 'coupons');
SELECT pricing.set_row_price(t, 'amount') FROM unnest('{provenance,bitmap,coupons}'::regclass[]) AS t;
SELECT pricing.set_row_owner('provenance', 'name'), pricing.set_buyer_norm('provenance', 'buyer', 2);
SELECT pricing.declare_join('views', '{id}', 'bitmap', '{amount}');
SELECT pricing.build_join_graph('views'), pricing.build_join_graph('bitmap');

SET ROLE buyer;
SELECT format('SELECT pricing.buy(%L)', format('SELECT * FROM %I WHERE id < 6', name)) FROM pricing.datasets ORDER BY name \gexec
RESET ROLE;
SELECT format('UPDATE %I SET amount = 3 WHERE id = 1', name) FROM pricing.datasets \gexec
SELECT pricing.rotate_coupon_key('coupons');
SET ROLE buyer;
SELECT pricing.buy('TABLE coupons');
RESET ROLE;

-- The rows that a role gets from a query, which is then undone.
CREATE FUNCTION observed(role text, query text, OUT result text) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('role', role, true);
    EXECUTE format('SELECT string_agg(r::text, '' '' ORDER BY r::text COLLATE "C") FROM (%s) AS r', query) INTO result;
    RAISE no_data_found;
EXCEPTION WHEN no_data_found THEN
END
$$;

CREATE TABLE expected AS
SELECT role, query, observed(role, query) AS result FROM (
    SELECT 'buyer', format('SELECT pricing.%s(%L)', call, format(query, name))
    FROM pricing.datasets, unnest('{price_query,quote}'::text[]) AS call,
         unnest(ARRAY['TABLE %I', 'SELECT DISTINCT name FROM %I WHERE id < 4', 'SELECT sum(amount) FROM %I']) AS query
    UNION ALL VALUES
    ('buyer', 'SELECT id, amount, query, pricing.answer_json(id) FROM pricing.purchases'),
    ('buyer', 'SELECT balance FROM pricing.accounts'),
    ('buyer', 'SELECT c::text FROM pricing.coupons(3) AS c'),
    ('buyer', 'SELECT pricing.refund(pricing.match_coupons(ARRAY(SELECT pricing.coupons(3)), ARRAY(SELECT pricing.coupons(7))))'),
    ('buyer', 'SELECT pricing.buy(''TABLE views'') > 7'),
    ('buyer', 'SELECT round(correlation::numeric, 6), price FROM pricing.recommend(''{views.name}'', 99, ''{bitmap.day}'', top => 1)'),
    ('seller', 'SELECT transfer, line, kind, book, dataset, amount FROM pricing.ledger'),
    ('seller', 'SELECT dataset, owner, amount FROM pricing.owner_revenue'),
    ('seller', 'SELECT id, weight, old_rows, new_rows FROM pricing.neighbors(''support'')'),
    ('seller', 'SELECT relation, attributes, other_attributes, origin FROM pricing.join_edges')
) AS observations (role, query);
