-- The one view that shows the settings of every model.

CREATE VIEW pricing.datasets WITH (security_barrier) AS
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
