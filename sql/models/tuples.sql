-- Tuple pricing, and its refund coupons.

CREATE FUNCTION pricing.use_tuple_pricing(
    dataset text, history text DEFAULT 'bitmap', fanout int DEFAULT 2, reset_history boolean DEFAULT false,
    versions text DEFAULT 'writes'
)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'use_tuple_pricing_0_2_wrapper';
COMMENT ON FUNCTION pricing.use_tuple_pricing IS 'prices a dataset''s queries by all the rows behind their answers';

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

CREATE FUNCTION pricing.forget_stock() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM pricing.coupon_stock WHERE purchase = OLD.purchase;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION pricing.forget_stock() IS 'deletes what a discarded answer''s coupons were made from';

CREATE TRIGGER forget_stock AFTER DELETE ON pricing.stored_answer FOR EACH ROW EXECUTE FUNCTION pricing.forget_stock();
ALTER TABLE pricing.stored_answer ENABLE ALWAYS TRIGGER forget_stock;
COMMENT ON TRIGGER forget_stock ON pricing.stored_answer IS 'deletes what an answer''s coupons are made from';

CREATE TYPE pricing.coupon;

CREATE FUNCTION pricing.coupon_in(cstring) RETURNS pricing.coupon
LANGUAGE c IMMUTABLE PARALLEL SAFE STRICT AS 'MODULE_PATHNAME', 'coupon_in_wrapper';
COMMENT ON FUNCTION pricing.coupon_in IS 'internal: reads a coupon from its text';

CREATE FUNCTION pricing.coupon_out(pricing.coupon) RETURNS cstring
LANGUAGE c IMMUTABLE PARALLEL SAFE STRICT AS 'MODULE_PATHNAME', 'coupon_out_wrapper';
COMMENT ON FUNCTION pricing.coupon_out IS 'internal: writes a coupon as text';

-- Whatever reads a coupon's fields checks them first.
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
