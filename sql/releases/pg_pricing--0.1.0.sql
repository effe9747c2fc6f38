DO $$ BEGIN
    IF EXISTS (
        SELECT FROM pg_catalog.pg_namespace AS n
        CROSS JOIN pg_catalog.aclexplode(coalesce(n.nspacl, pg_catalog.acldefault('n', n.nspowner))) AS a
        WHERE n.nspname = 'pricing' AND a.privilege_type = 'CREATE'
          AND NOT (ARRAY[a.grantee, n.nspowner] <@ ARRAY(SELECT oid FROM pg_catalog.pg_roles WHERE rolsuper))
    ) THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'schema "pricing" exists, and a role that is not a superuser can create objects in it',
            HINT = 'Drop or rename the schema.';
    END IF;
END $$;
GRANT USAGE ON SCHEMA pricing TO PUBLIC;
COMMENT ON SCHEMA pricing IS 'the functions, views and catalog of pg_pricing';
CREATE TABLE pricing.dataset (
    id        serial PRIMARY KEY,
    name      text NOT NULL UNIQUE,
    model     text CHECK (model IN ('support', 'views', 'provenance', 'tuples')),
    history   text NOT NULL DEFAULT 'none' CHECK (history IN ('none', 'neighbors', 'views', 'bundle', 'rows', 'bitmap', 'coupons')),
    min_price numeric CHECK (min_price >= 0),
    quotes    text NOT NULL DEFAULT 'exact' CHECK (quotes IN ('exact', 'ceiling'))
);
COMMENT ON TABLE pricing.dataset IS 'a named set of tables on sale; its seller is their owner';
COMMENT ON SEQUENCE pricing.dataset_id_seq IS 'numbers pricing.dataset';
CREATE TABLE pricing.member (
    id       serial PRIMARY KEY,
    dataset  int NOT NULL,
    relation regclass NOT NULL UNIQUE
);
CREATE INDEX ON pricing.member (dataset);
COMMENT ON TABLE pricing.member IS 'a table in a dataset';
COMMENT ON SEQUENCE pricing.member_id_seq IS 'numbers pricing.member';
CREATE TABLE pricing.attribute (
    id       serial PRIMARY KEY,
    member   int NOT NULL,
    position int NOT NULL,
    distinct_count bigint,
    UNIQUE (member, position) DEFERRABLE
);
COMMENT ON TABLE pricing.attribute IS 'a column that a seller''s settings refer to';
COMMENT ON SEQUENCE pricing.attribute_id_seq IS 'numbers pricing.attribute';
COMMENT ON COLUMN pricing.attribute.position IS 'how many columns of the table come before it';
COMMENT ON COLUMN pricing.attribute.distinct_count IS 'its values at the last refresh, which ceilings on view prices rest on';
CREATE TABLE pricing.domain (
    attribute int PRIMARY KEY,
    is_range  boolean NOT NULL,
    "values"  text[] NOT NULL
);
COMMENT ON TABLE pricing.domain IS 'the values that a column could have: those listed, or all between two';
CREATE TABLE pricing.admitted_function (
    dataset   int,
    signature text,
    PRIMARY KEY (dataset, signature)
);
COMMENT ON TABLE pricing.admitted_function IS 'a function of the seller''s that priced queries may call';
CREATE TABLE pricing.watch (
    member    int PRIMARY KEY,
    signature text
);
COMMENT ON TABLE pricing.watch IS 'a table''s storage, triggers and constraints at its last refresh';
CREATE SEQUENCE pricing.generation;
COMMENT ON SEQUENCE pricing.generation IS 'advances when a table is watched afresh, for writers with any snapshot';
CREATE TABLE pricing.write (
    member     int NOT NULL,
    generation bigint NOT NULL,
    is_insert  boolean NOT NULL
);
CREATE INDEX ON pricing.write (member, generation);
COMMENT ON TABLE pricing.write IS 'a table was written to after its last refresh';
SELECT pg_catalog.pg_extension_config_dump('pricing.dataset', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.dataset_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.member', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.member_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.attribute', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.attribute_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.domain', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.admitted_function', '');
CREATE FUNCTION pricing.trace_row(source int, VARIADIC arguments "any") RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'trace_row_wrapper';
COMMENT ON FUNCTION pricing.trace_row IS 'internal: the node of a base row';
CREATE FUNCTION pricing.trace_cell(base_row int, attribute int) RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED STRICT AS 'MODULE_PATHNAME', 'trace_cell_wrapper';
COMMENT ON FUNCTION pricing.trace_cell IS 'internal: the node of one value of a base row';
CREATE FUNCTION pricing.trace_both(a int, b int) RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED STRICT AS 'MODULE_PATHNAME', 'trace_both_wrapper';
COMMENT ON FUNCTION pricing.trace_both IS 'internal: the product of two nodes';
CREATE FUNCTION pricing.trace_either(a int, b int) RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'trace_either_wrapper';
COMMENT ON FUNCTION pricing.trace_either IS 'internal: the sum of two nodes';
CREATE FUNCTION pricing.trace_mark() RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'trace_mark_wrapper';
COMMENT ON FUNCTION pricing.trace_mark IS 'internal: an expression with branches is about to be evaluated';
CREATE FUNCTION pricing.trace_branch(value anyelement, node int) RETURNS anyelement
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'trace_branch_wrapper';
COMMENT ON FUNCTION pricing.trace_branch IS 'internal: notes the node of a subquery that was evaluated, and returns its value';
CREATE FUNCTION pricing.trace_branches(mark int, value "any") RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'trace_branches_wrapper';
COMMENT ON FUNCTION pricing.trace_branches IS 'internal: the product of the nodes noted since a mark';
CREATE FUNCTION pricing.trace_rank(node int) RETURNS uuid
LANGUAGE c STABLE PARALLEL RESTRICTED STRICT AS 'MODULE_PATHNAME', 'trace_rank_wrapper';
COMMENT ON FUNCTION pricing.trace_rank IS 'internal: puts the cheapest of identical rows first';
CREATE AGGREGATE pricing.trace_every(node int) (SFUNC = pricing.trace_both, STYPE = int, PARALLEL = RESTRICTED);
COMMENT ON AGGREGATE pricing.trace_every(int) IS 'internal: the product of some nodes';
CREATE AGGREGATE pricing.trace_some(node int) (SFUNC = pricing.trace_either, STYPE = int, PARALLEL = RESTRICTED);
COMMENT ON AGGREGATE pricing.trace_some(int) IS 'internal: the sum of some nodes';
CREATE FUNCTION pricing.row_id(salt bigint, VARIADIC key "any") RETURNS bigint
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'row_id_wrapper';
COMMENT ON FUNCTION pricing.row_id IS 'internal: the id of the row with a key';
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
CREATE TABLE pricing.coupon_key (
    id      serial PRIMARY KEY,
    dataset int NOT NULL,
    secret  bytea NOT NULL
);
CREATE INDEX ON pricing.coupon_key (dataset);
COMMENT ON TABLE pricing.coupon_key IS 'a key whose coupons are good; a dataset''s newest signs';
COMMENT ON SEQUENCE pricing.coupon_key_id_seq IS 'numbers pricing.coupon_key';
CREATE TABLE pricing.coupon_stock (
    purchase bigint,
    dataset  int,
    stock    bytea NOT NULL,
    PRIMARY KEY (purchase, dataset)
);
ALTER TABLE pricing.coupon_stock ALTER stock SET STORAGE EXTERNAL;
COMMENT ON TABLE pricing.coupon_stock IS 'the ids, versions and prices of a purchase''s rows, for as long as its answer is stored';
SELECT pg_catalog.pg_extension_config_dump('pricing.coupon_key', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.coupon_key_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.coupon_stock', '');
CREATE TYPE pricing.coupon;
CREATE FUNCTION pricing.coupon_in(cstring) RETURNS pricing.coupon
LANGUAGE c IMMUTABLE PARALLEL SAFE STRICT AS 'MODULE_PATHNAME', 'coupon_in_wrapper';
COMMENT ON FUNCTION pricing.coupon_in IS 'internal: reads a coupon from its text';
CREATE FUNCTION pricing.coupon_out(pricing.coupon) RETURNS cstring
LANGUAGE c IMMUTABLE PARALLEL SAFE STRICT AS 'MODULE_PATHNAME', 'coupon_out_wrapper';
COMMENT ON FUNCTION pricing.coupon_out IS 'internal: writes a coupon as text';
CREATE FUNCTION pricing.coupon_recv(internal) RETURNS pricing.coupon LANGUAGE internal IMMUTABLE PARALLEL SAFE STRICT AS 'bytearecv';
COMMENT ON FUNCTION pricing.coupon_recv IS 'internal: reads a coupon from its bytes';
CREATE FUNCTION pricing.coupon_send(pricing.coupon) RETURNS bytea LANGUAGE internal IMMUTABLE PARALLEL SAFE STRICT AS 'byteasend';
COMMENT ON FUNCTION pricing.coupon_send IS 'internal: writes a coupon as bytes';
CREATE TYPE pricing.coupon (
    INPUT = pricing.coupon_in, OUTPUT = pricing.coupon_out, RECEIVE = pricing.coupon_recv, SEND = pricing.coupon_send, LIKE = bytea
);
COMMENT ON TYPE pricing.coupon IS 'signed proof that a purchase paid for some rows';
CREATE CAST (pricing.coupon AS bytea) WITHOUT FUNCTION AS IMPLICIT;
COMMENT ON CAST (pricing.coupon AS bytea) IS 'lets coupons be compared, sorted and indexed';
CREATE TYPE pricing.coupon_pair AS (held pricing.coupon, latest pricing.coupon);
COMMENT ON TYPE pricing.coupon_pair IS 'coupons of two purchases for the same rows';
CREATE TYPE pricing.coupon_description AS (purchase bigint, tree text, height int, id bigint, rows bigint, amount numeric);
COMMENT ON TYPE pricing.coupon_description IS 'what a coupon says of itself';
CREATE TYPE pricing.tree_node AS (height int, id bigint);
COMMENT ON TYPE pricing.tree_node IS 'the ids from fanout ^ height * id up to the next node''s';
CREATE FUNCTION pricing.coupons(purchase bigint) RETURNS SETOF pricing.coupon
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'coupons_wrapper';
COMMENT ON FUNCTION pricing.coupons IS 'the coupons of a committed purchase';
CREATE FUNCTION pricing.describe_coupon(coupon pricing.coupon) RETURNS pricing.coupon_description
LANGUAGE c IMMUTABLE PARALLEL SAFE STRICT AS 'MODULE_PATHNAME', 'describe_coupon_wrapper';
COMMENT ON FUNCTION pricing.describe_coupon IS 'what a coupon says of itself, unverified';
CREATE FUNCTION pricing.match_coupons(held pricing.coupon[], latest pricing.coupon[]) RETURNS pricing.coupon_pair[]
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'match_coupons_wrapper';
COMMENT ON FUNCTION pricing.match_coupons IS 'the fewest pairs that claim the whole refund of the latest purchase';
CREATE FUNCTION pricing.refund(pairs pricing.coupon_pair[]) RETURNS numeric
LANGUAGE c AS 'MODULE_PATHNAME', 'refund_wrapper';
COMMENT ON FUNCTION pricing.refund IS 'credits what a purchase paid for rows that the buyer had; returns the amount';
CREATE FUNCTION pricing.rotate_coupon_key(dataset text, void_coupons boolean DEFAULT false) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'rotate_coupon_key_wrapper';
COMMENT ON FUNCTION pricing.rotate_coupon_key IS 'has a new key sign a dataset''s coupons';
CREATE FUNCTION pricing.set_coupon_dimensions(relation regclass, attributes text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_coupon_dimensions_wrapper';
COMMENT ON FUNCTION pricing.set_coupon_dimensions IS 'names the columns whose boxes are refunded with few coupons';
CREATE FUNCTION pricing.coupon_tree_step(internal, bigint, int) RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'coupon_tree_step_wrapper';
COMMENT ON FUNCTION pricing.coupon_tree_step IS 'internal: part of pricing.coupon_tree';
CREATE FUNCTION pricing.coupon_tree_result(internal) RETURNS pricing.tree_node[]
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'coupon_tree_result_wrapper';
COMMENT ON FUNCTION pricing.coupon_tree_result IS 'internal: part of pricing.coupon_tree';
CREATE AGGREGATE pricing.coupon_tree(id bigint, fanout int) (
    SFUNC = pricing.coupon_tree_step, STYPE = internal, FINALFUNC = pricing.coupon_tree_result, PARALLEL = SAFE
);
COMMENT ON AGGREGATE pricing.coupon_tree(bigint, int) IS 'some ids, and every node of the tree all of whose ids are among them';
CREATE FUNCTION pricing.create_dataset(name text, tables regclass[], price numeric DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'create_dataset_wrapper';
COMMENT ON FUNCTION pricing.create_dataset IS 'puts tables on sale; with a price, under support pricing';
CREATE FUNCTION pricing.alter_dataset(
    dataset text, min_price numeric DEFAULT NULL, quotes text DEFAULT NULL, price numeric DEFAULT NULL
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'alter_dataset_wrapper';
COMMENT ON FUNCTION pricing.alter_dataset IS 'changes a dataset''s settings; NULL leaves one as it is';
CREATE FUNCTION pricing.refresh_dataset(dataset text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'refresh_dataset_wrapper';
COMMENT ON FUNCTION pricing.refresh_dataset IS 'brings a dataset''s prices up to date with its tables';
CREATE FUNCTION pricing.drift(dataset text) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'drift_wrapper';
COMMENT ON FUNCTION pricing.drift IS 'the share of a dataset''s rows inserted, updated or deleted since its last refresh';
CREATE FUNCTION pricing.drop_dataset(dataset text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_dataset_wrapper';
COMMENT ON FUNCTION pricing.drop_dataset IS 'takes a dataset off sale, and leaves its tables';
CREATE FUNCTION pricing.allow(dataset text, buyer regrole) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'allow_wrapper';
COMMENT ON FUNCTION pricing.allow IS 'lets a role and its members buy from a dataset';
CREATE FUNCTION pricing.disallow(dataset text, buyer regrole) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'disallow_wrapper';
COMMENT ON FUNCTION pricing.disallow IS 'undoes pricing.allow; the role keeps what it has bought';
CREATE FUNCTION pricing.allow_function(dataset text, function regprocedure) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'allow_function_wrapper';
COMMENT ON FUNCTION pricing.allow_function IS 'lets queries on a dataset call a function of the seller''s';
CREATE FUNCTION pricing.disallow_function(dataset text, function regprocedure) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'disallow_function_wrapper';
COMMENT ON FUNCTION pricing.disallow_function IS 'undoes pricing.allow_function';
CREATE FUNCTION pricing.use_support_pricing(
    dataset text, price numeric, formula text DEFAULT 'coverage', support_size int DEFAULT 10000,
    swap_ratio float8 DEFAULT 0.5, sampling text DEFAULT 'neighbors', seed bigint DEFAULT NULL,
    reset_history boolean DEFAULT false
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'use_support_pricing_wrapper';
COMMENT ON FUNCTION pricing.use_support_pricing IS 'draws a support set and divides the price among its neighbors';
CREATE FUNCTION pricing.set_domain(relation regclass, attribute text, allowed text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_domain_wrapper';
COMMENT ON FUNCTION pricing.set_domain IS 'lists the values that a column could have';
CREATE FUNCTION pricing.set_domain_range(relation regclass, attribute text, low text, high text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_domain_range_wrapper';
COMMENT ON FUNCTION pricing.set_domain_range IS 'bounds the values that a column could have';
CREATE FUNCTION pricing.drop_domain(relation regclass, attribute text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_domain_wrapper';
COMMENT ON FUNCTION pricing.drop_domain IS 'makes a column''s domain the values present again';
CREATE FUNCTION pricing.set_price_point(dataset text, query text, price numeric, reset_history boolean DEFAULT false)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_price_point_wrapper';
COMMENT ON FUNCTION pricing.set_price_point IS 'reweights a support set so that a query has a price';
CREATE FUNCTION pricing.set_price_points(dataset text, queries text[], prices numeric[], reset_history boolean DEFAULT false)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_price_points_wrapper';
COMMENT ON FUNCTION pricing.set_price_points IS 'sets several price points at once';
CREATE FUNCTION pricing.drop_price_point(dataset text, query text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_price_point_wrapper';
COMMENT ON FUNCTION pricing.drop_price_point IS 'undoes pricing.set_price_point';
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
CREATE FUNCTION pricing.revenue_shares(query text) RETURNS TABLE (dataset text, seller regrole, amount numeric)
LANGUAGE c STABLE COST 100000 ROWS 2 AS 'MODULE_PATHNAME', 'revenue_shares_wrapper';
COMMENT ON FUNCTION pricing.revenue_shares IS 'what each dataset would earn from a query at its list price';
CREATE FUNCTION pricing.quote(query text) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'quote_wrapper';
COMMENT ON FUNCTION pricing.quote IS 'what the caller would pay for a query now';
CREATE FUNCTION pricing.buy(query text, max_price numeric DEFAULT NULL) RETURNS bigint
LANGUAGE c COST 100000 AS 'MODULE_PATHNAME', 'buy_wrapper';
COMMENT ON FUNCTION pricing.buy IS 'pays for a query and stores its answer; returns the purchase''s id';
CREATE FUNCTION pricing.answer(purchase bigint) RETURNS SETOF record
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'answer_wrapper';
COMMENT ON FUNCTION pricing.answer IS 'the rows of a committed purchase';
CREATE FUNCTION pricing.answer_json(purchase bigint) RETURNS SETOF json
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'answer_json_wrapper';
COMMENT ON FUNCTION pricing.answer_json IS 'the rows of a committed purchase, as one object each';
CREATE FUNCTION pricing.discard_answer(purchase bigint) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'discard_answer_wrapper';
COMMENT ON FUNCTION pricing.discard_answer IS 'frees the stored answer of a purchase';
CREATE FUNCTION pricing.deposit(buyer regrole, amount numeric) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'deposit_wrapper';
COMMENT ON FUNCTION pricing.deposit IS 'records a payment into a buyer''s account';
CREATE FUNCTION pricing.withdraw(buyer regrole, amount numeric) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'withdraw_wrapper';
COMMENT ON FUNCTION pricing.withdraw IS 'records a payment out of a buyer''s account';
CREATE FUNCTION pricing.set_credit_limit(buyer regrole, amount numeric) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_credit_limit_wrapper';
COMMENT ON FUNCTION pricing.set_credit_limit IS 'sets how far below zero a buyer''s balance may go';
CREATE FUNCTION pricing.discard_expired_answers() RETURNS bigint
LANGUAGE c AS 'MODULE_PATHNAME', 'discard_expired_answers_wrapper';
COMMENT ON FUNCTION pricing.discard_expired_answers IS 'frees every answer past its retention; returns how many';
CREATE FUNCTION pricing.is_pending(xmin xid) RETURNS boolean
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'is_pending_wrapper';
COMMENT ON FUNCTION pricing.is_pending IS 'internal: whether the current transaction wrote a row version';
CREATE TABLE pricing.party (
    id   int PRIMARY KEY,
    name text NOT NULL
);
COMMENT ON TABLE pricing.party IS 'a buyer or a seller, who outlives their role';
COMMENT ON COLUMN pricing.party.name IS 'the role''s name when it was first met';
CREATE TABLE pricing.identity (
    role  regrole PRIMARY KEY,
    party serial UNIQUE
);
COMMENT ON TABLE pricing.identity IS 'the role of a party';
COMMENT ON SEQUENCE pricing.identity_party_seq IS 'numbers pricing.party';
CREATE TABLE pricing.allowance (
    dataset int,
    party   int,
    PRIMARY KEY (dataset, party)
);
COMMENT ON TABLE pricing.allowance IS 'a role whose members may buy from a dataset';
CREATE TABLE pricing.account (
    party        int PRIMARY KEY,
    balance      numeric NOT NULL DEFAULT 0.000000,
    credit_limit numeric NOT NULL DEFAULT 0.000000 CHECK (credit_limit >= 0),
    held         numeric NOT NULL DEFAULT 0 CHECK (held >= 0)
) WITH (fillfactor = 50);
COMMENT ON TABLE pricing.account IS 'a buyer''s funds; its row lock puts their purchases in order';
COMMENT ON COLUMN pricing.account.held IS 'what the last transaction''s ceiling quotes exceeded its prices by; void once that commits';
CREATE TABLE pricing.purchase (
    id           bigserial PRIMARY KEY,
    buyer        int NOT NULL,
    query        text,
    quoted       numeric NOT NULL,
    amount       numeric NOT NULL CHECK (amount BETWEEN 0 AND quoted),
    purchased_at timestamptz NOT NULL DEFAULT pg_catalog.statement_timestamp()
);
CREATE INDEX ON pricing.purchase (buyer);
COMMENT ON TABLE pricing.purchase IS 'a query that was bought';
COMMENT ON SEQUENCE pricing.purchase_id_seq IS 'numbers pricing.purchase';
COMMENT ON COLUMN pricing.purchase.query IS 'NULL under coupons, where it is kept with the answer';
COMMENT ON COLUMN pricing.purchase.quoted IS 'what the buyer sees until the purchase commits';
CREATE SEQUENCE pricing.transfer;
COMMENT ON SEQUENCE pricing.transfer IS 'numbers the sets of ledger entries that add up to zero';
CREATE TABLE pricing.entry (
    transfer   bigint,
    line       int,
    entered_at timestamptz NOT NULL DEFAULT pg_catalog.statement_timestamp(),
    kind       text NOT NULL CHECK (kind IN ('deposit', 'withdrawal', 'purchase', 'refund')),
    book       text NOT NULL CHECK (book IN ('cash', 'account', 'revenue')),
    party      int NOT NULL,
    dataset    text CHECK ((dataset IS NOT NULL) = (book = 'revenue')),
    purchase   bigint,
    amount     numeric NOT NULL,
    is_veiled  boolean NOT NULL,
    PRIMARY KEY (transfer, line)
);
CREATE INDEX ON pricing.entry (party);
CREATE INDEX ON pricing.entry (purchase) WHERE book = 'revenue';
COMMENT ON TABLE pricing.entry IS 'a line of the ledger';
COMMENT ON COLUMN pricing.entry.party IS 'the operator for cash, the buyer for an account, the seller for revenue';
COMMENT ON COLUMN pricing.entry.is_veiled IS 'no view shows it until it commits';
CREATE TABLE pricing.history (
    dataset   int,
    buyer     int,
    owned     bytea NOT NULL,
    is_veiled boolean NOT NULL,
    PRIMARY KEY (dataset, buyer)
);
COMMENT ON TABLE pricing.history IS 'what a buyer has paid for, in the format of the dataset''s model';
COMMENT ON COLUMN pricing.history.is_veiled IS 'no quote rests on it until it commits';
CREATE TABLE pricing.receipt (
    dataset int,
    buyer   int,
    query   bytea,
    answer  bytea,
    PRIMARY KEY (dataset, buyer, query, answer)
);
COMMENT ON TABLE pricing.receipt IS 'digests of a query and its answer, for which the buyer pays no min_price again';
CREATE TABLE pricing.stored_answer (
    purchase   bigint PRIMARY KEY,
    buyer      int NOT NULL,
    expires_at timestamptz NOT NULL,
    names      text[] NOT NULL,
    types      text[] NOT NULL,
    as_json    int[] NOT NULL,
    is_failure boolean NOT NULL,
    query      text
);
CREATE INDEX ON pricing.stored_answer (buyer, expires_at);
COMMENT ON TABLE pricing.stored_answer IS 'an answer that can be delivered';
COMMENT ON COLUMN pricing.stored_answer.as_json IS 'the columns that each row repeats at its end, as json';
COMMENT ON COLUMN pricing.stored_answer.is_failure IS 'the answer is that the query fails on the data';
CREATE TABLE pricing.answer_chunk (
    purchase bigint,
    number   int,
    cells    bytea NOT NULL,
    PRIMARY KEY (purchase, number)
);
ALTER TABLE pricing.answer_chunk ALTER cells SET STORAGE EXTERNAL;
COMMENT ON TABLE pricing.answer_chunk IS 'about a megabyte of an answer''s rows, as text';
CREATE FUNCTION pricing.refuse_change() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE insufficient_privilege USING
        MESSAGE = format('pricing.%s is append-only', TG_TABLE_NAME),
        HINT = 'Correct a balance with pricing.deposit or pricing.withdraw.';
END
$$;
COMMENT ON FUNCTION pricing.refuse_change() IS 'keeps the ledger and the purchases append-only';
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON pricing.entry EXECUTE FUNCTION pricing.refuse_change();
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON pricing.purchase EXECUTE FUNCTION pricing.refuse_change();
COMMENT ON TRIGGER append_only ON pricing.entry IS 'no line of the ledger ever changes';
COMMENT ON TRIGGER append_only ON pricing.purchase IS 'no purchase ever changes';
SELECT pg_catalog.pg_extension_config_dump('pricing.identity', 'WHERE role::oid IN (SELECT oid FROM pg_catalog.pg_roles)');
SELECT pg_catalog.pg_extension_config_dump('pricing.identity_party_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.party', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.allowance', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.account', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.purchase', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.purchase_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.transfer', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.entry', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.history', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.receipt', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.stored_answer', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.answer_chunk', '');
CREATE FUNCTION pricing.pairs_step(internal, "any", "any") RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pairs_step_wrapper';
COMMENT ON FUNCTION pricing.pairs_step IS 'internal: counts pairs of values';
CREATE FUNCTION pricing.correlation_step(internal, "any", "any") RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'correlation_step_wrapper';
COMMENT ON FUNCTION pricing.correlation_step(internal, "any", "any") IS 'internal: part of pricing.correlation';
CREATE FUNCTION pricing.correlation_step(internal, "any", "any", text) RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'correlation_step_wrapper';
COMMENT ON FUNCTION pricing.correlation_step(internal, "any", "any", text) IS 'internal: part of pricing.correlation';
CREATE FUNCTION pricing.correlation_result(internal) RETURNS float8
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'correlation_result_wrapper';
COMMENT ON FUNCTION pricing.correlation_result IS 'internal: part of pricing.correlation';
CREATE FUNCTION pricing.fd_quality_result(internal) RETURNS float8
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'fd_quality_result_wrapper';
COMMENT ON FUNCTION pricing.fd_quality_result IS 'internal: part of pricing.fd_quality';
CREATE FUNCTION pricing.join_informativeness_result(internal) RETURNS float8
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'join_informativeness_result_wrapper';
COMMENT ON FUNCTION pricing.join_informativeness_result IS 'internal: part of pricing.join_informativeness';
CREATE AGGREGATE pricing.correlation(x "any", y "any") (
    SFUNC = pricing.correlation_step, STYPE = internal, FINALFUNC = pricing.correlation_result, PARALLEL = SAFE
);
COMMENT ON AGGREGATE pricing.correlation("any", "any") IS 'how much of the entropy of x is explained by y, in bits';
CREATE AGGREGATE pricing.correlation(x "any", y "any", kind text) (
    SFUNC = pricing.correlation_step, STYPE = internal, FINALFUNC = pricing.correlation_result, PARALLEL = SAFE
);
COMMENT ON AGGREGATE pricing.correlation("any", "any", text) IS 'the same, with x as categorical or as numeric';
CREATE AGGREGATE pricing.fd_quality(lhs "any", rhs "any") (
    SFUNC = pricing.pairs_step, STYPE = internal, FINALFUNC = pricing.fd_quality_result, PARALLEL = SAFE
);
COMMENT ON AGGREGATE pricing.fd_quality("any", "any") IS 'the share of rows that have the commonest rhs of their lhs';
CREATE AGGREGATE pricing.join_informativeness(a "any", b "any") (
    SFUNC = pricing.pairs_step, STYPE = internal, FINALFUNC = pricing.join_informativeness_result, PARALLEL = SAFE
);
COMMENT ON AGGREGATE pricing.join_informativeness("any", "any") IS 'of a full outer join with these keys: 0 if all match, and up to 1';
CREATE FUNCTION pricing.dependencies(query text, threshold float8 DEFAULT 0.9, max_lhs int DEFAULT 2)
RETURNS TABLE (lhs text[], rhs text, quality float8)
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'dependencies_wrapper';
COMMENT ON FUNCTION pricing.dependencies IS 'the minimal approximate functional dependencies among the columns of a query';
CREATE FUNCTION pricing.data_quality(
    query text, threshold float8 DEFAULT 0.9, max_lhs int DEFAULT 2, dependencies text[] DEFAULT NULL
) RETURNS float8
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'data_quality_wrapper';
COMMENT ON FUNCTION pricing.data_quality IS 'the share of a query''s rows that are correct under all dependencies: those given, or those that hold';
CREATE TABLE pricing.support (
    dataset      int PRIMARY KEY,
    price        numeric NOT NULL CHECK (price >= 0),
    formula      text NOT NULL CHECK (formula IN ('coverage', 'entropy_gain', 'shannon_entropy', 'q_entropy')),
    size         int NOT NULL CHECK (size > 0),
    swap_ratio   float8 NOT NULL CHECK (swap_ratio BETWEEN 0 AND 1),
    sampling     text NOT NULL CHECK (sampling IN ('neighbors', 'uniform')),
    seed         bigint NOT NULL,
    epoch        int NOT NULL,
    twins        int[] NOT NULL,
    refreshed_at timestamptz NOT NULL
);
COMMENT ON TABLE pricing.support IS 'the settings of a dataset under support pricing';
COMMENT ON COLUMN pricing.support.epoch IS 'counts the draws and refreshes';
COMMENT ON COLUMN pricing.support.twins IS 'the size of each set of neighbors that are the same database, if the formula needs them';
CREATE TABLE pricing.census (
    member          int PRIMARY KEY,
    row_count       bigint NOT NULL,
    neighbor_count  int NOT NULL,
    special_columns int[] NOT NULL,
    key             int[] NOT NULL,
    checksum        bigint NOT NULL,
    sampled         bytea NOT NULL
);
ALTER TABLE pricing.census ALTER sampled SET STORAGE EXTERNAL;
COMMENT ON TABLE pricing.census IS 'what was true of a table when its neighbors were stored';
COMMENT ON COLUMN pricing.census.special_columns IS 'the columns with a NaN or an infinity';
COMMENT ON COLUMN pricing.census.key IS 'the columns that told its rows apart, if any did';
COMMENT ON COLUMN pricing.census.checksum IS 'of all its rows, under uniform sampling';
COMMENT ON COLUMN pricing.census.sampled IS 'the least hashes of its rows, eight bytes each, which tell new rows from old';
CREATE TABLE pricing.neighbor (
    member     int,
    id         int,
    changed    bigint NOT NULL,
    drawn_in   int NOT NULL,
    is_refill  boolean NOT NULL,
    copy_of    int,
    weight     numeric NOT NULL CHECK (weight >= 0),
    revised_in int[],
    versions   int[],
    PRIMARY KEY (member, id)
);
COMMENT ON TABLE pricing.neighbor IS 'a database of a support set; ids are unique within a dataset';
COMMENT ON COLUMN pricing.neighbor.changed IS 'one bit for each column that it changes';
COMMENT ON COLUMN pricing.neighbor.drawn_in IS 'the epoch in which it took its id';
COMMENT ON COLUMN pricing.neighbor.is_refill IS 'it was added on rows that were on sale before';
COMMENT ON COLUMN pricing.neighbor.copy_of IS 'the neighbor that a refresh made it a copy of';
COMMENT ON COLUMN pricing.neighbor.revised_in IS 'for each old row, the last epoch that stored an update of it';
COMMENT ON COLUMN pricing.neighbor.versions IS 'for each old row, a digest of that update';
CREATE TABLE pricing.price_point (
    id         serial PRIMARY KEY,
    dataset    int NOT NULL,
    query      text NOT NULL,
    price      numeric NOT NULL CHECK (price >= 0),
    definition text NOT NULL,
    members    int[] NOT NULL,
    attributes int[] NOT NULL,
    conflicts  bytea,
    epoch      int
);
CREATE INDEX ON pricing.price_point (dataset);
COMMENT ON TABLE pricing.price_point IS 'a query whose price the seller has set';
COMMENT ON SEQUENCE pricing.price_point_id_seq IS 'numbers pricing.price_point';
COMMENT ON COLUMN pricing.price_point.definition IS 'the query over member_<id> and a<attribute id>, which no rename or search path redirects';
COMMENT ON COLUMN pricing.price_point.conflicts IS 'its conflict set in that epoch, before any write, as a Roaring bitmap';
CREATE TABLE pricing.support_row (
    neighbor int NOT NULL,
    sign     int NOT NULL,
    place    int NOT NULL,
    changed  bigint NOT NULL
);
COMMENT ON TABLE pricing.support_row IS 'a row that a neighbor takes out (sign -1) or puts in (sign 1)';
COMMENT ON COLUMN pricing.support_row.place IS 'pairs an old row with its new one';
COMMENT ON COLUMN pricing.support_row.changed IS 'one bit for each column that the neighbor changes';
SELECT pg_catalog.pg_extension_config_dump('pricing.support', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.census', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.neighbor', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.price_point', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.price_point_id_seq', '');
CREATE FUNCTION pricing.cascade() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    dependent text;
BEGIN
    FOREACH dependent IN ARRAY TG_ARGV LOOP
        EXECUTE format('DELETE FROM pricing.%I WHERE %I = $1', dependent, TG_TABLE_NAME) USING OLD.id;
    END LOOP;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION pricing.cascade() IS 'deletes what refers to a deleted row, from the tables named';
CREATE TRIGGER cascade AFTER DELETE ON pricing.dataset FOR EACH ROW
EXECUTE FUNCTION pricing.cascade(member, admitted_function, support, price_point, allowance, history, receipt,
                                 row_model, buyer_norm, coupon_key, coupon_stock, graph_terms);
CREATE TRIGGER cascade AFTER DELETE ON pricing.member FOR EACH ROW
EXECUTE FUNCTION pricing.cascade(attribute, watch, write, census, neighbor, view_price, row_terms, row_change, sample);
CREATE TRIGGER cascade AFTER DELETE ON pricing.attribute FOR EACH ROW EXECUTE FUNCTION pricing.cascade(domain, sample_column);
ALTER TABLE pricing.dataset ENABLE ALWAYS TRIGGER cascade;
ALTER TABLE pricing.member ENABLE ALWAYS TRIGGER cascade;
ALTER TABLE pricing.attribute ENABLE ALWAYS TRIGGER cascade;
COMMENT ON TRIGGER cascade ON pricing.dataset IS 'deletes what refers to a dataset';
COMMENT ON TRIGGER cascade ON pricing.member IS 'deletes what refers to a table';
COMMENT ON TRIGGER cascade ON pricing.attribute IS 'deletes what refers to a column';
CREATE FUNCTION pricing.note_write() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    watched  int := TG_ARGV[0];
    latest   bigint := coalesce(pg_sequence_last_value('pricing.generation'), 0);
    inserted boolean := TG_OP = 'INSERT';
BEGIN
    IF NOT EXISTS (SELECT FROM pricing.write WHERE member = watched AND generation = latest AND is_insert = inserted) THEN
        INSERT INTO pricing.write VALUES (watched, latest, inserted);
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION pricing.note_write() IS 'records the first write to a table on sale';
CREATE FUNCTION pricing.forget_dropped() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE
    dropped record;
    gone    int[];
BEGIN
    FOR dropped IN
        SELECT m.id, m.dataset, m.relation, bool_or(d.objsubid = 0) AS whole_table, array_agg(d.objsubid) AS numbers
        FROM pg_event_trigger_dropped_objects() AS d
        JOIN pricing.member AS m ON d.classid = 'pg_class'::regclass AND d.objid = m.relation::oid
        GROUP BY m.id
    LOOP
        -- Also for one column: the stored rows would keep its type from being dropped.
        IF to_regclass('pricing.support_row_' || dropped.id) IS NOT NULL THEN
            EXECUTE format('DROP TABLE pricing.%I', 'support_row_' || dropped.id);
        END IF;
        IF dropped.whole_table THEN
            DELETE FROM pricing.price_point WHERE dropped.id = ANY (members);
            DELETE FROM pricing.member WHERE id = dropped.id;
            DELETE FROM pricing.dataset AS d
            WHERE id = dropped.dataset AND NOT EXISTS (SELECT FROM pricing.member WHERE dataset = d.id);
        ELSE
            gone := ARRAY(
                SELECT a.position
                FROM (SELECT attnum, row_number() OVER (ORDER BY attnum) - 1 AS position FROM pg_attribute
                      WHERE attrelid = dropped.relation AND attnum > 0 AND (NOT attisdropped OR attnum = ANY (dropped.numbers))) AS a
                WHERE a.attnum = ANY (dropped.numbers));
            WITH deleted AS (DELETE FROM pricing.attribute AS a WHERE member = dropped.id AND a.position = ANY (gone) RETURNING id),
                 views AS (DELETE FROM pricing.view_price WHERE member = dropped.id AND attributes && ARRAY(TABLE deleted))
            DELETE FROM pricing.price_point WHERE attributes && ARRAY(TABLE deleted);
            UPDATE pricing.attribute AS a SET position = a.position - (SELECT count(*) FROM unnest(gone) AS g WHERE g < a.position)
            WHERE member = dropped.id;
        END IF;
    END LOOP;
    IF EXISTS (SELECT FROM pg_event_trigger_dropped_objects() WHERE classid = 'pg_proc'::regclass) THEN
        DELETE FROM pricing.admitted_function WHERE signature NOT IN (SELECT oid::regprocedure::text FROM pg_proc);
    END IF;
END
$$;
COMMENT ON FUNCTION pricing.forget_dropped() IS 'takes a dropped table, column or function out of its dataset';
CREATE EVENT TRIGGER pricing_forget_dropped ON sql_drop EXECUTE FUNCTION pricing.forget_dropped();
ALTER EVENT TRIGGER pricing_forget_dropped ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER pricing_forget_dropped IS 'takes a dropped table, column or function out of its dataset';
CREATE TABLE pricing.row_model (
    dataset int PRIMARY KEY,
    norm    float8 NOT NULL CHECK (norm >= 1),
    method  text NOT NULL CHECK (method IN ('exact', 'approximate', 'lineage')),
    fanout  int NOT NULL CHECK (fanout >= 1)
);
COMMENT ON TABLE pricing.row_model IS 'the settings of a dataset under provenance pricing or tuple pricing';
CREATE TABLE pricing.buyer_norm (
    dataset int,
    party   int,
    norm    float8 NOT NULL CHECK (norm >= 1),
    PRIMARY KEY (dataset, party)
);
COMMENT ON TABLE pricing.buyer_norm IS 'a norm that a role and its members pay by, in place of the dataset''s';
CREATE TABLE pricing.row_terms (
    member           int PRIMARY KEY,
    salt             bigint NOT NULL,
    key              int[] NOT NULL DEFAULT '{}',
    is_key_declared  boolean NOT NULL DEFAULT false,
    price            text NOT NULL DEFAULT '1',
    definition       text NOT NULL DEFAULT '1',
    price_attributes int[] NOT NULL DEFAULT '{}',
    owner            int[] NOT NULL DEFAULT '{}',
    dimensions       int[] NOT NULL DEFAULT '{}',
    generation       bigint NOT NULL DEFAULT 0,
    total            numeric NOT NULL DEFAULT 0,
    dearest          numeric NOT NULL DEFAULT 0,
    bounds           float8[] NOT NULL DEFAULT '{}',
    is_watched       boolean NOT NULL DEFAULT false
);
COMMENT ON TABLE pricing.row_terms IS 'the key, price, owner and dimensions of a table''s rows, as lists of attributes, and its census at the last refresh';
COMMENT ON COLUMN pricing.row_terms.salt IS 'a secret that keys the hashes of its rows';
COMMENT ON COLUMN pricing.row_terms.definition IS 'the price over $1, $2 and so on, which no rename or search path redirects';
COMMENT ON COLUMN pricing.row_terms.generation IS 'counts the events that made every row a new one';
COMMENT ON COLUMN pricing.row_terms.bounds IS 'the least and the greatest value of each dimension in turn';
COMMENT ON COLUMN pricing.row_terms.is_watched IS 'triggers see every change to its rows';
CREATE TABLE pricing.row_change (
    member int,
    id     bigint,
    count  bigint NOT NULL,
    PRIMARY KEY (member, id)
) WITH (fillfactor = 80);
COMMENT ON TABLE pricing.row_change IS 'how often the row with an id was updated or deleted';
CREATE TABLE pricing.earning (
    purchase bigint NOT NULL,
    dataset  text NOT NULL,
    seller   int NOT NULL,
    owner    text,
    amount   numeric NOT NULL
);
CREATE INDEX ON pricing.earning (seller);
COMMENT ON TABLE pricing.earning IS 'the part of a dataset''s revenue from a purchase that one owner''s rows earned';
SELECT pg_catalog.pg_extension_config_dump('pricing.row_model', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.buyer_norm', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.row_terms', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.row_change', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.earning', '');
CREATE FUNCTION pricing.count_changes() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    watched int := TG_ARGV[0];
    terms   record;
BEGIN
    SELECT t.salt, cardinality(t.key) AS width, ARRAY(
               SELECT (SELECT format('o.%I', attname) FROM pg_attribute WHERE attrelid = m.relation AND attnum > 0 AND NOT attisdropped
                       ORDER BY attnum OFFSET a.position LIMIT 1)
               FROM unnest(t.key) WITH ORDINALITY AS listed (id, place) JOIN pricing.attribute AS a USING (id) ORDER BY place) AS key
    INTO terms
    FROM pricing.row_terms AS t JOIN pricing.member AS m ON m.id = t.member
    -- A partition that was detached keeps its triggers.
    WHERE t.member = watched AND m.relation IN (TG_RELID, pg_partition_root(TG_RELID));
    IF NOT FOUND THEN
        RETURN NULL;
    ELSIF TG_OP = 'TRUNCATE' OR cardinality(terms.key) < terms.width THEN
        UPDATE pricing.row_terms SET generation = generation + 1 WHERE member = watched;
    ELSE
        EXECUTE format(
            'INSERT INTO pricing.row_change AS c SELECT DISTINCT $1, pricing.row_id($2, %s), 1 FROM old_rows AS o
             ON CONFLICT (member, id) DO UPDATE SET count = c.count + 1', array_to_string(terms.key, ', '))
        USING watched, terms.salt;
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION pricing.count_changes() IS 'gives updated, deleted and truncated rows another version';
CREATE FUNCTION pricing.note_rewrite() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- AT_REWRITE_DEFAULT_VAL and AT_REWRITE_COLUMN_REWRITE. The other reasons only move the rows.
    UPDATE pricing.row_terms SET generation = generation + 1
    WHERE member = (SELECT id FROM pricing.member WHERE relation = pg_event_trigger_table_rewrite_oid()::regclass)
      AND pg_event_trigger_table_rewrite_reason() & 6 <> 0;
END
$$;
COMMENT ON FUNCTION pricing.note_rewrite() IS 'gives every row another version when ALTER TABLE computes new values';
CREATE EVENT TRIGGER pricing_note_rewrite ON table_rewrite EXECUTE FUNCTION pricing.note_rewrite();
ALTER EVENT TRIGGER pricing_note_rewrite ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER pricing_note_rewrite IS 'gives every row another version when ALTER TABLE computes new values';
CREATE FUNCTION pricing.use_provenance_pricing(
    dataset text, norm float8 DEFAULT 1, method text DEFAULT 'exact', history text DEFAULT 'rows',
    reset_history boolean DEFAULT false
)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'use_provenance_pricing_wrapper';
COMMENT ON FUNCTION pricing.use_provenance_pricing IS 'prices a dataset''s queries by the cheapest rows that produce their answers';
CREATE FUNCTION pricing.use_tuple_pricing(
    dataset text, history text DEFAULT 'bitmap', fanout int DEFAULT 2, reset_history boolean DEFAULT false
)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'use_tuple_pricing_wrapper';
COMMENT ON FUNCTION pricing.use_tuple_pricing IS 'prices a dataset''s queries by all the rows behind their answers';
CREATE FUNCTION pricing.set_row_price(relation regclass, expression text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_row_price_wrapper';
COMMENT ON FUNCTION pricing.set_row_price IS 'prices each row of a table by an expression over it';
CREATE FUNCTION pricing.set_row_key(relation regclass, attributes text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_row_key_wrapper';
COMMENT ON FUNCTION pricing.set_row_key IS 'names the columns that tell a table''s rows apart; none stand for its primary key';
CREATE FUNCTION pricing.set_row_owner(relation regclass, attribute text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_row_owner_wrapper';
COMMENT ON FUNCTION pricing.set_row_owner IS 'names the column that says whose row it is; NULL for none';
CREATE FUNCTION pricing.set_buyer_norm(dataset text, buyer regrole, norm float8) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_buyer_norm_wrapper';
COMMENT ON FUNCTION pricing.set_buyer_norm IS 'has a role and its members pay by another norm; NULL for the dataset''s';
CREATE FUNCTION pricing.provenance(query text)
RETURNS TABLE (answer json, lineage text[], why_provenance jsonb, how_provenance text, where_provenance json)
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'provenance_wrapper';
COMMENT ON FUNCTION pricing.provenance IS 'each row of an answer, with the rows behind it';
CREATE VIEW pricing.parties AS
SELECT p.id, r.oid::regrole AS role, coalesce(r.rolname::text, p.name) AS name
FROM pricing.party AS p
LEFT JOIN pricing.identity AS i ON i.party = p.id
LEFT JOIN pg_catalog.pg_roles AS r ON r.oid = i.role::oid;
COMMENT ON VIEW pricing.parties IS 'every party with its role, which is NULL once dropped';
CREATE VIEW pricing.caller AS
SELECT (SELECT party FROM pricing.identity WHERE role::oid = r.oid) AS party,
       ARRAY(SELECT party FROM pricing.identity WHERE pg_catalog.pg_has_role(role::oid, 'USAGE')) AS acts_for,
       r.rolsuper AS is_superuser,
       pg_catalog.has_function_privilege('pricing.deposit(regrole, numeric)'::regprocedure, 'EXECUTE') AS is_operator
FROM pg_catalog.pg_roles AS r
WHERE r.rolname = current_user;
COMMENT ON VIEW pricing.caller IS 'who is reading the other views';
CREATE VIEW pricing.own_member AS
SELECT m.id, m.dataset, m.relation
FROM pricing.member AS m JOIN pg_catalog.pg_class AS c ON c.oid = m.relation
WHERE pg_catalog.pg_has_role(c.relowner, 'USAGE');
COMMENT ON VIEW pricing.own_member IS 'the tables that the current role sells';
CREATE VIEW pricing.datasets WITH (security_barrier) AS
SELECT d.name, t.seller, t.tables, d.model, s.price,
       coalesce(d.min_price, round(ceil(s.price * 1000000 / s.size) / 1000000, 6), 0.000000) AS min_price,
       d.quotes, s.formula, s.size AS support_size, s.sampling, s.refreshed_at,
       CASE WHEN t.is_own THEN pricing.drift(d.name) END AS drift,
       CASE WHEN t.is_own THEN ARRAY(
           SELECT p.role FROM pricing.allowance AS a JOIN pricing.parties AS p ON p.id = a.party
           WHERE a.dataset = d.id AND p.role IS NOT NULL ORDER BY p.name) END AS buyers,
       ARRAY(SELECT signature FROM pricing.admitted_function WHERE dataset = d.id ORDER BY 1) AS functions,
       d.history,
       CASE WHEN d.model = 'provenance' THEN r.norm END AS norm,
       CASE WHEN d.model = 'provenance' THEN r.method END AS method,
       CASE WHEN d.history = 'coupons' THEN r.fanout END AS fanout
FROM pricing.dataset AS d
CROSS JOIN LATERAL (
    SELECT min(c.relowner)::regrole AS seller, array_agg(m.relation ORDER BY m.id) AS tables,
           bool_and(pg_catalog.pg_has_role(c.relowner, 'USAGE')) AS is_own
    FROM pricing.member AS m JOIN pg_catalog.pg_class AS c ON c.oid = m.relation
    WHERE m.dataset = d.id
) AS t
LEFT JOIN pricing.support AS s ON s.dataset = d.id
LEFT JOIN pricing.row_model AS r ON r.dataset = d.id
WHERE t.is_own OR EXISTS (
    SELECT FROM pricing.allowance AS a JOIN pricing.identity AS i USING (party)
    WHERE a.dataset = d.id AND pg_catalog.pg_has_role(i.role::oid, 'MEMBER'));
COMMENT ON VIEW pricing.datasets IS 'the datasets that the current role sells or may buy from';
CREATE VIEW pricing.price_points WITH (security_barrier) AS
SELECT d.name AS dataset, p.query, p.price
FROM pricing.price_point AS p
JOIN pricing.dataset AS d ON d.id = p.dataset
WHERE p.dataset = ANY (ARRAY(SELECT dataset FROM pricing.own_member));
COMMENT ON VIEW pricing.price_points IS 'the price points of the current role''s datasets';
CREATE VIEW pricing.named_attribute AS
SELECT a.id, a.member, m.relation,
       (SELECT attname::text FROM pg_catalog.pg_attribute WHERE attrelid = m.relation AND attnum > 0 AND NOT attisdropped
        ORDER BY attnum OFFSET a.position LIMIT 1) AS name
FROM pricing.member AS m JOIN pricing.attribute AS a ON a.member = m.id;
COMMENT ON VIEW pricing.named_attribute IS 'every column that has an id, with its present name';
CREATE VIEW pricing.own_attribute AS
SELECT a.id, a.member, a.relation, a.name FROM pricing.own_member AS m JOIN pricing.named_attribute AS a ON a.member = m.id;
COMMENT ON VIEW pricing.own_attribute IS 'the columns that the current role''s settings refer to';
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
CREATE VIEW pricing.row_prices WITH (security_barrier) AS
SELECT m.relation, t.price, n.names[1]::text[] AS key, (n.names[2]::text[])[1] AS owner, n.names[3]::text[] AS dimensions
FROM pricing.row_terms AS t
JOIN pricing.member AS m ON m.id = t.member
CROSS JOIN LATERAL (
    SELECT array_agg(ARRAY(SELECT a.name FROM unnest(ids) WITH ORDINALITY AS listed (id, place)
                           JOIN pricing.own_attribute AS a USING (id) ORDER BY place)::text ORDER BY list)
    FROM (VALUES (1, t.key), (2, t.owner), (3, t.dimensions)) AS lists (list, ids)
) AS n (names)
WHERE t.member = ANY (ARRAY(SELECT id FROM pricing.own_member));
COMMENT ON VIEW pricing.row_prices IS 'the row prices of the current role''s tables';
CREATE VIEW pricing.buyer_norms WITH (security_barrier) AS
SELECT d.name AS dataset, p.role AS buyer, n.norm
FROM pricing.buyer_norm AS n
JOIN pricing.dataset AS d ON d.id = n.dataset
JOIN pricing.parties AS p ON p.id = n.party
WHERE n.dataset = ANY (ARRAY(SELECT dataset FROM pricing.own_member)) OR n.party = ANY ((SELECT acts_for FROM pricing.caller)::int[]);
COMMENT ON VIEW pricing.buyer_norms IS 'the discounts that the current role gives or gets';
CREATE VIEW pricing.owner_revenue WITH (security_barrier) AS
SELECT e.dataset, e.owner, sum(e.amount) AS amount
FROM pricing.earning AS e
WHERE e.seller = ANY ((SELECT acts_for FROM pricing.caller)::int[]) AND NOT pricing.is_pending(e.xmin)
GROUP BY e.dataset, e.owner;
COMMENT ON VIEW pricing.owner_revenue IS 'the committed revenue of the current role''s datasets, by whose rows earned it';
CREATE VIEW pricing.domains WITH (security_barrier) AS
SELECT a.relation, a.name AS attribute,
       CASE WHEN NOT d.is_range THEN d.values END AS allowed,
       CASE WHEN d.is_range THEN d.values[1] END AS low,
       CASE WHEN d.is_range THEN d.values[2] END AS high
FROM pricing.own_attribute AS a
JOIN pricing.domain AS d ON d.attribute = a.id;
COMMENT ON VIEW pricing.domains IS 'the declared domains of the current role''s tables';
CREATE VIEW pricing.accounts WITH (security_barrier) AS
SELECT p.role AS buyer, a.balance - CASE WHEN pricing.is_pending(a.xmin) THEN a.held ELSE 0 END AS balance,
       a.credit_limit, p.name AS buyer_name
FROM pricing.account AS a
JOIN pricing.parties AS p ON p.id = a.party
WHERE a.party = (SELECT party FROM pricing.caller) OR (SELECT is_operator FROM pricing.caller);
COMMENT ON VIEW pricing.accounts IS 'the current role''s funds; for an operator, everyone''s';
CREATE VIEW pricing.purchases WITH (security_barrier) AS
SELECT b.id, p.role AS buyer, coalesce(b.query, s.query) AS query,
       CASE WHEN pricing.is_pending(b.xmin) THEN b.quoted ELSE b.amount END AS amount,
       b.purchased_at, s.expires_at,
       (SELECT string_agg(format('%I %s', name, type), ', ') FROM unnest(s.names, s.types) AS c (name, type)) AS columns,
       p.name AS buyer_name,
       (SELECT coalesce(-sum(amount), 0.000000) FROM pricing.entry
        WHERE purchase = b.id AND book = 'revenue' AND kind = 'refund') AS refunded
FROM pricing.purchase AS b
JOIN pricing.parties AS p ON p.id = b.buyer
LEFT JOIN pricing.stored_answer AS s ON s.purchase = b.id
WHERE b.buyer = (SELECT party FROM pricing.caller) OR (SELECT is_superuser FROM pricing.caller);
COMMENT ON VIEW pricing.purchases IS 'the current role''s purchases; for a superuser, everyone''s';
CREATE VIEW pricing.ledger WITH (security_barrier) AS
SELECT e.transfer, e.line, e.entered_at, e.kind, e.book, p.role AS party, e.dataset, e.purchase, e.amount,
       p.name AS party_name, e.party AS party_id
FROM pricing.entry AS e
JOIN pricing.parties AS p ON p.id = e.party
WHERE NOT (e.is_veiled AND pricing.is_pending(e.xmin))
  AND ((SELECT is_operator FROM pricing.caller)
       OR e.book = 'account' AND e.party = (SELECT party FROM pricing.caller)
       OR e.book = 'revenue' AND e.party = ANY ((SELECT acts_for FROM pricing.caller)::int[]));
COMMENT ON VIEW pricing.ledger IS 'the entries in the current role''s account and revenue; for an operator, all';
CREATE VIEW pricing.revenue AS
SELECT dataset, party AS seller, sum(amount) AS amount, party_name AS seller_name
FROM pricing.ledger
WHERE book = 'revenue'
GROUP BY dataset, party_id, party, party_name;
COMMENT ON VIEW pricing.revenue IS 'what each dataset has earned its seller';
CREATE VIEW pricing.buyer_statements AS
SELECT party AS buyer, month,
       sum(sum(amount)) OVER so_far - sum(amount) AS opening_balance,
       coalesce(sum(amount) FILTER (WHERE kind = 'deposit'), 0.000000) AS deposited,
       coalesce(-sum(amount) FILTER (WHERE kind = 'withdrawal'), 0.000000) AS withdrawn,
       coalesce(-sum(amount) FILTER (WHERE kind = 'purchase'), 0.000000) AS spent,
       sum(sum(amount)) OVER so_far AS closing_balance,
       count(*) FILTER (WHERE kind = 'purchase') AS purchases,
       party_name AS buyer_name,
       coalesce(sum(amount) FILTER (WHERE kind = 'refund'), 0.000000) AS refunded
FROM pricing.ledger, LATERAL (SELECT date_trunc('month', entered_at AT TIME ZONE 'UTC')::date) AS m (month)
WHERE book = 'account'
GROUP BY party_id, party, party_name, month
WINDOW so_far AS (PARTITION BY party_id ORDER BY month);
COMMENT ON VIEW pricing.buyer_statements IS 'an account in each month (UTC) in which it moved';
CREATE VIEW pricing.seller_statements AS
SELECT party AS seller, month, dataset, count(*) FILTER (WHERE kind = 'purchase') AS sales, sum(amount) AS amount,
       party_name AS seller_name
FROM pricing.ledger, LATERAL (SELECT date_trunc('month', entered_at AT TIME ZONE 'UTC')::date) AS m (month)
WHERE book = 'revenue'
GROUP BY party_id, party, party_name, month, dataset;
COMMENT ON VIEW pricing.seller_statements IS 'a dataset''s revenue in each month (UTC)';
CREATE TABLE pricing.graph_terms (
    dataset       int PRIMARY KEY,
    rate          float8 NOT NULL CHECK (rate > 0),
    seed          bigint NOT NULL,
    min_rows      int NOT NULL,
    max_join_rows int NOT NULL,
    max_rate      float8 NOT NULL CHECK (max_rate BETWEEN rate AND 1),
    fee           numeric NOT NULL CHECK (fee >= 0),
    outside_joins boolean NOT NULL,
    built_at      timestamptz NOT NULL
);
COMMENT ON TABLE pricing.graph_terms IS 'a dataset that its seller has put in the join graph';
CREATE TABLE pricing.sample (
    member       int PRIMARY KEY,
    rate         float8 NOT NULL,
    table_rows   bigint NOT NULL,
    sampled_rows int NOT NULL,
    drawn_rows   int NOT NULL,
    strata       jsonb NOT NULL,
    generation   bigint NOT NULL,
    signature    text,
    is_written   boolean NOT NULL
);
COMMENT ON TABLE pricing.sample IS 'the sample of a table in the join graph';
COMMENT ON COLUMN pricing.sample.drawn_rows IS 'so many of the first rows were drawn one by one';
COMMENT ON COLUMN pricing.sample.strata IS 'the lists of attributes by whose hashes the other rows were drawn';
COMMENT ON COLUMN pricing.sample.generation IS 'a write of this generation or a later one makes the sample stale';
COMMENT ON COLUMN pricing.sample.is_written IS 'there was such a write, which pricing.write may not show';
CREATE TABLE pricing.sample_column (
    attribute int PRIMARY KEY,
    codes     bytea NOT NULL,
    numbers   bytea NOT NULL
);
ALTER TABLE pricing.sample_column ALTER codes SET STORAGE EXTERNAL, ALTER numbers SET STORAGE EXTERNAL;
COMMENT ON TABLE pricing.sample_column IS 'a hash of each sampled value and, for a quantity, a double; eight bytes each, little-endian';
CREATE TABLE pricing.declared_join (
    member           int,
    attributes       int[],
    other            int,
    other_attributes int[],
    PRIMARY KEY (member, other, attributes, other_attributes)
);
COMMENT ON TABLE pricing.declared_join IS 'columns that a seller says are equal to another table''s';
CREATE TABLE pricing.join_edge (
    LIKE pricing.declared_join INCLUDING INDEXES,
    origin          text NOT NULL CHECK (origin IN ('declared', 'foreign key', 'name')),
    informativeness float8 NOT NULL
);
COMMENT ON TABLE pricing.join_edge IS 'one way to join two tables of the join graph';
SELECT pg_catalog.pg_extension_config_dump('pricing.graph_terms', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.sample', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.sample_column', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.declared_join', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.join_edge', '');
CREATE FUNCTION pricing.forget_joins() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM pricing.declared_join WHERE OLD.id = ANY (attributes || other_attributes);
    DELETE FROM pricing.join_edge WHERE OLD.id = ANY (attributes || other_attributes);
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION pricing.forget_joins() IS 'deletes the joins on a column that is gone';
CREATE TRIGGER forget_joins AFTER DELETE ON pricing.attribute FOR EACH ROW EXECUTE FUNCTION pricing.forget_joins();
ALTER TABLE pricing.attribute ENABLE ALWAYS TRIGGER forget_joins;
COMMENT ON TRIGGER forget_joins ON pricing.attribute IS 'deletes the joins on a column';
CREATE FUNCTION pricing.build_join_graph(
    dataset text, rate float8 DEFAULT NULL, seed bigint DEFAULT NULL, fee numeric DEFAULT NULL, min_rows int DEFAULT NULL,
    max_join_rows int DEFAULT NULL, max_rate float8 DEFAULT NULL, outside_joins boolean DEFAULT NULL
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'build_join_graph_wrapper';
COMMENT ON FUNCTION pricing.build_join_graph IS 'samples a dataset for recommendations; NULL keeps a setting of the last build';
CREATE FUNCTION pricing.drop_join_graph(dataset text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_join_graph_wrapper';
COMMENT ON FUNCTION pricing.drop_join_graph IS 'takes a dataset out of the join graph';
CREATE FUNCTION pricing.declare_join(relation regclass, attributes text[], other regclass, other_attributes text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'declare_join_wrapper';
COMMENT ON FUNCTION pricing.declare_join IS 'has the next join graph join some columns with another table''s';
CREATE FUNCTION pricing.drop_join(relation regclass, attributes text[], other regclass, other_attributes text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_join_wrapper';
COMMENT ON FUNCTION pricing.drop_join IS 'undoes pricing.declare_join';
CREATE FUNCTION pricing.join_graph_staleness(relation regclass) RETURNS text
LANGUAGE c STABLE STRICT COST 10000 AS 'MODULE_PATHNAME', 'join_graph_staleness_wrapper';
COMMENT ON FUNCTION pricing.join_graph_staleness IS 'why a table''s part of the join graph may be out of date; NULL if it is not';
CREATE TYPE pricing.recommendation AS (
    rank int, correlation float8, quality float8, join_informativeness float8, price numeric, queries text[], prices numeric[],
    join_query text, join_rows float8, tables text[], is_exact boolean, search text
);
COMMENT ON TYPE pricing.recommendation IS 'some queries to buy, the join to run on their answers, and what that shows';
CREATE FUNCTION pricing.recommend(
    target text[], budget numeric, source text[] DEFAULT NULL, own_tables regclass[] DEFAULT NULL,
    min_quality float8 DEFAULT 0, max_informativeness float8 DEFAULT NULL, top int DEFAULT 3, seed bigint DEFAULT 0,
    search text DEFAULT 'auto', kind text DEFAULT NULL, datasets text[] DEFAULT NULL, max_tables int DEFAULT 8,
    steps int DEFAULT 300
) RETURNS SETOF pricing.recommendation
LANGUAGE c STABLE COST 1000000 ROWS 3 AS 'MODULE_PATHNAME', 'recommend_wrapper';
COMMENT ON FUNCTION pricing.recommend IS 'the projections to buy whose join has the strongest correlation';
CREATE FUNCTION pricing.buy_recommendation(
    target text[], budget numeric, source text[] DEFAULT NULL, own_tables regclass[] DEFAULT NULL,
    min_quality float8 DEFAULT 0, max_informativeness float8 DEFAULT NULL, top int DEFAULT 3, seed bigint DEFAULT 0,
    search text DEFAULT 'auto', kind text DEFAULT NULL, datasets text[] DEFAULT NULL, max_tables int DEFAULT 8,
    steps int DEFAULT 300, max_fee numeric DEFAULT NULL
) RETURNS bigint
LANGUAGE c COST 1000000 AS 'MODULE_PATHNAME', 'buy_recommendation_wrapper';
COMMENT ON FUNCTION pricing.buy_recommendation IS 'pricing.recommend, also on datasets that ask a fee; returns the purchase''s id';
CREATE FUNCTION pricing.recommendations(purchase bigint) RETURNS SETOF pricing.recommendation
LANGUAGE c STABLE ROWS 3 AS 'MODULE_PATHNAME', 'recommendations_wrapper';
COMMENT ON FUNCTION pricing.recommendations IS 'the result of a committed pricing.buy_recommendation';
CREATE VIEW pricing.open_member AS
SELECT m.id, m.dataset, m.relation, o.id IS NOT NULL AS is_own
FROM pricing.member AS m LEFT JOIN pricing.own_member AS o USING (id)
WHERE o.id IS NOT NULL OR EXISTS (
    SELECT FROM pricing.allowance AS a JOIN pricing.identity AS i USING (party)
    WHERE a.dataset = m.dataset AND pg_catalog.pg_has_role(i.role::oid, 'MEMBER'));
COMMENT ON VIEW pricing.open_member IS 'the tables that the current role sells or may buy from';
CREATE VIEW pricing.join_tables WITH (security_barrier) AS
SELECT d.name AS dataset, m.relation, g.fee, s.rate, g.max_rate, g.outside_joins, g.built_at,
       pricing.join_graph_staleness(m.relation) AS stale,
       CASE WHEN m.is_own THEN s.table_rows END AS table_rows, CASE WHEN m.is_own THEN s.sampled_rows END AS sampled_rows,
       CASE WHEN m.is_own THEN g.seed END AS seed
FROM pricing.open_member AS m
JOIN pricing.sample AS s ON s.member = m.id
JOIN pricing.graph_terms AS g USING (dataset)
JOIN pricing.dataset AS d ON d.id = m.dataset;
COMMENT ON VIEW pricing.join_tables IS 'the tables in the join graph that are open to the current role';
CREATE VIEW pricing.join_edges WITH (security_barrier) AS
SELECT m.relation, n.names[1]::text[] AS attributes, o.relation AS other, n.names[2]::text[] AS other_attributes, e.origin,
       CASE WHEN NOT EXISTS (
           SELECT FROM pricing.graph_terms WHERE fee > 0 AND (dataset = m.dataset AND NOT m.is_own OR dataset = o.dataset AND NOT o.is_own)
       ) THEN e.informativeness END AS join_informativeness
FROM pricing.join_edge AS e
JOIN pricing.open_member AS m ON m.id = e.member
JOIN pricing.open_member AS o ON o.id = e.other
CROSS JOIN LATERAL (
    SELECT array_agg(ARRAY(SELECT a.name FROM unnest(ids) WITH ORDINALITY AS listed (id, place)
                           JOIN pricing.named_attribute AS a USING (id) ORDER BY place)::text ORDER BY side)
    FROM (VALUES (1, e.attributes), (2, e.other_attributes)) AS sides (side, ids)
) AS n (names);
COMMENT ON VIEW pricing.join_edges IS 'the ways to join those tables; a fee hides their weights';
CREATE FUNCTION pricing.join_graph_dot() RETURNS text LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH node AS (SELECT dataset, relation, to_json(relation::text) AS id, to_json(relname) AS label, stale
                  FROM pricing.join_tables JOIN pg_class ON oid = relation),
         edge AS (SELECT relation, other, concat_ws(' ', string_agg(concat_ws(' = ', a, nullif(b, a)), ', ' ORDER BY place),
                                                    '(' || round(join_informativeness::numeric, 2) || ')') AS link
                  FROM pricing.join_edges, unnest(attributes, other_attributes) WITH ORDINALITY AS pair (a, b, place)
                  GROUP BY relation, other, attributes, other_attributes, join_informativeness)
    SELECT concat_ws(E'\n', 'graph join_graph {', '  node [shape = box];',
        (SELECT string_agg(format(E'  subgraph %s {\n    label = %s;\n%s\n  }', to_json('cluster_' || dataset), to_json(dataset), nodes),
                           E'\n' ORDER BY dataset)
         FROM (SELECT dataset, string_agg(format('    %s [label = %s%s];', id, label, CASE WHEN stale <> '' THEN ', style = dashed' END),
                                          E'\n' ORDER BY relation::text) AS nodes
               FROM node GROUP BY dataset) AS cluster),
        (SELECT string_agg(format('  %s -- %s [label = %s];', to_json(relation::text), to_json(other::text), to_json(links)),
                           E'\n' ORDER BY relation::text, other::text)
         FROM (SELECT relation, other, string_agg(link, E'\n' ORDER BY link) AS links FROM edge GROUP BY 1, 2) AS pair),
        '}')
$$;
COMMENT ON FUNCTION pricing.join_graph_dot IS 'the join graph that is open to the current role, as text for Graphviz';
DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT DISTINCT o.name, CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END AS grantee
        FROM (SELECT 'TABLE ' || oid::regclass, relacl, relowner FROM pg_catalog.pg_class
              WHERE relnamespace = 'pricing'::regnamespace
              UNION ALL
              SELECT 'FUNCTION ' || oid::regprocedure, proacl, proowner FROM pg_catalog.pg_proc
              WHERE pronamespace = 'pricing'::regnamespace) AS o (name, acl, owner),
             pg_catalog.aclexplode(o.acl) AS a
        WHERE a.grantee <> o.owner
    LOOP
        EXECUTE pg_catalog.format('REVOKE ALL ON %s FROM %s', granted.name, granted.grantee);
    END LOOP;
END $$;
GRANT SELECT ON pricing.datasets, pricing.accounts, pricing.purchases, pricing.ledger, pricing.revenue,
    pricing.buyer_statements, pricing.seller_statements, pricing.price_points, pricing.domains,
    pricing.view_prices, pricing.row_prices, pricing.buyer_norms, pricing.owner_revenue, pricing.join_tables,
    pricing.join_edges TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA pricing TO PUBLIC;
REVOKE ALL ON FUNCTION pricing.deposit, pricing.withdraw, pricing.set_credit_limit, pricing.discard_expired_answers,
    pricing.cascade, pricing.note_write, pricing.forget_dropped, pricing.refuse_change,
    pricing.count_changes, pricing.note_rewrite, pricing.forget_joins FROM PUBLIC;
