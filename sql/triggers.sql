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
