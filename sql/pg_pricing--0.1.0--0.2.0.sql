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

-- For the grants at the end.
SELECT set_config('pg_pricing_update.old_objects', ARRAY(
    SELECT oid FROM pg_class WHERE relnamespace = 'pricing'::regnamespace
    UNION ALL SELECT oid FROM pg_proc WHERE pronamespace = 'pricing'::regnamespace)::text, true);

CREATE FUNCTION pricing.key_id(salt bigint, encoding int, key record) RETURNS bigint
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'key_id_wrapper';
COMMENT ON FUNCTION pricing.key_id IS 'internal: the id of the row with a key';

CREATE OR REPLACE FUNCTION pricing.count_changes() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    watched int := TG_ARGV[0];
    terms   record;
BEGIN
    SELECT t.salt, pg_char_to_encoding(d.encoding) AS encoding, cardinality(t.key) AS width, ARRAY(
               SELECT (SELECT format('o.%I', attname) FROM pg_attribute WHERE attrelid = m.relation AND attnum > 0 AND NOT attisdropped
                       ORDER BY attnum OFFSET a.position LIMIT 1)
               FROM unnest(t.key) WITH ORDINALITY AS listed (id, place) JOIN pricing.attribute AS a USING (id) ORDER BY place) AS key
    INTO terms
    FROM pricing.row_terms AS t JOIN pricing.member AS m ON m.id = t.member JOIN pricing.dataset AS d ON d.id = m.dataset
    -- A partition that was detached keeps its triggers.
    WHERE t.member = watched AND m.relation IN (TG_RELID, pg_partition_root(TG_RELID));
    IF NOT FOUND THEN
        RETURN NULL;
    ELSIF TG_OP = 'TRUNCATE' OR cardinality(terms.key) < terms.width THEN
        UPDATE pricing.row_terms SET generation = generation + 1 WHERE member = watched;
    ELSE
        EXECUTE format(
            'INSERT INTO pricing.row_change AS c SELECT DISTINCT $1, pricing.key_id($2, $3, ROW(%s)), 1 FROM old_rows AS o
             ON CONFLICT (member, id) DO UPDATE SET count = c.count + 1', array_to_string(terms.key, ', '))
        USING watched, terms.salt, terms.encoding;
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

ALTER TABLE pricing.purchase ADD params text[];
ALTER TABLE pricing.stored_answer ADD params text[];

CREATE FUNCTION pricing.fetch_json(query text, max_price numeric, params text[] DEFAULT NULL) RETURNS SETOF json
LANGUAGE c COST 100000 AS 'MODULE_PATHNAME', 'fetch_json_wrapper';
COMMENT ON FUNCTION pricing.fetch_json IS 'pays for a query in a transaction of its own, and returns its rows as one object each';

ALTER FUNCTION pricing.join_graph_dot() VOLATILE;
ALTER TYPE pricing.recommendation ADD ATTRIBUTE score float8;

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

CREATE TABLE pricing.history_bucket (
    dataset int,
    buyer   int,
    bucket  int,
    entries bytea NOT NULL,
    PRIMARY KEY (dataset, buyer, bucket)
);
COMMENT ON TABLE pricing.history_bucket IS 'the older entries of a long history, spread so that a purchase reads few';
SELECT pg_catalog.pg_extension_config_dump('pricing.history_bucket', '');

ALTER TABLE pricing.write ADD is_listed boolean NOT NULL DEFAULT false;
COMMENT ON COLUMN pricing.write.is_listed IS 'it was an update, whose rows pricing.updated_row has if the table has that trigger';

CREATE TABLE pricing.updated_row (
    member     int NOT NULL,
    generation bigint NOT NULL,
    key        text[] NOT NULL,
    changed    int[] NOT NULL
);
ALTER TABLE pricing.updated_row REPLICA IDENTITY FULL;
COMMENT ON TABLE pricing.updated_row IS 'the primary key of a row that was updated after its table''s last refresh, and the positions of the columns that changed';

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

COMMENT ON VIEW pricing.parties IS 'internal: every party with its role, which is NULL once dropped';
COMMENT ON VIEW pricing.own_member IS 'internal: the tables that the current role sells';
COMMENT ON VIEW pricing.named_attribute IS 'internal: every column that has an id, with its present name';
COMMENT ON VIEW pricing.own_attribute IS 'internal: the columns that the current role''s settings refer to';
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
CREATE FUNCTION pricing.new_recommend(
    target text[], budget numeric, source text[] DEFAULT NULL, own_tables regclass[] DEFAULT NULL,
    min_quality float8 DEFAULT 0, max_informativeness float8 DEFAULT NULL, top int DEFAULT 3, seed bigint DEFAULT 0,
    search text DEFAULT 'auto', kind text DEFAULT NULL, datasets text[] DEFAULT NULL, max_tables int DEFAULT 8,
    steps int DEFAULT 300, objective text DEFAULT 'score'
) RETURNS SETOF pricing.recommendation
LANGUAGE c STABLE COST 1000000 ROWS 3 AS 'MODULE_PATHNAME', 'recommend_0_2_wrapper';
CREATE FUNCTION pricing.new_buy_recommendation(
    target text[], budget numeric, source text[] DEFAULT NULL, own_tables regclass[] DEFAULT NULL,
    min_quality float8 DEFAULT 0, max_informativeness float8 DEFAULT NULL, top int DEFAULT 3, seed bigint DEFAULT 0,
    search text DEFAULT 'auto', kind text DEFAULT NULL, datasets text[] DEFAULT NULL, max_tables int DEFAULT 8,
    steps int DEFAULT 300, max_fee numeric DEFAULT NULL, objective text DEFAULT 'score'
) RETURNS bigint
LANGUAGE c COST 1000000 AS 'MODULE_PATHNAME', 'buy_recommendation_0_2_wrapper';
CREATE FUNCTION pricing.new_price_query(query text, params text[] DEFAULT NULL) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'price_query_0_2_wrapper';
CREATE FUNCTION pricing.new_quote(query text, params text[] DEFAULT NULL) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'quote_0_2_wrapper';
CREATE FUNCTION pricing.new_buy(query text, max_price numeric DEFAULT NULL, params text[] DEFAULT NULL) RETURNS bigint
LANGUAGE c COST 100000 AS 'MODULE_PATHNAME', 'buy_0_2_wrapper';
CREATE FUNCTION pricing.new_alter_dataset(
    dataset text, min_price numeric DEFAULT NULL, quotes text DEFAULT NULL, price numeric DEFAULT NULL,
    floor numeric DEFAULT NULL, quotes_per_day int DEFAULT NULL, description text DEFAULT NULL, shows_queries boolean DEFAULT NULL
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'alter_dataset_0_2_wrapper';
CREATE FUNCTION pricing.new_use_tuple_pricing(
    dataset text, history text DEFAULT 'bitmap', fanout int DEFAULT 2, reset_history boolean DEFAULT false,
    versions text DEFAULT 'writes'
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'use_tuple_pricing_0_2_wrapper';
CREATE FUNCTION pricing.new_deposit(buyer regrole, amount numeric, reference text DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'deposit_0_2_wrapper';
CREATE FUNCTION pricing.new_withdraw(buyer regrole, amount numeric, reference text DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'withdraw_0_2_wrapper';
CREATE FUNCTION pricing.new_create_dataset(name text, tables regclass[], price numeric DEFAULT NULL, shares text DEFAULT NULL)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'create_dataset_0_2_wrapper';
CREATE FUNCTION pricing.new_use_support_pricing(
    dataset text, price numeric, formula text DEFAULT 'coverage', support_size int DEFAULT 10000,
    swap_ratio float8 DEFAULT 0.5, sampling text DEFAULT 'neighbors', seed bigint DEFAULT NULL,
    reset_history boolean DEFAULT false, shares text DEFAULT 'equal'
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'use_support_pricing_0_2_wrapper';
UPDATE pg_proc AS own
SET (pronargs, pronargdefaults, proargtypes, proargnames, proargdefaults, prosrc) =
    (stand_in.pronargs, stand_in.pronargdefaults, stand_in.proargtypes, stand_in.proargnames, stand_in.proargdefaults, stand_in.prosrc)
FROM pg_proc AS stand_in
WHERE own.pronamespace = 'pricing'::regnamespace AND own.probin = stand_in.probin
  AND stand_in.pronamespace = own.pronamespace AND stand_in.proname = 'new_' || own.proname;
DROP FUNCTION pricing.new_deposit, pricing.new_withdraw, pricing.new_recommend, pricing.new_buy_recommendation;
DROP FUNCTION pricing.new_price_query, pricing.new_quote, pricing.new_buy, pricing.new_alter_dataset, pricing.new_use_tuple_pricing;
DROP FUNCTION pricing.new_create_dataset, pricing.new_use_support_pricing;

CREATE FUNCTION pricing.counted_quotes() RETURNS TABLE (dataset int, buyer regrole, used int)
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'counted_quotes_wrapper';
COMMENT ON FUNCTION pricing.counted_quotes IS 'internal: today''s counts of exact quotes that the current role may see';

CREATE VIEW pricing.quote_usage WITH (security_barrier) AS
SELECT d.name AS dataset, q.buyer, q.used, greatest(d.quotes_per_day - q.used, 0) AS remaining
FROM pricing.counted_quotes() AS q
JOIN pricing.dataset AS d ON d.id = q.dataset
WHERE d.quotes_per_day IS NOT NULL;
COMMENT ON VIEW pricing.quote_usage IS 'the exact quotes that the current role, or its buyers, have had unpaid today (UTC)';

-- Tables that are dropped, replaced, altered and dumped.

ALTER TABLE pricing.dataset
    ADD encoding name NOT NULL DEFAULT pg_catalog.getdatabaseencoding(),
    ADD is_revived boolean NOT NULL DEFAULT false;
ALTER TABLE pricing.member
    ALTER relation DROP NOT NULL,
    ADD state text NOT NULL DEFAULT 'sold' CHECK (state IN ('sold', 'changing', 'dropped', 'removed')),
    ADD names text[] NOT NULL DEFAULT '{}',
    ADD columns text[] NOT NULL DEFAULT '{}',
    ADD owner int,
    ADD slots int[] NOT NULL DEFAULT '{}',
    ADD next_slot int NOT NULL DEFAULT 0,
    ADD key int[] NOT NULL DEFAULT '{}',
    ADD alias_buckets int NOT NULL DEFAULT 0;
ALTER TABLE pricing.identity ADD dumped_role text;
ALTER TABLE pricing.row_model ADD versions text NOT NULL DEFAULT 'writes' CHECK (versions IN ('writes', 'values'));
ALTER TABLE pricing.write REPLICA IDENTITY FULL;
ALTER TABLE pricing.earning REPLICA IDENTITY FULL;
COMMENT ON COLUMN pricing.dataset.encoding IS 'text is hashed in it, also after a dump into another; all datasets have the same';
COMMENT ON COLUMN pricing.dataset.is_revived IS 'create_dataset has found it without tables, and its seller may yet choose a model';
COMMENT ON TABLE pricing.member IS 'a table''s place in a dataset, which outlasts the table';
COMMENT ON COLUMN pricing.member.relation IS 'NULL while the place is vacant';
COMMENT ON COLUMN pricing.member.state IS 'changing only within a DDL command';
COMMENT ON COLUMN pricing.member.names IS 'those under which a successor is looked for, the latest last';
COMMENT ON COLUMN pricing.member.columns IS 'their names when the table was last seen';
COMMENT ON COLUMN pricing.member.owner IS 'the party that owned it then';
COMMENT ON COLUMN pricing.member.slots IS 'for each of the first columns, a number that it keeps when others come and go';
COMMENT ON COLUMN pricing.member.next_slot IS 'the later columns count on from here';
COMMENT ON COLUMN pricing.member.key IS 'the slots of the last key that a table in this place had, or was declared to have';
COMMENT ON COLUMN pricing.identity.dumped_role IS 'NULL but in a dump, where it stands for the role';

CREATE TABLE pricing.dormant_census (LIKE pricing.census INCLUDING INDEXES INCLUDING STORAGE, slots int[] NOT NULL);
COMMENT ON TABLE pricing.dormant_census IS 'the census of a table whose neighbors are dormant, and the slots that its columns had';

CREATE TABLE pricing.dormant_neighbor (LIKE pricing.neighbor INCLUDING INDEXES, rows bytea NOT NULL);
COMMENT ON TABLE pricing.dormant_neighbor IS 'a neighbor with hashes in place of its rows';

-- So do those whose rows or columns a refresh has found missing.
CREATE TABLE pricing.absent_neighbor (
    LIKE pricing.dormant_neighbor INCLUDING INDEXES,
    epoch int NOT NULL,
    slots int[] NOT NULL,
    key   int[] NOT NULL
);
COMMENT ON TABLE pricing.absent_neighbor IS 'a void neighbor that may come back, with the epoch in which it went and the columns that its table had';

CREATE TABLE pricing.absence (
    member int,
    epoch  int,
    rows   bytea NOT NULL,
    PRIMARY KEY (member, epoch)
);
COMMENT ON TABLE pricing.absence IS 'the hashes of the sampled rows that a refresh found missing';

CREATE TABLE pricing.added_column (
    member int,
    slot   int,
    PRIMARY KEY (member, slot)
);
COMMENT ON TABLE pricing.added_column IS 'a column that is newer than its table''s neighbors, and that none of them changes yet';

CREATE TABLE pricing.lapsed_cells (
    member int,
    slot   int,
    cells  bytea NOT NULL,
    PRIMARY KEY (member, slot)
);
COMMENT ON TABLE pricing.lapsed_cells IS 'hashes of what the neighbors'' rows had in a column that a successor lacks';

SELECT pg_catalog.pg_extension_config_dump('pricing.lapsed_cells', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.absent_neighbor', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.absence', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.added_column', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.dormant_census', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.dormant_neighbor', '');

CREATE TABLE pricing.imprint (
    member int,
    facet  int,
    number int,
    slots  int[] NOT NULL,
    rows   bytea NOT NULL,
    PRIMARY KEY (member, facet, number)
);
ALTER TABLE pricing.imprint ALTER rows SET STORAGE EXTERNAL;
COMMENT ON TABLE pricing.imprint IS 'hashes of a table''s cells from before a change, and the names that histories had for its rows';
COMMENT ON COLUMN pricing.imprint.facet IS '0 for whole rows, more for the values of one column, or -1 less the slot of a column that has lapsed';

CREATE TABLE pricing.alias (
    member int,
    bucket int,
    pairs  bytea NOT NULL,
    PRIMARY KEY (member, bucket)
);
ALTER TABLE pricing.alias ALTER pairs SET STORAGE EXTERNAL;
COMMENT ON TABLE pricing.alias IS 'the names that a change has given to unchanged rows, each with the one that histories go on using';

CREATE TABLE pricing.former_column (
    member    int,
    slot      int NOT NULL,
    name      text,
    spelling  text NOT NULL,
    is_lapsed boolean NOT NULL,
    PRIMARY KEY (member, name)
);
COMMENT ON TABLE pricing.former_column IS 'a column as it was before a change that is still under way, or before a successor lacked it';
COMMENT ON COLUMN pricing.former_column.spelling IS 'what its type has in common with those that write the same values alike';

SELECT pg_catalog.pg_extension_config_dump('pricing.former_column', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.imprint', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.alias', '');

-- No view, since pg_dump refuses to read one. It runs with the caller's rights.
CREATE FUNCTION pricing.present_member() RETURNS TABLE (id int, names text[], columns text[], role oid)
LANGUAGE sql STABLE BEGIN ATOMIC
    SELECT m.id, pg_catalog.array_remove(m.names, n.name) || n.name,
           ARRAY(SELECT attname::text FROM pg_catalog.pg_attribute
                 WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
           c.relowner
    FROM pricing.member AS m
    JOIN pg_catalog.pg_class AS c ON c.oid = m.relation
    JOIN pg_catalog.pg_namespace AS s ON s.oid = c.relnamespace,
    LATERAL (SELECT pg_catalog.format('%I.%I', s.nspname, c.relname)) AS n (name);
END;
COMMENT ON FUNCTION pricing.present_member IS 'internal: what a place would remember if its table went now';

CREATE FUNCTION pricing.forget_values(vacant int) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM pricing.sample WHERE member = vacant;
    DELETE FROM pricing.updated_row WHERE member = vacant;
    DELETE FROM pricing.sample_column WHERE attribute IN (SELECT id FROM pricing.attribute WHERE member = vacant);
    DELETE FROM pricing.join_edge WHERE vacant IN (member, other);
    UPDATE pricing.row_terms SET bounds = '{}' WHERE member = vacant;
END
$$;
COMMENT ON FUNCTION pricing.forget_values IS 'internal: deletes what was copied from a table that has left its place';

-- A regclass or a regrole that is missing in the restore would fail the COPY of all rows. So a dump
-- has names in their place, which these triggers look up one by one.
SELECT pg_catalog.pg_extension_config_dump('pricing.member', 'WHERE false UNION ALL
    SELECT id, dataset, NULL, state, coalesce(p.names, m.names), coalesce(p.columns, m.columns), owner, slots, next_slot, key, alias_buckets
    FROM pricing.member AS m LEFT JOIN pricing.present_member() AS p USING (id)');
SELECT pg_catalog.pg_extension_config_dump('pricing.identity', 'WHERE false UNION ALL
    SELECT NULL, party, rolname::text FROM pricing.identity JOIN pg_catalog.pg_roles ON oid = role::oid');

CREATE FUNCTION pricing.find_table() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    name text := NEW.names[cardinality(NEW.names)];
BEGIN
    NEW.relation := to_regclass(name);
    IF NEW.relation IS NULL THEN
        NEW.state := 'dropped';
        RAISE WARNING 'table % is missing, and its dataset keeps its place', name
            USING HINT = 'Load it, and call pricing.refresh_dataset.';
    END IF;
    RETURN NEW;
END
$$;
COMMENT ON FUNCTION pricing.find_table() IS 'looks up the table of a restored member';

CREATE FUNCTION pricing.find_role() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    NEW.role := (SELECT oid FROM pg_roles WHERE rolname = NEW.dumped_role);
    IF NEW.role IS NULL THEN
        RAISE WARNING 'role "%" is missing, and its account is kept without it', NEW.dumped_role
            USING HINT = 'pricing.reassign_account gives the account to a role, and pricing.pay_out empties it.';
        RETURN NULL;
    END IF;
    NEW.dumped_role := NULL;
    RETURN NEW;
END
$$;
COMMENT ON FUNCTION pricing.find_role() IS 'looks up the role of a restored party';

CREATE TRIGGER find_table BEFORE INSERT ON pricing.member FOR EACH ROW
WHEN (NEW.relation IS NULL AND NEW.state = 'sold') EXECUTE FUNCTION pricing.find_table();
CREATE TRIGGER find_role BEFORE INSERT ON pricing.identity FOR EACH ROW
WHEN (NEW.role IS NULL) EXECUTE FUNCTION pricing.find_role();
ALTER TABLE pricing.member ENABLE ALWAYS TRIGGER find_table;
ALTER TABLE pricing.identity ENABLE ALWAYS TRIGGER find_role;
COMMENT ON TRIGGER find_table ON pricing.member IS 'looks up the table of a restored member';
COMMENT ON TRIGGER find_role ON pricing.identity IS 'looks up the role of a restored party';

-- sources has, for each column, the position that it had before, or NULL. There were width columns.
CREATE FUNCTION pricing.move_columns(moved int, sources int[], width int) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    gone   int[] := ARRAY(SELECT id FROM pricing.attribute AS a WHERE member = moved AND array_position(sources, a.position) IS NULL);
    losses bigint;
BEGIN
    WITH views AS (DELETE FROM pricing.view_price WHERE member = moved AND attributes && gone RETURNING 1),
         points AS (DELETE FROM pricing.price_point WHERE attributes && gone RETURNING 1)
    SELECT count(*) INTO losses FROM (TABLE views UNION ALL TABLE points) AS lost;
    IF losses > 0 THEN
        RAISE WARNING 'the prices on a dropped column of % are dropped with it', (SELECT relation FROM pricing.member WHERE id = moved);
    END IF;
    DELETE FROM pricing.attribute WHERE id = ANY (gone);
    UPDATE pricing.attribute AS a SET position = array_position(sources, a.position) - 1 WHERE member = moved;
    UPDATE pricing.member
    SET slots = ARRAY(SELECT coalesce(slots[source + 1], next_slot - cardinality(slots)
                                      + coalesce(source, width - 1 + count(*) FILTER (WHERE source IS NULL) OVER (ORDER BY place)))
                      FROM unnest(sources) WITH ORDINALITY AS listed (source, place) ORDER BY place),
        next_slot = next_slot - cardinality(slots) + width + cardinality(array_positions(sources, NULL))
    WHERE id = moved;
END
$$;
COMMENT ON FUNCTION pricing.move_columns IS 'internal: has a table''s settings follow its columns';

CREATE FUNCTION pricing.before_ddl() RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'before_ddl_wrapper';
COMMENT ON FUNCTION pricing.before_ddl() IS 'notes what buyers own of the tables that a command may drop or reshape';

CREATE FUNCTION pricing.after_ddl() RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'after_ddl_wrapper';
COMMENT ON FUNCTION pricing.after_ddl() IS 'carries what buyers own over to the tables that a command has changed';

CREATE EVENT TRIGGER pricing_before_ddl ON ddl_command_start
WHEN TAG IN ('ALTER TABLE', 'ALTER DOMAIN', 'ALTER TYPE', 'DROP TABLE', 'DROP MATERIALIZED VIEW', 'DROP VIEW', 'DROP FOREIGN TABLE',
             'DROP SCHEMA', 'DROP TYPE', 'DROP DOMAIN', 'DROP COLLATION', 'DROP FUNCTION', 'DROP EXTENSION', 'DROP OWNED')
EXECUTE FUNCTION pricing.before_ddl();
CREATE EVENT TRIGGER pricing_after_ddl ON ddl_command_end
WHEN TAG IN ('ALTER TABLE', 'ALTER DOMAIN', 'ALTER TYPE', 'DROP TABLE', 'DROP MATERIALIZED VIEW', 'DROP VIEW', 'DROP FOREIGN TABLE',
             'DROP SCHEMA', 'DROP TYPE', 'DROP DOMAIN', 'DROP COLLATION', 'DROP FUNCTION', 'DROP EXTENSION', 'DROP OWNED',
             'ALTER MATERIALIZED VIEW', 'REFRESH MATERIALIZED VIEW', 'CREATE FOREIGN TABLE', 'ALTER FOREIGN TABLE',
             'CREATE SUBSCRIPTION', 'ALTER SUBSCRIPTION')
EXECUTE FUNCTION pricing.after_ddl();
ALTER EVENT TRIGGER pricing_before_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER pricing_after_ddl ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER pricing_before_ddl IS 'notes what buyers own of the tables that a command may drop or reshape';
COMMENT ON EVENT TRIGGER pricing_after_ddl IS 'carries what buyers own over to the tables that a command has changed';

UPDATE pricing.member AS m SET (names, columns, owner) = (p.names, p.columns, (SELECT party FROM pricing.identity WHERE role::oid = p.role))
FROM pricing.present_member() AS p WHERE p.id = m.id;

DO $$
DECLARE
    stored regclass;
BEGIN
    FOR stored IN SELECT inhrelid FROM pg_inherits WHERE inhparent = 'pricing.support_row'::regclass LOOP
        EXECUTE format('ALTER TABLE %s REPLICA IDENTITY FULL', stored);
    END LOOP;
END $$;

-- What a subscription has written so far must be noticed after it is dropped.
INSERT INTO pricing.write SELECT id, 0, false FROM pricing.member WHERE relation IN (SELECT srrelid FROM pg_subscription_rel);

DROP EVENT TRIGGER pricing_note_rewrite;
DROP FUNCTION pricing.note_rewrite();

CREATE FUNCTION pricing.add_table(dataset text, relation regclass, price numeric DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'add_table_wrapper';
COMMENT ON FUNCTION pricing.add_table IS 'puts one more table in a dataset, or puts one back; a price is added to the dataset''s';

CREATE FUNCTION pricing.remove_table(dataset text, relation regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'remove_table_wrapper';
COMMENT ON FUNCTION pricing.remove_table IS 'takes a table off sale; buyers keep what they own, should it come back';

CREATE FUNCTION pricing.discard_sold_answers(dataset text, sold_before timestamptz DEFAULT NULL) RETURNS bigint
LANGUAGE c AS 'MODULE_PATHNAME', 'discard_sold_answers_wrapper';
COMMENT ON FUNCTION pricing.discard_sold_answers IS 'frees the stored answers that a dataset had a part in; returns how many';

CREATE FUNCTION pricing.reassign_account(buyer_name text, buyer regrole) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'reassign_account_wrapper';
COMMENT ON FUNCTION pricing.reassign_account IS 'gives a dropped role''s balance, and what it owned, to another role';

CREATE FUNCTION pricing.pay_out(buyer_name text) RETURNS numeric
LANGUAGE c AS 'MODULE_PATHNAME', 'pay_out_wrapper';
COMMENT ON FUNCTION pricing.pay_out IS 'records the payment of a dropped role''s whole balance, and returns the amount';

CREATE FUNCTION pricing.is_marked(member int, generation bigint, is_insert boolean, is_listed boolean) RETURNS boolean
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'is_marked_wrapper';
COMMENT ON FUNCTION pricing.is_marked IS 'internal: whether pricing.write has this row, read so that serializable writers do not conflict';

CREATE OR REPLACE FUNCTION pricing.note_write() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    watched  int := TG_ARGV[0];
    latest   bigint := coalesce(pg_sequence_last_value('pricing.generation'), 0);
    inserted boolean := TG_OP = 'INSERT';
    updated  boolean := TG_OP = 'UPDATE';
    is_known boolean;
BEGIN
    IF current_setting('transaction_isolation') = 'serializable' THEN
        is_known := pricing.is_marked(watched, latest, inserted, updated);
    ELSE
        is_known := EXISTS (SELECT FROM pricing.write WHERE member = watched AND generation = latest AND is_insert = inserted AND is_listed = updated);
    END IF;
    IF NOT is_known THEN
        INSERT INTO pricing.write VALUES (watched, latest, inserted, updated);
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION pricing.note_write() IS 'records the first write to a table on sale';

CREATE FUNCTION pricing.note_update() RETURNS trigger
LANGUAGE c SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'note_update_wrapper';
COMMENT ON FUNCTION pricing.note_update() IS 'lists the first rows that are updated in a table on sale';

CREATE FUNCTION pricing.follow_drops() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    dropped record;
BEGIN
    FOR dropped IN
        SELECT m.id, m.dataset, m.relation, m.state, min(d.object_identity) FILTER (WHERE d.objsubid = 0) AS name,
               array_agg(d.objsubid) AS numbers
        FROM pg_event_trigger_dropped_objects() AS d
        JOIN pricing.member AS m ON d.classid = 'pg_class'::regclass AND d.objid = m.relation::oid
        GROUP BY m.id
    LOOP
        -- If pricing.before_ddl did not see this coming, the stored rows and their versions mean nothing now.
        IF dropped.state <> 'changing' THEN
            IF to_regclass('pricing.support_row_' || dropped.id) IS NOT NULL THEN
                EXECUTE format('DROP TABLE pricing.%I', 'support_row_' || dropped.id);
            END IF;
            IF EXISTS (SELECT FROM pricing.history WHERE dataset = dropped.dataset) THEN
                RAISE WARNING 'buyers may have to pay again for the rows of %', coalesce(dropped.name, dropped.relation::text);
            END IF;
        END IF;
        IF dropped.name IS NOT NULL THEN
            UPDATE pricing.member SET relation = NULL, state = 'dropped', names = array_remove(names, dropped.name) || dropped.name
            WHERE id = dropped.id;
            PERFORM pricing.forget_values(dropped.id);
            RAISE WARNING 'table % was on sale in dataset "%"', dropped.name, (SELECT name FROM pricing.dataset WHERE id = dropped.dataset)
                USING DETAIL = 'The dataset keeps its place, its prices and what buyers own.',
                      HINT = 'pricing.refresh_dataset takes up the table that replaces it.';
        ELSE
            PERFORM pricing.move_columns(dropped.id, coalesce(array_agg(a.position ORDER BY attnum) FILTER (WHERE NOT attisdropped), '{}'),
                                         count(*)::int)
            FROM (SELECT attnum, attisdropped, row_number() OVER (ORDER BY attnum)::int - 1 AS position FROM pg_attribute
                  WHERE attrelid = dropped.relation AND attnum > 0 AND (NOT attisdropped OR attnum = ANY (dropped.numbers))) AS a;
        END IF;
    END LOOP;
END
$$;
COMMENT ON FUNCTION pricing.follow_drops IS 'internal: vacates a dropped table''s place, and forgets a dropped column';

CREATE FUNCTION pricing.follow_drops_as_of_now() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'follow_drops_as_of_now_wrapper';
COMMENT ON FUNCTION pricing.follow_drops_as_of_now IS 'internal: calls pricing.follow_drops on the latest state of the catalog';

CREATE OR REPLACE FUNCTION pricing.forget_dropped() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
BEGIN
    IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable')
       AND EXISTS (SELECT FROM pg_event_trigger_dropped_objects() JOIN pricing.member ON objid = relation::oid) THEN
        PERFORM pricing.follow_drops_as_of_now();
    ELSE
        PERFORM pricing.follow_drops();
    END IF;
    IF EXISTS (SELECT FROM pg_event_trigger_dropped_objects() WHERE classid = 'pg_proc'::regclass) THEN
        DELETE FROM pricing.admitted_function WHERE signature NOT IN (SELECT oid::regprocedure::text FROM pg_proc);
    END IF;
END
$$;
COMMENT ON FUNCTION pricing.forget_dropped() IS 'vacates a dropped table''s place, and forgets a dropped column or function';
COMMENT ON EVENT TRIGGER pricing_forget_dropped IS 'vacates a dropped table''s place, and forgets a dropped column or function';

CREATE FUNCTION pricing.before_grant() RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'before_grant_wrapper';
COMMENT ON FUNCTION pricing.before_grant() IS 'lets GRANT and REVOKE name a function by the signature of an earlier release';

CREATE EVENT TRIGGER pricing_before_grant ON ddl_command_start WHEN TAG IN ('GRANT', 'REVOKE') EXECUTE FUNCTION pricing.before_grant();
ALTER EVENT TRIGGER pricing_before_grant ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER pricing_before_grant IS 'lets GRANT and REVOKE name a function by the signature of an earlier release';

-- The storefront.

ALTER TABLE pricing.dataset
    ADD description text,
    ADD shows_queries boolean NOT NULL DEFAULT false,
    ADD monthly_cap numeric CHECK (monthly_cap >= 0),
    ADD monthly_credit numeric CHECK (monthly_credit >= 0),
    ADD trial_credit numeric CHECK (trial_credit >= 0),
    ADD time_zone text NOT NULL DEFAULT 'UTC';
ALTER TABLE pricing.account ADD monthly_budget numeric CHECK (monthly_budget >= 0), ADD time_zone text NOT NULL DEFAULT 'UTC';
ALTER TABLE pricing.purchase ADD made_by int;
ALTER TABLE pricing.entry
    ADD reference text,
    ADD dataset_id int,
    ADD buyer int,
    ADD monthly_credit numeric NOT NULL DEFAULT 0.000000,
    ADD trial_credit numeric NOT NULL DEFAULT 0.000000,
    ADD waived numeric NOT NULL DEFAULT 0.000000,
    ADD shows_query boolean NOT NULL DEFAULT false,
    ADD month date;
DROP INDEX pricing.purchase_buyer_idx;
CREATE INDEX ON pricing.purchase (buyer, purchased_at);
CREATE INDEX ON pricing.purchase (made_by, purchased_at) WHERE made_by IS NOT NULL;
COMMENT ON TABLE pricing.allowance IS 'a role whose members may buy from a dataset; party 0 is PUBLIC';
COMMENT ON COLUMN pricing.purchase.made_by IS 'the party of the member, if the buyer is a team';
CREATE INDEX ON pricing.entry (buyer, dataset_id, entered_at) WHERE buyer IS NOT NULL;
CREATE INDEX ON pricing.entry (buyer, dataset_id) WHERE buyer IS NOT NULL AND trial_credit <> 0;
CREATE UNIQUE INDEX ON pricing.entry (reference, kind) WHERE reference IS NOT NULL AND book = 'account';
COMMENT ON COLUMN pricing.entry.buyer IS 'for revenue, whose plan it counts in';
COMMENT ON COLUMN pricing.entry.waived IS 'like the two credits, a part of the price that was not paid in money';
COMMENT ON COLUMN pricing.entry.shows_query IS 'all datasets of the purchase said at that time that their sellers see queries';
COMMENT ON COLUMN pricing.entry.month IS 'by the time zone that its dataset or account had then; NULL for UTC';

CREATE TABLE pricing.teammate (
    party int PRIMARY KEY,
    team  int NOT NULL
);
COMMENT ON TABLE pricing.teammate IS 'a party that buys with a team''s account, for as long as it inherits from the team''s role';

SELECT pg_catalog.pg_extension_config_dump('pricing.teammate', '');

CREATE TABLE pricing.showing (LIKE pricing.allowance INCLUDING INDEXES);
COMMENT ON TABLE pricing.showing IS 'a role whose members find a dataset in the catalog; party 0 is PUBLIC';

SELECT pg_catalog.pg_extension_config_dump('pricing.showing', '');

CREATE VIEW pricing.payer AS
SELECT i.role, coalesce((SELECT t.team FROM pricing.teammate AS t JOIN pricing.identity AS j ON j.party = t.team
                         WHERE t.party = i.party AND pg_catalog.pg_has_role(i.role::oid, j.role::oid, 'USAGE')), i.party) AS payer
FROM pricing.identity AS i;
COMMENT ON VIEW pricing.payer IS 'internal: the party whose account and history a role buys with';

CREATE VIEW pricing.spending AS
SELECT a.party, a.monthly_budget, (
    SELECT coalesce(sum(CASE WHEN pricing.is_pending(b.xmin) THEN b.quoted ELSE b.amount END + (
               SELECT coalesce(sum(amount), 0) FROM pricing.entry WHERE purchase = b.id AND book = 'revenue' AND kind = 'refund')), 0.000000)
    FROM pricing.purchase AS b
    WHERE (b.buyer = a.party OR b.made_by = a.party) AND b.quoted > 0
      AND b.purchased_at >= (SELECT date_trunc('month', clock_timestamp(), a.time_zone))
) AS spent
FROM pricing.account AS a;
COMMENT ON VIEW pricing.spending IS 'internal: what this month''s purchases have cost a party, with those that it made for a team';

CREATE VIEW pricing.open_dataset AS
SELECT a.dataset, r.oid AS role, r.rolname AS name
FROM pg_catalog.pg_roles AS r, pricing.allowance AS a
WHERE a.party = 0 OR (SELECT pg_catalog.pg_has_role(r.oid, i.role::oid, 'MEMBER') FROM pricing.identity AS i WHERE i.party = a.party);
COMMENT ON VIEW pricing.open_dataset IS 'internal: the datasets that each role is allowed to buy from';

CREATE OR REPLACE VIEW pricing.caller AS
SELECT (SELECT party FROM pricing.identity WHERE role::oid = r.oid) AS party,
       ARRAY(SELECT party FROM pricing.identity WHERE pg_catalog.pg_has_role(role::oid, 'USAGE')) AS acts_for,
       r.rolsuper AS is_superuser,
       pg_catalog.has_function_privilege('pricing.deposit(regrole, numeric, text)'::regprocedure, 'EXECUTE') AS is_operator,
       ARRAY(SELECT party FROM pricing.identity WHERE role::oid = r.oid
             UNION SELECT payer FROM pricing.payer WHERE role::oid = r.oid) AS accounts
FROM pg_catalog.pg_roles AS r
WHERE r.rolname = current_user;
COMMENT ON VIEW pricing.caller IS 'internal: who is reading the other views';

CREATE OR REPLACE VIEW pricing.accounts WITH (security_barrier) AS
SELECT p.role AS buyer, a.balance - CASE WHEN pricing.is_pending(a.xmin) THEN a.held ELSE 0 END AS balance,
       a.credit_limit, p.name AS buyer_name, a.monthly_budget,
       (SELECT spent FROM pricing.spending WHERE party = a.party) AS spent_this_month, a.time_zone,
       (SELECT t.role FROM pricing.payer AS y JOIN pricing.identity AS t ON t.party = y.payer
        WHERE y.role = p.role AND y.payer <> a.party) AS team
FROM pricing.account AS a
JOIN pricing.parties AS p ON p.id = a.party
WHERE a.party = ANY ((SELECT accounts FROM pricing.caller)::int[]) OR (SELECT is_operator FROM pricing.caller);
COMMENT ON VIEW pricing.accounts IS 'the funds of the current role and of its team; for an operator, everyone''s';

CREATE OR REPLACE VIEW pricing.purchases WITH (security_barrier) AS
SELECT b.id, p.role AS buyer, coalesce(b.query, s.query) AS query,
       CASE WHEN pricing.is_pending(b.xmin) THEN b.quoted ELSE b.amount END AS amount,
       b.purchased_at, s.expires_at,
       (SELECT string_agg(format('%I %s', name, type), ', ')
        FROM unnest(pricing.unique_names(s.names), s.types) AS c (name, type)) AS columns,
       p.name AS buyer_name,
       (SELECT coalesce(-sum(amount), 0.000000) FROM pricing.entry
        WHERE purchase = b.id AND book = 'revenue' AND kind = 'refund') AS refunded,
       coalesce(b.params, s.params) AS params, m.role AS member, m.name AS member_name,
       (SELECT sum(monthly_credit + trial_credit) FROM pricing.entry
        WHERE purchase = b.id AND book = 'revenue' AND kind = 'purchase' AND NOT (is_veiled AND pricing.is_pending(xmin))) AS credited
FROM pricing.purchase AS b
JOIN pricing.parties AS p ON p.id = b.buyer
LEFT JOIN pricing.parties AS m ON m.id = b.made_by
LEFT JOIN pricing.stored_answer AS s ON s.purchase = b.id
WHERE b.buyer = ANY ((SELECT accounts FROM pricing.caller)::int[]) OR (SELECT is_superuser FROM pricing.caller);
COMMENT ON VIEW pricing.purchases IS 'the purchases of the current role and of its team; for a superuser, everyone''s';

CREATE OR REPLACE VIEW pricing.ledger WITH (security_barrier) AS
SELECT e.transfer, e.line, e.entered_at, e.kind, e.book, p.role AS party, e.dataset, e.purchase, e.amount,
       p.name AS party_name, e.party AS party_id, e.reference, e.monthly_credit + e.trial_credit AS credited, e.waived,
       coalesce(e.month, date_trunc('month', e.entered_at AT TIME ZONE 'UTC')::date) AS month
FROM pricing.entry AS e
JOIN pricing.parties AS p ON p.id = e.party
WHERE NOT (e.is_veiled AND pricing.is_pending(e.xmin))
  AND ((SELECT is_operator FROM pricing.caller)
       OR e.book = 'account' AND e.party = ANY ((SELECT accounts FROM pricing.caller)::int[])
       OR e.book = 'revenue' AND e.party = ANY ((SELECT acts_for FROM pricing.caller)::int[]));
COMMENT ON VIEW pricing.ledger IS 'the entries in the current role''s account and revenue; for an operator, all';

CREATE OR REPLACE VIEW pricing.buyer_statements AS
SELECT party AS buyer, month,
       sum(sum(amount)) OVER so_far - sum(amount) AS opening_balance,
       coalesce(sum(amount) FILTER (WHERE kind = 'deposit'), 0.000000) AS deposited,
       coalesce(-sum(amount) FILTER (WHERE kind = 'withdrawal'), 0.000000) AS withdrawn,
       coalesce(-sum(amount) FILTER (WHERE kind = 'purchase'), 0.000000) AS spent,
       sum(sum(amount)) OVER so_far AS closing_balance,
       count(*) FILTER (WHERE kind = 'purchase') AS purchases,
       party_name AS buyer_name,
       coalesce(sum(amount) FILTER (WHERE kind = 'refund'), 0.000000) AS refunded,
       -sum(credited) AS credited, -sum(waived) AS waived
FROM pricing.ledger
WHERE book = 'account'
GROUP BY party_id, party, party_name, month
WINDOW so_far AS (PARTITION BY party_id ORDER BY month);
COMMENT ON VIEW pricing.buyer_statements IS 'an account in each month in which it moved, by its time zone';

CREATE OR REPLACE VIEW pricing.seller_statements AS
SELECT party AS seller, month, dataset, count(*) FILTER (WHERE kind = 'purchase') AS sales, sum(amount) AS amount,
       party_name AS seller_name, sum(credited) AS credited, sum(waived) AS waived
FROM pricing.ledger
WHERE book = 'revenue'
GROUP BY party_id, party, party_name, month, dataset;
COMMENT ON VIEW pricing.seller_statements IS 'a dataset''s revenue in each month, by its time zone';

CREATE OR REPLACE VIEW pricing.open_member AS
SELECT m.id, m.dataset, m.relation, o.id IS NOT NULL AS is_own
FROM pricing.member AS m LEFT JOIN pricing.own_member AS o USING (id)
WHERE o.id IS NOT NULL OR m.dataset IN (SELECT dataset FROM pricing.open_dataset WHERE name = current_user);
COMMENT ON VIEW pricing.open_member IS 'internal: the tables that the current role sells or may buy from';

-- Setting prices.

ALTER TABLE pricing.support ADD shares text NOT NULL DEFAULT 'equal' CHECK (shares IN ('equal', 'size'));

CREATE FUNCTION pricing.set_shares(dataset text, shares text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_shares_wrapper';
COMMENT ON FUNCTION pricing.set_shares IS 'has the tables share the price equally or by size; buyers keep what they own';

ALTER TABLE pricing.price_point ADD is_valuation boolean NOT NULL DEFAULT false;
COMMENT ON COLUMN pricing.price_point.is_valuation IS 'its price is only the most that one buyer would pay';

CREATE FUNCTION pricing.fit_prices(dataset text, queries text[], valuations numeric[]) RETURNS numeric
LANGUAGE c AS 'MODULE_PATHNAME', 'fit_prices_wrapper';
COMMENT ON FUNCTION pricing.fit_prices IS 'sets the weights that earn most from buyers with these valuations; returns that revenue';

CREATE OR REPLACE VIEW pricing.price_points WITH (security_barrier) AS
SELECT d.name AS dataset, p.query, p.price
FROM pricing.price_point AS p
JOIN pricing.dataset AS d ON d.id = p.dataset
WHERE p.dataset = ANY (ARRAY(SELECT dataset FROM pricing.own_member)) AND NOT p.is_valuation;

CREATE VIEW pricing.valuations WITH (security_barrier) AS
SELECT d.name AS dataset, p.query, p.price AS valuation
FROM pricing.price_point AS p
JOIN pricing.dataset AS d ON d.id = p.dataset
WHERE p.dataset = ANY (ARRAY(SELECT dataset FROM pricing.own_member)) AND p.is_valuation;
COMMENT ON VIEW pricing.valuations IS 'the demand that the current role''s datasets are fitted to';

CREATE FUNCTION pricing.price_report(dataset text)
RETURNS TABLE (relation regclass, item text, attribute text, price numeric, warning text, remedy text, query text)
LANGUAGE c STABLE COST 100000 ROWS 50 AS 'MODULE_PATHNAME', 'price_report_wrapper';
COMMENT ON FUNCTION pricing.price_report IS 'what each table, column, row and average costs, with warnings and the calls that mend them';

CREATE OR REPLACE VIEW pricing.datasets WITH (security_barrier) AS
SELECT d.name, t.seller, t.tables, d.model, s.price,
       coalesce(d.min_price, round(ceil(s.price * 1000000 / s.size) / 1000000, 6), 0.000000) AS min_price,
       d.quotes, s.formula, s.size AS support_size, s.sampling, s.refreshed_at,
       CASE WHEN t.is_own AND t.tables <> '{}' THEN pricing.drift(d.name) END AS drift,
       CASE WHEN t.is_own THEN ARRAY(
           SELECT p.role FROM pricing.allowance AS a JOIN pricing.parties AS p ON p.id = a.party
           WHERE a.dataset = d.id AND p.role IS NOT NULL ORDER BY p.name) END AS buyers,
       ARRAY(SELECT signature FROM pricing.admitted_function WHERE dataset = d.id ORDER BY 1) AS functions,
       d.history,
       CASE WHEN d.model = 'provenance' THEN r.norm END AS norm,
       CASE WHEN d.model = 'provenance' THEN r.method END AS method,
       CASE WHEN d.history = 'coupons' THEN r.fanout END AS fanout,
       coalesce(d.floor, CASE WHEN d.min_price = 0 THEN 0 ELSE 0.5 END) AS floor,
       d.quotes_per_day, t.missing_tables,
       CASE WHEN d.model = 'tuples' THEN r.versions END AS versions, s.shares,
       d.description, d.shows_queries, d.monthly_cap, d.monthly_credit, d.trial_credit, d.time_zone,
       EXISTS (SELECT FROM pricing.allowance WHERE dataset = d.id AND party = 0) AS is_public,
       CASE WHEN t.is_own THEN ARRAY(
           SELECT coalesce(p.name, 'public') FROM pricing.showing AS a LEFT JOIN pricing.parties AS p ON p.id = a.party
           WHERE a.dataset = d.id AND (a.party = 0 OR p.role IS NOT NULL) ORDER BY 1) END AS shown_to
FROM pricing.dataset AS d
CROSS JOIN LATERAL (
    SELECT coalesce(min(c.relowner), min(i.role::oid))::regrole AS seller,
           array_remove(array_agg(c.oid::regclass ORDER BY m.id), NULL) AS tables,
           array_remove(array_agg(CASE m.state WHEN 'dropped' THEN m.names[1] END ORDER BY m.id), NULL) AS missing_tables,
           coalesce(bool_and(pg_catalog.pg_has_role(c.relowner, 'USAGE')), bool_and(pg_catalog.pg_has_role(i.role::oid, 'USAGE')),
                    (SELECT is_superuser FROM pricing.caller)) AS is_own
    FROM pricing.member AS m
    LEFT JOIN pg_catalog.pg_class AS c ON c.oid = m.relation
    LEFT JOIN pricing.identity AS i ON i.party = m.owner AND i.role::oid IN (SELECT oid FROM pg_catalog.pg_roles)
    WHERE m.dataset = d.id
) AS t
LEFT JOIN pricing.support AS s ON s.dataset = d.id
LEFT JOIN pricing.row_model AS r ON r.dataset = d.id
WHERE t.is_own OR d.id IN (SELECT dataset FROM pricing.open_dataset WHERE name = current_user);
COMMENT ON VIEW pricing.datasets IS 'the datasets that the current role sells or may buy from';

CREATE FUNCTION pricing.allow(dataset text, audience text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'allow_audience_wrapper';
COMMENT ON FUNCTION pricing.allow(text, text) IS 'lets a role and its members, or public, buy from a dataset';

CREATE FUNCTION pricing.disallow(dataset text, audience text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'disallow_audience_wrapper';
COMMENT ON FUNCTION pricing.disallow(text, text) IS 'undoes pricing.allow; buyers keep what they have bought';

CREATE FUNCTION pricing.show_dataset(dataset text, audience text DEFAULT 'public') RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'show_dataset_wrapper';
COMMENT ON FUNCTION pricing.show_dataset IS 'lists a dataset in pricing.catalog for roles that may not buy from it yet';

CREATE FUNCTION pricing.hide_dataset(dataset text, audience text DEFAULT 'public') RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'hide_dataset_wrapper';
COMMENT ON FUNCTION pricing.hide_dataset IS 'undoes pricing.show_dataset';

CREATE FUNCTION pricing.set_plan(
    dataset text, monthly_cap numeric DEFAULT NULL, monthly_credit numeric DEFAULT NULL, trial_credit numeric DEFAULT NULL,
    time_zone text DEFAULT NULL
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_plan_wrapper';
COMMENT ON FUNCTION pricing.set_plan IS 'sets the cap and the credits that each buyer of a dataset gets; NULL for none';

CREATE FUNCTION pricing.set_budget(monthly numeric, time_zone text DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_budget_wrapper';
COMMENT ON FUNCTION pricing.set_budget IS 'sets the most that the caller''s account spends in a month; NULL for no limit';

CREATE FUNCTION pricing.set_team(team regrole, member regrole DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_team_wrapper';
COMMENT ON FUNCTION pricing.set_team IS 'has a member of a role buy with its account and its history; NULL for their own';

CREATE FUNCTION pricing.plan_rests()
RETURNS TABLE (dataset int, under_cap numeric, monthly_credit numeric, trial_credit numeric)
LANGUAGE c STABLE ROWS 10 AS 'MODULE_PATHNAME', 'plan_rests_wrapper';
COMMENT ON FUNCTION pricing.plan_rests IS 'internal: what the current role has left of each plan';

CREATE VIEW pricing.catalog WITH (security_barrier) AS
SELECT d.name AS dataset, m.relation, a.attname::text AS attribute, pg_catalog.format_type(a.atttypid, a.atttypmod) AS type,
       pg_catalog.col_description(c.oid, a.attnum) AS description, a.attnum AS position,
       pg_catalog.obj_description(c.oid, 'pg_class') AS relation_description, d.description AS dataset_description,
       c.relowner::regrole AS seller, d.model, s.price, d.monthly_cap, d.monthly_credit, d.trial_credit, d.shows_queries,
       d.id IN (SELECT dataset FROM pricing.open_member) AS may_buy
FROM pricing.dataset AS d
JOIN pricing.member AS m ON m.dataset = d.id
JOIN pg_catalog.pg_class AS c ON c.oid = m.relation
JOIN pg_catalog.pg_attribute AS a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
LEFT JOIN pricing.support AS s ON s.dataset = d.id
WHERE d.id = ANY (ARRAY(
    SELECT dataset FROM pricing.open_member
    UNION ALL SELECT dataset FROM pricing.showing LEFT JOIN pricing.identity USING (party)
              WHERE party = 0 OR pg_catalog.pg_has_role(role::oid, 'MEMBER')))
ORDER BY d.name, m.id, a.attnum;
COMMENT ON VIEW pricing.catalog IS 'each column that the current role sells, may buy, or is shown';

CREATE VIEW pricing.plans WITH (security_barrier) AS
SELECT d.name AS dataset, d.monthly_cap, d.monthly_credit, d.trial_credit, d.time_zone,
       r.under_cap AS left_to_pay, r.monthly_credit AS monthly_credit_left, r.trial_credit AS trial_credit_left
FROM pricing.plan_rests() AS r JOIN pricing.dataset AS d ON d.id = r.dataset;
COMMENT ON VIEW pricing.plans IS 'the plans that the current role buys under, and what it has left of them';

CREATE VIEW pricing.sales WITH (security_barrier) AS
SELECT e.dataset, e.purchase, p.role AS buyer, b.purchased_at, e.amount,
       e.monthly_credit + e.trial_credit AS credited, e.waived, -r.amount AS refunded,
       CASE WHEN e.shows_query THEN coalesce(b.query, s.query) END AS query,
       CASE WHEN e.shows_query THEN coalesce(b.params, s.params) END AS params,
       p.name AS buyer_name, m.role AS member, m.name AS member_name
FROM pricing.entry AS e
JOIN pricing.purchase AS b ON b.id = e.purchase
JOIN pricing.parties AS p ON p.id = b.buyer
LEFT JOIN pricing.parties AS m ON m.id = b.made_by
LEFT JOIN pricing.stored_answer AS s ON s.purchase = b.id,
LATERAL (SELECT coalesce(sum(amount), 0.000000) FROM pricing.entry
         WHERE purchase = e.purchase AND book = 'revenue' AND kind = 'refund' AND dataset = e.dataset) AS r (amount)
WHERE e.book = 'revenue' AND e.kind = 'purchase' AND NOT (e.is_veiled AND pricing.is_pending(e.xmin))
  AND (e.party = ANY ((SELECT acts_for FROM pricing.caller)::int[]) OR (SELECT is_superuser FROM pricing.caller));
COMMENT ON VIEW pricing.sales IS 'who has bought from the current role''s datasets, when, and for how much';

CREATE VIEW pricing.status WITH (security_barrier) AS
SELECT d.name AS dataset, d.model, t.tables, t.missing_tables,
       t.missing_tables > 0 OR s.dataset IS NOT NULL AND t.is_written AS is_stale,
       s.refreshed_at, (SELECT count(*) FROM pricing.history WHERE dataset = d.id) AS buyers,
       coalesce(e.sales, 0) AS sales, e.last_sale_at
FROM pricing.dataset AS d
CROSS JOIN LATERAL (
    SELECT count(relation), count(*) FILTER (WHERE state = 'dropped'),
           bool_or(relation IS NOT NULL AND (id IN (SELECT member FROM pricing.write) OR id NOT IN (SELECT member FROM pricing.watch)))
    FROM pricing.member WHERE dataset = d.id
) AS t (tables, missing_tables, is_written)
LEFT JOIN pricing.support AS s ON s.dataset = d.id
LEFT JOIN (
    SELECT coalesce(dataset_id, (SELECT id FROM pricing.dataset WHERE name = entry.dataset)), count(*), max(entered_at)
    FROM pricing.entry WHERE book = 'revenue' AND kind = 'purchase' GROUP BY 1
) AS e (dataset, sales, last_sale_at) ON e.dataset = d.id
WHERE pg_catalog.pg_has_role('pg_monitor', 'USAGE');
COMMENT ON VIEW pricing.status IS 'counts for each dataset, and whether it needs a refresh; for pg_monitor';

-- Planning the call loads the library, which defines the settings.
CREATE VIEW pricing.settings AS
SELECT name, pg_catalog.current_setting(name) AS setting, source, short_desc AS description FROM pg_catalog.pg_settings
WHERE name LIKE 'pricing.%' AND pricing.unique_names('{}') IS NOT NULL;
COMMENT ON VIEW pricing.settings IS 'the extension''s settings, also in a session that has not used it yet';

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

-- The new objects get the rights of grants.sql, whatever ALTER DEFAULT PRIVILEGES says. The old ones keep the DBA's.
DO $$
DECLARE
    new record;
    grantee text;
BEGIN
    FOR new IN
        SELECT * FROM (
            SELECT oid, 'TABLE ' || oid::regclass, relacl, relowner,
                   CASE WHEN relkind = 'v' AND obj_description(oid, 'pg_class') NOT LIKE 'internal:%' THEN 'SELECT' END
            FROM pg_class WHERE relnamespace = 'pricing'::regnamespace AND relkind IN ('r', 'v', 'S')
            UNION ALL
            SELECT oid, 'FUNCTION ' || oid::regprocedure, coalesce(proacl, acldefault('f', proowner)), proowner,
                   CASE WHEN prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype)
                         AND proname NOT IN ('reassign_account', 'pay_out', 'move_columns', 'forget_values', 'is_marked',
                                             'follow_drops', 'follow_drops_as_of_now') THEN 'EXECUTE' END
            FROM pg_proc WHERE pronamespace = 'pricing'::regnamespace
        ) AS objects (oid, name, acl, owner, public_right)
        WHERE oid <> ALL (current_setting('pg_pricing_update.old_objects')::oid[])
    LOOP
        FOR grantee IN
            SELECT DISTINCT CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END FROM aclexplode(new.acl) AS a
            WHERE a.grantee <> new.owner
        LOOP
            EXECUTE format('REVOKE ALL ON %s FROM %s', new.name, grantee);
        END LOOP;
        IF new.public_right IS NOT NULL THEN
            EXECUTE format('GRANT %s ON %s TO PUBLIC', new.public_right, new.name);
        END IF;
    END LOOP;
END $$;
