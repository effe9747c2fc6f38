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

GRANT SELECT ON pricing.datasets, pricing.accounts, pricing.purchases, pricing.ledger, pricing.revenue,
    pricing.buyer_statements, pricing.seller_statements, pricing.price_points, pricing.domains,
    pricing.view_prices, pricing.row_prices, pricing.buyer_norms, pricing.owner_revenue, pricing.join_tables,
    pricing.join_edges TO PUBLIC;

-- Each function checks its caller, but for these: the operator's, and those of the triggers.
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA pricing TO PUBLIC;
REVOKE ALL ON FUNCTION pricing.deposit, pricing.withdraw, pricing.set_credit_limit, pricing.discard_expired_answers,
    pricing.cascade, pricing.note_write, pricing.forget_dropped, pricing.refuse_change,
    pricing.count_changes, pricing.note_rewrite, pricing.forget_joins FROM PUBLIC;
