-- From 0.1.0 to 0.2.0. A test compares the result with a fresh install.

-- Otherwise names are looked up in schema pricing too, where somebody may have been before us.
SET LOCAL search_path = pg_catalog, pg_temp;

-- CREATE EXTENSION adopts a schema of this name. Its owner could replace anything in it, and whoever
-- has a function in it could overload one of ours.
DO $$
DECLARE
    schema oid := 'pricing'::regnamespace;
    trusted oid[] := ARRAY(SELECT oid FROM pg_roles WHERE rolsuper);
    fault text;
BEGIN
    SELECT * INTO fault FROM (
        SELECT format('It belongs to %s.', nspowner::regrole) FROM pg_namespace
        WHERE oid = schema AND nspowner <> ALL (trusted)
        UNION ALL
        SELECT format('%s can create objects in it.', CASE a.grantee WHEN 0 THEN 'Everyone' ELSE a.grantee::regrole::text END)
        FROM pg_namespace, aclexplode(nspacl) AS a
        WHERE oid = schema AND a.privilege_type = 'CREATE' AND a.grantee <> ALL (trusted)
        UNION ALL
        SELECT format('It has %s, which belongs to %s.', pg_describe_object(classid, objid, 0), owned.refobjid::regrole)
        FROM pg_depend AS inside JOIN pg_shdepend AS owned USING (classid, objid)
        WHERE inside.refclassid = 'pg_namespace'::regclass AND inside.refobjid = schema AND owned.deptype = 'o'
          AND owned.dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) AND owned.refobjid <> ALL (trusted)
    ) AS faults;
    IF FOUND THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'schema "pricing" is open to a role that is not a superuser',
            DETAIL = fault,
            HINT = 'Have a superuser own the schema, revoke CREATE on it, and drop what others have put in it.';
    END IF;
END $$;

CREATE FUNCTION pricing.key_id(salt bigint, key record) RETURNS bigint
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'key_id_wrapper';
COMMENT ON FUNCTION pricing.key_id IS 'internal: the id of the row with a key';

CREATE OR REPLACE FUNCTION pricing.count_changes() RETURNS trigger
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
            'INSERT INTO pricing.row_change AS c SELECT DISTINCT $1, pricing.key_id($2, ROW(%s)), 1 FROM old_rows AS o
             ON CONFLICT (member, id) DO UPDATE SET count = c.count + 1', array_to_string(terms.key, ', '))
        USING watched, terms.salt;
    END IF;
    RETURN NULL;
END
$$;

DROP FUNCTION pricing.row_id(bigint, "any");

CREATE FUNCTION pricing.unique_names(names text[]) RETURNS text[]
LANGUAGE c IMMUTABLE PARALLEL SAFE STRICT AS 'MODULE_PATHNAME', 'unique_names_wrapper';
COMMENT ON FUNCTION pricing.unique_names IS 'internal: numbers the later columns of one name';

CREATE FUNCTION pricing.exact_value(value float8) RETURNS numeric
LANGUAGE c IMMUTABLE PARALLEL SAFE STRICT AS 'MODULE_PATHNAME', 'exact_value_wrapper';
COMMENT ON FUNCTION pricing.exact_value IS 'internal: every digit of a float';

CREATE FUNCTION pricing.check_recursion(bytes bigint) RETURNS boolean
LANGUAGE c STABLE PARALLEL SAFE STRICT AS 'MODULE_PATHNAME', 'check_recursion_wrapper';
COMMENT ON FUNCTION pricing.check_recursion IS 'internal: true, or an error past pricing.max_recursion_size';

ALTER TABLE pricing.purchase ADD params text[];
ALTER TABLE pricing.stored_answer ADD params text[];

CREATE FUNCTION pricing.fetch_json(query text, max_price numeric, params text[] DEFAULT NULL) RETURNS SETOF json
LANGUAGE c COST 100000 AS 'MODULE_PATHNAME', 'fetch_json_wrapper';
COMMENT ON FUNCTION pricing.fetch_json IS 'pays for a query in a transaction of its own, and returns its rows as one object each';

CREATE OR REPLACE VIEW pricing.purchases WITH (security_barrier) AS
SELECT b.id, p.role AS buyer, coalesce(b.query, s.query) AS query,
       CASE WHEN pricing.is_pending(b.xmin) THEN b.quoted ELSE b.amount END AS amount,
       b.purchased_at, s.expires_at,
       (SELECT string_agg(format('%I %s', name, type), ', ')
        FROM unnest(pricing.unique_names(s.names), s.types) AS c (name, type)) AS columns,
       p.name AS buyer_name,
       (SELECT coalesce(-sum(amount), 0.000000) FROM pricing.entry
        WHERE purchase = b.id AND book = 'revenue' AND kind = 'refund') AS refunded,
       coalesce(b.params, s.params) AS params
FROM pricing.purchase AS b
JOIN pricing.parties AS p ON p.id = b.buyer
LEFT JOIN pricing.stored_answer AS s ON s.purchase = b.id
WHERE b.buyer = (SELECT party FROM pricing.caller) OR (SELECT is_superuser FROM pricing.caller);

ALTER FUNCTION pricing.join_graph_dot() VOLATILE;

ALTER TABLE pricing.dataset DROP CONSTRAINT dataset_model_check, DROP CONSTRAINT dataset_history_check;

CREATE OR REPLACE FUNCTION pricing.cascade() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    dependent regclass;
BEGIN
    FOR dependent IN
        SELECT c.oid FROM pg_depend AS d
        JOIN pg_class AS c ON d.classid = 'pg_class'::regclass AND c.oid = d.objid AND c.relkind = 'r'
        JOIN pg_attribute AS a ON a.attrelid = c.oid AND a.attname = TG_TABLE_NAME AND a.atttypid = 'int'::regtype
        WHERE d.refclassid = 'pg_extension'::regclass AND d.deptype = 'e'
          AND d.refobjid = (SELECT oid FROM pg_extension WHERE extname = 'pg_pricing')
        ORDER BY c.relname
    LOOP
        EXECUTE format('DELETE FROM %s WHERE %I = $1', dependent, TG_TABLE_NAME) USING OLD.id;
    END LOOP;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION pricing.cascade() IS 'deletes what refers to a deleted row, in a column named after its table';

CREATE OR REPLACE TRIGGER cascade AFTER DELETE ON pricing.dataset FOR EACH ROW EXECUTE FUNCTION pricing.cascade();
CREATE OR REPLACE TRIGGER cascade AFTER DELETE ON pricing.member FOR EACH ROW EXECUTE FUNCTION pricing.cascade();
CREATE OR REPLACE TRIGGER cascade AFTER DELETE ON pricing.attribute FOR EACH ROW EXECUTE FUNCTION pricing.cascade();
ALTER TABLE pricing.dataset ENABLE ALWAYS TRIGGER cascade;
ALTER TABLE pricing.member ENABLE ALWAYS TRIGGER cascade;
ALTER TABLE pricing.attribute ENABLE ALWAYS TRIGGER cascade;

CREATE TABLE pricing.appraisal (
    member       int PRIMARY KEY,
    row_count    bigint NOT NULL,
    parts        float8[] NOT NULL,
    bits         float8[] NOT NULL,
    value_counts float8[] NOT NULL,
    value_sizes  float8[] NOT NULL
);
COMMENT ON TABLE pricing.appraisal IS 'what the floor knows of each column of a table';
COMMENT ON COLUMN pricing.appraisal.parts IS 'each column''s part of the dataset''s price';
COMMENT ON COLUMN pricing.appraisal.bits IS 'the information in one cell of each column';
COMMENT ON COLUMN pricing.appraisal.value_counts IS 'how many values each column has, or infinity if it has many';
COMMENT ON COLUMN pricing.appraisal.value_sizes IS 'the bytes of the largest of those values';

CREATE TABLE pricing.owned_cells (
    dataset int,
    buyer   int,
    bucket  int,
    digests bytea NOT NULL,
    PRIMARY KEY (dataset, buyer, bucket)
);
-- Digests do not compress.
ALTER TABLE pricing.owned_cells ALTER digests SET STORAGE EXTERNAL;
COMMENT ON TABLE pricing.owned_cells IS 'the cells and answers that the floor has counted for a buyer';
COMMENT ON COLUMN pricing.owned_cells.digests IS 'of a cell''s place and value, or of a query and its answer, four bytes each';

SELECT pg_catalog.pg_extension_config_dump('pricing.appraisal', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.owned_cells', '');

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

REVOKE ALL ON FUNCTION pricing.forget_stock() FROM PUBLIC;

COMMENT ON VIEW pricing.parties IS 'internal: every party with its role, which is NULL once dropped';
COMMENT ON VIEW pricing.caller IS 'internal: who is reading the other views';
COMMENT ON VIEW pricing.own_member IS 'internal: the tables that the current role sells';
COMMENT ON VIEW pricing.named_attribute IS 'internal: every column that has an id, with its present name';
COMMENT ON VIEW pricing.own_attribute IS 'internal: the columns that the current role''s settings refer to';
COMMENT ON VIEW pricing.open_member IS 'internal: the tables that the current role sells or may buy from';
COMMENT ON FUNCTION pricing.is_pending IS 'internal: whether the writer of a row version has not committed';
COMMENT ON FUNCTION pricing.allow_function IS 'lets queries on a dataset call a function of the seller''s or of a superuser''s';
COMMENT ON TABLE pricing.admitted_function IS 'a function that the seller lets priced queries call';

ALTER TABLE pricing.dataset
    ADD floor numeric DEFAULT 0 CHECK (floor BETWEEN 0 AND 1),
    ADD quotes_per_day int CHECK (quotes_per_day >= 0);
COMMENT ON COLUMN pricing.dataset.floor IS 'NULL until the seller sets it: 0.5, or 0 while min_price is 0';
COMMENT ON COLUMN pricing.dataset.quotes_per_day IS 'NULL for no limit';

-- These functions gain arguments with defaults. DROP FUNCTION would fail on users' views, and forget
-- whom a DBA has kept from calling them. So each takes its new arguments from a stand-in.
CREATE FUNCTION pricing.new_price_query(query text, params text[] DEFAULT NULL) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'price_query_0_2_wrapper';
CREATE FUNCTION pricing.new_quote(query text, params text[] DEFAULT NULL) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'quote_0_2_wrapper';
CREATE FUNCTION pricing.new_buy(query text, max_price numeric DEFAULT NULL, params text[] DEFAULT NULL) RETURNS bigint
LANGUAGE c COST 100000 AS 'MODULE_PATHNAME', 'buy_0_2_wrapper';
CREATE FUNCTION pricing.new_alter_dataset(
    dataset text, min_price numeric DEFAULT NULL, quotes text DEFAULT NULL, price numeric DEFAULT NULL,
    floor numeric DEFAULT NULL, quotes_per_day int DEFAULT NULL
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'alter_dataset_0_2_wrapper';
UPDATE pg_proc AS own
SET (pronargs, pronargdefaults, proargtypes, proargnames, proargdefaults, prosrc) =
    (stand_in.pronargs, stand_in.pronargdefaults, stand_in.proargtypes, stand_in.proargnames, stand_in.proargdefaults, stand_in.prosrc)
FROM pg_proc AS stand_in
WHERE own.pronamespace = 'pricing'::regnamespace AND own.probin = stand_in.probin
  AND stand_in.pronamespace = own.pronamespace AND stand_in.proname = 'new_' || own.proname;
DROP FUNCTION pricing.new_price_query, pricing.new_quote, pricing.new_buy, pricing.new_alter_dataset;

CREATE OR REPLACE VIEW pricing.datasets WITH (security_barrier) AS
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
       CASE WHEN d.history = 'coupons' THEN r.fanout END AS fanout,
       coalesce(d.floor, CASE WHEN d.min_price = 0 THEN 0 ELSE 0.5 END) AS floor,
       d.quotes_per_day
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

CREATE FUNCTION pricing.counted_quotes() RETURNS TABLE (dataset int, buyer regrole, used int)
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'counted_quotes_wrapper';
COMMENT ON FUNCTION pricing.counted_quotes IS 'internal: today''s counts of exact quotes that the current role may see';

CREATE VIEW pricing.quote_usage WITH (security_barrier) AS
SELECT d.name AS dataset, q.buyer, q.used, greatest(d.quotes_per_day - q.used, 0) AS remaining
FROM pricing.counted_quotes() AS q
JOIN pricing.dataset AS d ON d.id = q.dataset
WHERE d.quotes_per_day IS NOT NULL;
COMMENT ON VIEW pricing.quote_usage IS 'the exact quotes that the current role, or its buyers, have had unpaid today (UTC)';

GRANT SELECT ON pricing.quote_usage TO PUBLIC;

-- An extension's script runs with notices turned off.
SET LOCAL client_min_messages = notice;
DO $$
BEGIN
    IF EXISTS (SELECT FROM pricing.dataset) THEN
        RAISE NOTICE 'existing datasets have no floor and no limit on quotes until their sellers set them'
            USING HINT = 'A new dataset has pricing.alter_dataset(name, floor => 0.5, quotes_per_day => 10000).';
    END IF;
END $$;
SET LOCAL client_min_messages = warning;

-- Whatever ALTER DEFAULT PRIVILEGES says.
GRANT EXECUTE ON FUNCTION pricing.key_id(bigint, record), pricing.unique_names(text[]), pricing.exact_value(float8),
    pricing.check_recursion(bigint), pricing.counted_quotes(), pricing.fetch_json TO PUBLIC;
