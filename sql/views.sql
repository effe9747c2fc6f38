-- Each view shows a role only what is its own.

CREATE VIEW pricing.datasets WITH (security_barrier) AS
SELECT d.name, t.seller, t.tables, s.price,
       coalesce(d.min_price, round(ceil(s.price * 1000000 / s.size) / 1000000, 6)) AS min_price,
       s.size AS support_size
FROM pricing.dataset AS d
CROSS JOIN LATERAL (
    SELECT min(c.relowner)::regrole AS seller, array_agg(m.relation ORDER BY m.id) AS tables
    FROM pricing.member AS m JOIN pg_catalog.pg_class AS c ON c.oid = m.relation
    WHERE m.dataset = d.id
) AS t
LEFT JOIN pricing.support AS s ON s.dataset = d.id
WHERE pg_catalog.pg_has_role(t.seller, 'USAGE');
GRANT SELECT ON pricing.datasets TO PUBLIC;
COMMENT ON VIEW pricing.datasets IS 'the datasets that the current role sells';
