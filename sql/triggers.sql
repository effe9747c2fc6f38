-- Keeps the catalog in step with writes and DDL on the tables on sale.

CREATE FUNCTION pricing.cascade() RETURNS trigger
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

CREATE TRIGGER cascade AFTER DELETE ON pricing.dataset FOR EACH ROW EXECUTE FUNCTION pricing.cascade();
CREATE TRIGGER cascade AFTER DELETE ON pricing.member FOR EACH ROW EXECUTE FUNCTION pricing.cascade();
CREATE TRIGGER cascade AFTER DELETE ON pricing.attribute FOR EACH ROW EXECUTE FUNCTION pricing.cascade();
ALTER TABLE pricing.dataset ENABLE ALWAYS TRIGGER cascade;
ALTER TABLE pricing.member ENABLE ALWAYS TRIGGER cascade;
ALTER TABLE pricing.attribute ENABLE ALWAYS TRIGGER cascade;
COMMENT ON TRIGGER cascade ON pricing.dataset IS 'deletes what refers to a dataset';
COMMENT ON TRIGGER cascade ON pricing.member IS 'deletes what refers to a table';
COMMENT ON TRIGGER cascade ON pricing.attribute IS 'deletes what refers to a column';

CREATE FUNCTION pricing.is_marked(member int, generation bigint, is_insert boolean, is_listed boolean) RETURNS boolean
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'is_marked_wrapper';
COMMENT ON FUNCTION pricing.is_marked IS 'internal: whether pricing.write has this row, read so that serializable writers do not conflict';

CREATE FUNCTION pricing.note_write() RETURNS trigger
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

CREATE FUNCTION pricing.forget_dropped() RETURNS event_trigger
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

CREATE EVENT TRIGGER pricing_forget_dropped ON sql_drop EXECUTE FUNCTION pricing.forget_dropped();
ALTER EVENT TRIGGER pricing_forget_dropped ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER pricing_forget_dropped IS 'vacates a dropped table''s place, and forgets a dropped column or function';

CREATE FUNCTION pricing.before_grant() RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'before_grant_wrapper';
COMMENT ON FUNCTION pricing.before_grant() IS 'lets GRANT and REVOKE name a function by the signature of an earlier release';

CREATE EVENT TRIGGER pricing_before_grant ON ddl_command_start WHEN TAG IN ('GRANT', 'REVOKE') EXECUTE FUNCTION pricing.before_grant();
ALTER EVENT TRIGGER pricing_before_grant ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER pricing_before_grant IS 'lets GRANT and REVOKE name a function by the signature of an earlier release';
