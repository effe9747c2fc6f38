-- What carries a table's place in its dataset, and what buyers own of it, over DDL and dumps.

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
