-- The SQL interface. Any role may call these; each checks its caller.
-- None is STRICT, so that a NULL argument is an error and never a NULL price.

CREATE FUNCTION pricing.create_dataset(name text, tables regclass[], price numeric DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'create_dataset_wrapper';
COMMENT ON FUNCTION pricing.create_dataset IS 'puts tables on sale; with a price, under support pricing';

CREATE FUNCTION pricing.alter_dataset(dataset text, min_price numeric DEFAULT NULL, quotes text DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'alter_dataset_wrapper';
COMMENT ON FUNCTION pricing.alter_dataset IS 'changes a dataset''s settings; NULL leaves one as it is';

CREATE FUNCTION pricing.drop_dataset(dataset text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_dataset_wrapper';
COMMENT ON FUNCTION pricing.drop_dataset IS 'takes a dataset off sale, and leaves its tables';

CREATE FUNCTION pricing.use_support_pricing(
    dataset text, price numeric, formula text DEFAULT 'coverage', support_size int DEFAULT 10000,
    swap_ratio float8 DEFAULT 0.5, sampling text DEFAULT 'neighbors', seed bigint DEFAULT NULL
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'use_support_pricing_wrapper';
COMMENT ON FUNCTION pricing.use_support_pricing IS 'draws a support set and divides the price among its neighbors';

CREATE FUNCTION pricing.neighbors(dataset text)
RETURNS TABLE (id int, kind text, relation regclass, weight numeric, old_rows jsonb, new_rows jsonb)
LANGUAGE c STABLE ROWS 10000 AS 'MODULE_PATHNAME', 'neighbors_wrapper';
COMMENT ON FUNCTION pricing.neighbors IS 'the support set of a dataset';

CREATE FUNCTION pricing.conflicts(query text, dataset text DEFAULT NULL) RETURNS SETOF int
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'conflicts_wrapper';
COMMENT ON FUNCTION pricing.conflicts IS 'the neighbors on which a query has another answer';

CREATE FUNCTION pricing.price_query(query text) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'price_query_wrapper';
COMMENT ON FUNCTION pricing.price_query IS 'the list price of a query';

CREATE FUNCTION pricing.price_bundle(queries text[]) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'price_bundle_wrapper';
COMMENT ON FUNCTION pricing.price_bundle IS 'the list price of several queries together';

CREATE FUNCTION pricing.explain_price(query text)
RETURNS TABLE (relation regclass, item text, amount numeric, method text)
LANGUAGE c STABLE COST 100000 ROWS 10 AS 'MODULE_PATHNAME', 'explain_price_wrapper';
COMMENT ON FUNCTION pricing.explain_price IS 'the parts of a query''s list price';
