-- Keeps the catalog in step with writes and DDL on the tables on sale.

CREATE FUNCTION pricing.note_write() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    watched  bigint := TG_ARGV[0];
    inserted boolean := TG_OP = 'INSERT';
BEGIN
    IF NOT EXISTS (SELECT FROM pricing.write WHERE token = watched AND is_insert = inserted) THEN
        INSERT INTO pricing.write VALUES (watched, inserted);
    END IF;
    RETURN NULL;
END
$$;
REVOKE ALL ON FUNCTION pricing.note_write() FROM PUBLIC;
COMMENT ON FUNCTION pricing.note_write() IS 'records the first write to a table on sale';

CREATE FUNCTION pricing.forget_dropped() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    dropped record;
BEGIN
    FOR dropped IN
        SELECT m.id, m.dataset, m.token, bool_or(d.objsubid = 0) AS whole_table
        FROM pg_event_trigger_dropped_objects() AS d
        JOIN pricing.member AS m ON d.classid = 'pg_class'::regclass AND d.objid = m.relation::oid
        GROUP BY m.id
    LOOP
        -- Also for one column: the stored rows would keep its type from being dropped.
        IF to_regclass('pricing.support_row_' || dropped.id) IS NOT NULL THEN
            EXECUTE format('DROP TABLE pricing.%I', 'support_row_' || dropped.id);
        END IF;
        IF dropped.whole_table THEN
            DELETE FROM pricing.write WHERE token = dropped.token;
            DELETE FROM pricing.member WHERE id = dropped.id;
            DELETE FROM pricing.dataset AS d
            WHERE id = dropped.dataset AND NOT EXISTS (SELECT FROM pricing.member WHERE dataset = d.id);
        END IF;
    END LOOP;
END
$$;
REVOKE ALL ON FUNCTION pricing.forget_dropped() FROM PUBLIC;
COMMENT ON FUNCTION pricing.forget_dropped() IS 'takes a dropped table out of its dataset';

CREATE EVENT TRIGGER pricing_forget_dropped ON sql_drop EXECUTE FUNCTION pricing.forget_dropped();
ALTER EVENT TRIGGER pricing_forget_dropped ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER pricing_forget_dropped IS 'takes a dropped table out of its dataset';
