-- What is on sale. Only the catalog's owner has rights on these tables; the
-- functions and views decide who sees what.
--
-- A column named after a table holds its id. There are no foreign keys, since a
-- parallel restore loads an extension's tables in any order: triggers.sql cascades deletes.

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

GRANT USAGE ON SCHEMA pricing TO PUBLIC;
COMMENT ON SCHEMA pricing IS 'the functions, views and catalog of pg_pricing';

CREATE TABLE pricing.dataset (
    id        serial PRIMARY KEY,
    name      text NOT NULL UNIQUE,
    model     text,
    history   text NOT NULL DEFAULT 'none',
    min_price numeric CHECK (min_price >= 0),
    quotes    text NOT NULL DEFAULT 'exact' CHECK (quotes IN ('exact', 'ceiling')),
    -- These defaults are for the rows of a dump of 0.1.0. create_dataset has its own.
    floor     numeric DEFAULT 0 CHECK (floor BETWEEN 0 AND 1),
    quotes_per_day int CHECK (quotes_per_day >= 0),
    encoding  name NOT NULL DEFAULT pg_catalog.getdatabaseencoding(),
    is_revived boolean NOT NULL DEFAULT false,
    description    text,
    shows_queries  boolean NOT NULL DEFAULT false,
    monthly_cap    numeric CHECK (monthly_cap >= 0),
    monthly_credit numeric CHECK (monthly_credit >= 0),
    trial_credit   numeric CHECK (trial_credit >= 0),
    time_zone      text NOT NULL DEFAULT 'UTC'
);
COMMENT ON TABLE pricing.dataset IS 'a named set of tables on sale; its seller is their owner';
COMMENT ON COLUMN pricing.dataset.floor IS 'NULL until the seller sets it: 0.5, or 0 while min_price is 0';
COMMENT ON COLUMN pricing.dataset.quotes_per_day IS 'NULL for no limit';
COMMENT ON COLUMN pricing.dataset.encoding IS 'text is hashed in it, also after a dump into another; all datasets have the same';
COMMENT ON COLUMN pricing.dataset.is_revived IS 'create_dataset has found it without tables, and its seller may yet choose a model';
COMMENT ON SEQUENCE pricing.dataset_id_seq IS 'numbers pricing.dataset';

CREATE TABLE pricing.member (
    id       serial PRIMARY KEY,
    dataset  int NOT NULL,
    relation regclass UNIQUE,
    state    text NOT NULL DEFAULT 'sold' CHECK (state IN ('sold', 'changing', 'dropped', 'removed')),
    names    text[] NOT NULL DEFAULT '{}',
    columns  text[] NOT NULL DEFAULT '{}',
    owner    int,
    slots    int[] NOT NULL DEFAULT '{}',
    next_slot int NOT NULL DEFAULT 0,
    key      int[] NOT NULL DEFAULT '{}',
    alias_buckets int NOT NULL DEFAULT 0
);
CREATE INDEX ON pricing.member (dataset);
COMMENT ON TABLE pricing.member IS 'a table''s place in a dataset, which outlasts the table';
COMMENT ON COLUMN pricing.member.relation IS 'NULL while the place is vacant';
COMMENT ON COLUMN pricing.member.state IS 'changing only within a DDL command';
COMMENT ON COLUMN pricing.member.names IS 'those under which a successor is looked for, the latest last';
COMMENT ON COLUMN pricing.member.columns IS 'their names when the table was last seen';
COMMENT ON COLUMN pricing.member.owner IS 'the party that owned it then';
COMMENT ON COLUMN pricing.member.slots IS 'for each of the first columns, a number that it keeps when others come and go';
COMMENT ON COLUMN pricing.member.next_slot IS 'the later columns count on from here';
COMMENT ON COLUMN pricing.member.key IS 'the slots of the last key that a table in this place had, or was declared to have';
COMMENT ON SEQUENCE pricing.member_id_seq IS 'numbers pricing.member';

-- A column's name changes with a rename, and its number with a dump.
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

-- By signature, since pg_upgrade refuses a regprocedure column.
CREATE TABLE pricing.admitted_function (
    dataset   int,
    signature text,
    PRIMARY KEY (dataset, signature)
);
COMMENT ON TABLE pricing.admitted_function IS 'a function that the seller lets priced queries call';

-- The next four are not dumped: a restored table counts as written to.
CREATE TABLE pricing.watch (
    member    int PRIMARY KEY,
    signature text
);
COMMENT ON TABLE pricing.watch IS 'a table''s storage, triggers and constraints at its last refresh';

CREATE SEQUENCE pricing.generation;
COMMENT ON SEQUENCE pricing.generation IS 'advances when a table is watched afresh, for writers with any snapshot';

-- No unique key: writers must not wait for anyone here.
CREATE TABLE pricing.write (
    member     int NOT NULL,
    generation bigint NOT NULL,
    is_insert  boolean NOT NULL,
    is_listed  boolean NOT NULL DEFAULT false
);
-- A publication FOR ALL TABLES refuses deletes from a table that has no replica identity.
ALTER TABLE pricing.write REPLICA IDENTITY FULL;
CREATE INDEX ON pricing.write (member, generation);
COMMENT ON TABLE pricing.write IS 'a table was written to after its last refresh';
COMMENT ON COLUMN pricing.write.is_listed IS 'it was an update, whose rows pricing.updated_row has if the table has that trigger';

CREATE TABLE pricing.updated_row (
    member     int NOT NULL,
    generation bigint NOT NULL,
    key        text[] NOT NULL,
    changed    int[] NOT NULL
);
ALTER TABLE pricing.updated_row REPLICA IDENTITY FULL;
COMMENT ON TABLE pricing.updated_row IS 'the primary key of a row that was updated after its table''s last refresh, and the positions of the columns that changed';

SELECT pg_catalog.pg_extension_config_dump('pricing.dataset', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.dataset_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.member_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.attribute', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.attribute_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.domain', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.admitted_function', '');
