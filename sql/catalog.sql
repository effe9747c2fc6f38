-- What is on sale. Only the catalog's owner has rights on these tables; the
-- functions and views decide who sees what.
--
-- A column named after a table holds its id. There are no foreign keys, since a
-- parallel restore loads an extension's tables in any order: triggers.sql cascades deletes.

-- CREATE EXTENSION adopts a schema of this name, whose owner could replace anything in it.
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
COMMENT ON TABLE pricing.admitted_function IS 'a function of the seller''s that priced queries may call';

-- The next three are not dumped: a restored table counts as written to.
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
