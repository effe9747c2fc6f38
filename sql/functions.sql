-- The SQL interface. grants.sql says who may call what.
-- Users' functions are not STRICT, so that a NULL argument is an error and never a NULL price.

-- Sellers

CREATE FUNCTION pricing.create_dataset(name text, tables regclass[], price numeric DEFAULT NULL, shares text DEFAULT NULL)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'create_dataset_0_2_wrapper';
COMMENT ON FUNCTION pricing.create_dataset IS 'puts tables on sale; with a price, under support pricing';

CREATE FUNCTION pricing.alter_dataset(
    dataset text, min_price numeric DEFAULT NULL, quotes text DEFAULT NULL, price numeric DEFAULT NULL,
    floor numeric DEFAULT NULL, quotes_per_day int DEFAULT NULL, description text DEFAULT NULL, shows_queries boolean DEFAULT NULL
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'alter_dataset_0_2_wrapper';
COMMENT ON FUNCTION pricing.alter_dataset IS 'changes a dataset''s settings; NULL leaves one as it is';

CREATE FUNCTION pricing.price_report(dataset text)
RETURNS TABLE (relation regclass, item text, attribute text, price numeric, warning text, remedy text, query text)
LANGUAGE c STABLE COST 100000 ROWS 50 AS 'MODULE_PATHNAME', 'price_report_wrapper';
COMMENT ON FUNCTION pricing.price_report IS 'what each table, column, row and average costs, with warnings and the calls that mend them';

CREATE FUNCTION pricing.refresh_dataset(dataset text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'refresh_dataset_wrapper';
COMMENT ON FUNCTION pricing.refresh_dataset IS 'brings a dataset''s prices up to date with its tables';

CREATE FUNCTION pricing.drop_dataset(dataset text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_dataset_wrapper';
COMMENT ON FUNCTION pricing.drop_dataset IS 'takes a dataset off sale, and leaves its tables';

CREATE FUNCTION pricing.add_table(dataset text, relation regclass, price numeric DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'add_table_wrapper';
COMMENT ON FUNCTION pricing.add_table IS 'puts one more table in a dataset, or puts one back; a price is added to the dataset''s';

CREATE FUNCTION pricing.remove_table(dataset text, relation regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'remove_table_wrapper';
COMMENT ON FUNCTION pricing.remove_table IS 'takes a table off sale; buyers keep what they own, should it come back';

CREATE FUNCTION pricing.discard_sold_answers(dataset text, sold_before timestamptz DEFAULT NULL) RETURNS bigint
LANGUAGE c AS 'MODULE_PATHNAME', 'discard_sold_answers_wrapper';
COMMENT ON FUNCTION pricing.discard_sold_answers IS 'frees the stored answers that a dataset had a part in; returns how many';

CREATE FUNCTION pricing.allow(dataset text, buyer regrole) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'allow_wrapper';
COMMENT ON FUNCTION pricing.allow IS 'lets a role and its members buy from a dataset';

CREATE FUNCTION pricing.disallow(dataset text, buyer regrole) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'disallow_wrapper';
COMMENT ON FUNCTION pricing.disallow IS 'undoes pricing.allow; the role keeps what it has bought';

CREATE FUNCTION pricing.allow_function(dataset text, function regprocedure) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'allow_function_wrapper';
COMMENT ON FUNCTION pricing.allow_function IS 'lets queries on a dataset call a function of the seller''s or of a superuser''s';

CREATE FUNCTION pricing.disallow_function(dataset text, function regprocedure) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'disallow_function_wrapper';
COMMENT ON FUNCTION pricing.disallow_function IS 'undoes pricing.allow_function';

CREATE FUNCTION pricing.set_domain(relation regclass, attribute text, allowed text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_domain_wrapper';
COMMENT ON FUNCTION pricing.set_domain IS 'lists the values that a column could have';

CREATE FUNCTION pricing.set_domain_range(relation regclass, attribute text, low text, high text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_domain_range_wrapper';
COMMENT ON FUNCTION pricing.set_domain_range IS 'bounds the values that a column could have';

CREATE FUNCTION pricing.drop_domain(relation regclass, attribute text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_domain_wrapper';
COMMENT ON FUNCTION pricing.drop_domain IS 'makes a column''s domain the values present again';

-- Buyers

CREATE FUNCTION pricing.price_query(query text, params text[] DEFAULT NULL) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'price_query_0_2_wrapper';
COMMENT ON FUNCTION pricing.price_query IS 'the list price of a query';

CREATE FUNCTION pricing.price_bundle(queries text[]) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'price_bundle_wrapper';
COMMENT ON FUNCTION pricing.price_bundle IS 'the list price of several queries together';

CREATE FUNCTION pricing.explain_price(query text)
RETURNS TABLE (relation regclass, item text, amount numeric, method text)
LANGUAGE c STABLE COST 100000 ROWS 10 AS 'MODULE_PATHNAME', 'explain_price_wrapper';
COMMENT ON FUNCTION pricing.explain_price IS 'the parts of a query''s list price';

CREATE FUNCTION pricing.revenue_shares(query text) RETURNS TABLE (dataset text, seller regrole, amount numeric)
LANGUAGE c STABLE COST 100000 ROWS 2 AS 'MODULE_PATHNAME', 'revenue_shares_wrapper';
COMMENT ON FUNCTION pricing.revenue_shares IS 'what each dataset would earn from a query at its list price';

CREATE FUNCTION pricing.quote(query text, params text[] DEFAULT NULL) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'quote_0_2_wrapper';
COMMENT ON FUNCTION pricing.quote IS 'what the caller would pay for a query now';

CREATE FUNCTION pricing.buy(query text, max_price numeric DEFAULT NULL, params text[] DEFAULT NULL) RETURNS bigint
LANGUAGE c COST 100000 AS 'MODULE_PATHNAME', 'buy_0_2_wrapper';
COMMENT ON FUNCTION pricing.buy IS 'pays for a query and stores its answer; returns the purchase''s id';

CREATE FUNCTION pricing.fetch_json(query text, max_price numeric, params text[] DEFAULT NULL) RETURNS SETOF json
LANGUAGE c COST 100000 AS 'MODULE_PATHNAME', 'fetch_json_wrapper';
COMMENT ON FUNCTION pricing.fetch_json IS 'pays for a query in a transaction of its own, and returns its rows as one object each';

CREATE FUNCTION pricing.answer(purchase bigint) RETURNS SETOF record
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'answer_wrapper';
COMMENT ON FUNCTION pricing.answer IS 'the rows of a committed purchase';

CREATE FUNCTION pricing.answer_json(purchase bigint) RETURNS SETOF json
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'answer_json_wrapper';
COMMENT ON FUNCTION pricing.answer_json IS 'the rows of a committed purchase, as one object each';

CREATE FUNCTION pricing.discard_answer(purchase bigint) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'discard_answer_wrapper';
COMMENT ON FUNCTION pricing.discard_answer IS 'frees the stored answer of a purchase';

-- Operators

CREATE FUNCTION pricing.deposit(buyer regrole, amount numeric, reference text DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'deposit_0_2_wrapper';
COMMENT ON FUNCTION pricing.deposit IS 'records a payment into a buyer''s account';

CREATE FUNCTION pricing.withdraw(buyer regrole, amount numeric, reference text DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'withdraw_0_2_wrapper';
COMMENT ON FUNCTION pricing.withdraw IS 'records a payment out of a buyer''s account';

CREATE FUNCTION pricing.set_credit_limit(buyer regrole, amount numeric) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_credit_limit_wrapper';
COMMENT ON FUNCTION pricing.set_credit_limit IS 'sets how far below zero a buyer''s balance may go';

CREATE FUNCTION pricing.reassign_account(buyer_name text, buyer regrole) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'reassign_account_wrapper';
COMMENT ON FUNCTION pricing.reassign_account IS 'gives a dropped role''s balance, and what it owned, to another role';

CREATE FUNCTION pricing.pay_out(buyer_name text) RETURNS numeric
LANGUAGE c AS 'MODULE_PATHNAME', 'pay_out_wrapper';
COMMENT ON FUNCTION pricing.pay_out IS 'records the payment of a dropped role''s whole balance, and returns the amount';

CREATE FUNCTION pricing.discard_expired_answers() RETURNS bigint
LANGUAGE c AS 'MODULE_PATHNAME', 'discard_expired_answers_wrapper';
COMMENT ON FUNCTION pricing.discard_expired_answers IS 'frees every answer past its retention; returns how many';

-- For the views

CREATE FUNCTION pricing.is_pending(xmin xid) RETURNS boolean
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'is_pending_wrapper';
COMMENT ON FUNCTION pricing.is_pending IS 'internal: whether the writer of a row version has not committed';

CREATE FUNCTION pricing.counted_quotes() RETURNS TABLE (dataset int, buyer regrole, used int)
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'counted_quotes_wrapper';
COMMENT ON FUNCTION pricing.counted_quotes IS 'internal: today''s counts of exact quotes that the current role may see';

CREATE FUNCTION pricing.unique_names(names text[]) RETURNS text[]
LANGUAGE c IMMUTABLE PARALLEL SAFE STRICT AS 'MODULE_PATHNAME', 'unique_names_wrapper';
COMMENT ON FUNCTION pricing.unique_names IS 'internal: numbers the later columns of one name';

-- For generated statements

CREATE FUNCTION pricing.exact_value(value float8) RETURNS numeric
LANGUAGE c IMMUTABLE PARALLEL SAFE STRICT AS 'MODULE_PATHNAME', 'exact_value_wrapper';
COMMENT ON FUNCTION pricing.exact_value IS 'internal: every digit of a float';

CREATE FUNCTION pricing.add_to_exact_sums(sums internal, x float8, y float8, copies bigint) RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'add_to_exact_sums_wrapper';
COMMENT ON FUNCTION pricing.add_to_exact_sums IS 'internal: a step of pricing.exact_sums';

CREATE FUNCTION pricing.read_exact_sums(sums internal) RETURNS numeric[]
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'read_exact_sums_wrapper';
COMMENT ON FUNCTION pricing.read_exact_sums IS 'internal: the result of pricing.exact_sums';

CREATE AGGREGATE pricing.exact_sums(x float8, y float8, copies bigint) (
    SFUNC = pricing.add_to_exact_sums, STYPE = internal, SSPACE = 1024, FINALFUNC = pricing.read_exact_sums, PARALLEL = SAFE);
COMMENT ON AGGREGATE pricing.exact_sums(float8, float8, bigint) IS 'internal: every digit of the sums of x, y, x * x, y * y and x * y';

CREATE FUNCTION pricing.check_recursion(bytes bigint) RETURNS boolean
LANGUAGE c STABLE PARALLEL SAFE STRICT AS 'MODULE_PATHNAME', 'check_recursion_wrapper';
COMMENT ON FUNCTION pricing.check_recursion IS 'internal: true, or an error past pricing.max_recursion_size';
