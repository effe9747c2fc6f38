-- ALTER DEFAULT PRIVILEGES may have granted the new objects to somebody.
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

-- Each function checks its caller, but for the operator's and those of the triggers.
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA pricing TO PUBLIC;
REVOKE ALL ON FUNCTION pricing.deposit, pricing.withdraw,
    pricing.set_credit_limit(regrole, numeric), pricing.discard_expired_answers() FROM PUBLIC;
REVOKE ALL ON FUNCTION pricing.reassign_account, pricing.pay_out, pricing.move_columns, pricing.forget_values, pricing.is_marked,
    pricing.follow_drops, pricing.follow_drops_as_of_now FROM PUBLIC;

-- Each view shows a role what is its own, but for those whose comment says that they are internal.
DO $$
DECLARE
    command text;
BEGIN
    FOR command IN
        SELECT format('GRANT SELECT ON %s TO PUBLIC', oid::regclass) FROM pg_class
        WHERE relnamespace = 'pricing'::regnamespace AND relkind = 'v' AND obj_description(oid, 'pg_class') NOT LIKE 'internal:%'
        UNION ALL
        SELECT format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', oid::regprocedure) FROM pg_proc
        WHERE pronamespace = 'pricing'::regnamespace AND prorettype IN ('trigger'::regtype, 'event_trigger'::regtype)
    LOOP
        EXECUTE command;
    END LOOP;
END $$;
