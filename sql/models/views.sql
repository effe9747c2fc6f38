-- View pricing.

CREATE TABLE pricing.view_price (
    member       int,
    attributes   int[],
    digest       uuid,
    selection    text NOT NULL CHECK (selection IN ('each', 'value', 'range', 'group')),
    "values"     text[] NOT NULL,
    price        numeric NOT NULL,
    update_price numeric NOT NULL CHECK (update_price BETWEEN 0 AND price),
    PRIMARY KEY (member, attributes, digest)
);
COMMENT ON TABLE pricing.view_price IS 'the price of a selection on a table, or of each on some attributes';
COMMENT ON COLUMN pricing.view_price.digest IS 'of the selection and its values, which may be too long for an index';
SELECT pg_catalog.pg_extension_config_dump('pricing.view_price', '');

CREATE FUNCTION pricing.use_view_pricing(dataset text, history text DEFAULT 'views', reset_history boolean DEFAULT false)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'use_view_pricing_wrapper';
COMMENT ON FUNCTION pricing.use_view_pricing IS 'prices a dataset''s queries by the cheapest views that determine them';

CREATE FUNCTION pricing.set_view_price(
    relation regclass, attributes text[], price numeric, value text[] DEFAULT NULL, update_price numeric DEFAULT 0
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_view_price_wrapper';
COMMENT ON FUNCTION pricing.set_view_price IS 'prices each selection on some attributes, or the one with a value';

CREATE FUNCTION pricing.set_view_prices(relation regclass, attributes text[], query text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_view_prices_wrapper';
COMMENT ON FUNCTION pricing.set_view_prices IS 'prices the selections that a query returns: values, price, and perhaps update price';

CREATE FUNCTION pricing.set_range_price(
    relation regclass, attribute text, low text, high text, price numeric, update_price numeric DEFAULT 0
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_range_price_wrapper';
COMMENT ON FUNCTION pricing.set_range_price IS 'prices the rows from low up to, but without, high; NULL is an open end';

CREATE FUNCTION pricing.set_group_price(
    relation regclass, attribute text, members text[], price numeric, update_price numeric DEFAULT 0
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_group_price_wrapper';
COMMENT ON FUNCTION pricing.set_group_price IS 'prices the rows that have any of some values';

CREATE FUNCTION pricing.drop_view_prices(relation regclass, attributes text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_view_prices_wrapper';
COMMENT ON FUNCTION pricing.drop_view_prices IS 'takes every view on some attributes off sale';

CREATE FUNCTION pricing.check_view_prices(dataset text)
RETURNS TABLE (relation regclass, selection text, price numeric, cheaper_price numeric, cheaper_views text)
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'check_view_prices_wrapper';
COMMENT ON FUNCTION pricing.check_view_prices IS 'the views that a buyer could get for less by buying others';

CREATE VIEW pricing.view_prices WITH (security_barrier) AS
SELECT m.relation,
       ARRAY(SELECT a.name FROM unnest(v.attributes) WITH ORDINALITY AS listed (id, place)
             JOIN pricing.own_attribute AS a USING (id) ORDER BY place) AS attributes,
       v.selection, CASE WHEN v.selection IN ('value', 'group') THEN v.values END AS value,
       CASE WHEN v.selection = 'range' THEN v.values[1] END AS low,
       CASE WHEN v.selection = 'range' THEN v.values[2] END AS high,
       v.price, v.update_price
FROM pricing.view_price AS v
JOIN pricing.member AS m ON m.id = v.member
WHERE v.member = ANY (ARRAY(SELECT id FROM pricing.own_member));
COMMENT ON VIEW pricing.view_prices IS 'the view prices of the current role''s tables';
