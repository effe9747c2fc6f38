-- What is on offer and on what plan, who has bought, and how the market is doing.

CREATE FUNCTION pricing.allow(dataset text, audience text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'allow_audience_wrapper';
COMMENT ON FUNCTION pricing.allow(text, text) IS 'lets a role and its members, or public, buy from a dataset';

CREATE FUNCTION pricing.disallow(dataset text, audience text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'disallow_audience_wrapper';
COMMENT ON FUNCTION pricing.disallow(text, text) IS 'undoes pricing.allow; buyers keep what they have bought';

CREATE FUNCTION pricing.show_dataset(dataset text, audience text DEFAULT 'public') RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'show_dataset_wrapper';
COMMENT ON FUNCTION pricing.show_dataset IS 'lists a dataset in pricing.catalog for roles that may not buy from it yet';

CREATE FUNCTION pricing.hide_dataset(dataset text, audience text DEFAULT 'public') RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'hide_dataset_wrapper';
COMMENT ON FUNCTION pricing.hide_dataset IS 'undoes pricing.show_dataset';

CREATE FUNCTION pricing.set_plan(
    dataset text, monthly_cap numeric DEFAULT NULL, monthly_credit numeric DEFAULT NULL, trial_credit numeric DEFAULT NULL,
    time_zone text DEFAULT NULL
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_plan_wrapper';
COMMENT ON FUNCTION pricing.set_plan IS 'sets the cap and the credits that each buyer of a dataset gets; NULL for none';

CREATE FUNCTION pricing.set_budget(monthly numeric, time_zone text DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_budget_wrapper';
COMMENT ON FUNCTION pricing.set_budget IS 'sets the most that the caller''s account spends in a month; NULL for no limit';

CREATE FUNCTION pricing.set_team(team regrole, member regrole DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_team_wrapper';
COMMENT ON FUNCTION pricing.set_team IS 'has a member of a role buy with its account and its history; NULL for their own';

CREATE FUNCTION pricing.plan_rests()
RETURNS TABLE (dataset int, under_cap numeric, monthly_credit numeric, trial_credit numeric)
LANGUAGE c STABLE ROWS 10 AS 'MODULE_PATHNAME', 'plan_rests_wrapper';
COMMENT ON FUNCTION pricing.plan_rests IS 'internal: what the current role has left of each plan';

CREATE VIEW pricing.catalog WITH (security_barrier) AS
SELECT d.name AS dataset, m.relation, a.attname::text AS attribute, pg_catalog.format_type(a.atttypid, a.atttypmod) AS type,
       pg_catalog.col_description(c.oid, a.attnum) AS description, a.attnum AS position,
       pg_catalog.obj_description(c.oid, 'pg_class') AS relation_description, d.description AS dataset_description,
       c.relowner::regrole AS seller, d.model, s.price, d.monthly_cap, d.monthly_credit, d.trial_credit, d.shows_queries,
       d.id IN (SELECT dataset FROM pricing.open_member) AS may_buy
FROM pricing.dataset AS d
JOIN pricing.member AS m ON m.dataset = d.id
JOIN pg_catalog.pg_class AS c ON c.oid = m.relation
JOIN pg_catalog.pg_attribute AS a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
LEFT JOIN pricing.support AS s ON s.dataset = d.id
WHERE d.id = ANY (ARRAY(
    SELECT dataset FROM pricing.open_member
    UNION ALL SELECT dataset FROM pricing.showing LEFT JOIN pricing.identity USING (party)
              WHERE party = 0 OR pg_catalog.pg_has_role(role::oid, 'MEMBER')))
ORDER BY d.name, m.id, a.attnum;
COMMENT ON VIEW pricing.catalog IS 'each column that the current role sells, may buy, or is shown';

CREATE VIEW pricing.plans WITH (security_barrier) AS
SELECT d.name AS dataset, d.monthly_cap, d.monthly_credit, d.trial_credit, d.time_zone,
       r.under_cap AS left_to_pay, r.monthly_credit AS monthly_credit_left, r.trial_credit AS trial_credit_left
FROM pricing.plan_rests() AS r JOIN pricing.dataset AS d ON d.id = r.dataset;
COMMENT ON VIEW pricing.plans IS 'the plans that the current role buys under, and what it has left of them';

CREATE VIEW pricing.sales WITH (security_barrier) AS
SELECT e.dataset, e.purchase, p.role AS buyer, b.purchased_at, e.amount,
       e.monthly_credit + e.trial_credit AS credited, e.waived, -r.amount AS refunded,
       CASE WHEN e.shows_query THEN coalesce(b.query, s.query) END AS query,
       CASE WHEN e.shows_query THEN coalesce(b.params, s.params) END AS params,
       p.name AS buyer_name, m.role AS member, m.name AS member_name
FROM pricing.entry AS e
JOIN pricing.purchase AS b ON b.id = e.purchase
JOIN pricing.parties AS p ON p.id = b.buyer
LEFT JOIN pricing.parties AS m ON m.id = b.made_by
LEFT JOIN pricing.stored_answer AS s ON s.purchase = b.id,
LATERAL (SELECT coalesce(sum(amount), 0.000000) FROM pricing.entry
         WHERE purchase = e.purchase AND book = 'revenue' AND kind = 'refund' AND dataset = e.dataset) AS r (amount)
WHERE e.book = 'revenue' AND e.kind = 'purchase' AND NOT (e.is_veiled AND pricing.is_pending(e.xmin))
  AND (e.party = ANY ((SELECT acts_for FROM pricing.caller)::int[]) OR (SELECT is_superuser FROM pricing.caller));
COMMENT ON VIEW pricing.sales IS 'who has bought from the current role''s datasets, when, and for how much';

CREATE VIEW pricing.status WITH (security_barrier) AS
SELECT d.name AS dataset, d.model, t.tables, t.missing_tables,
       t.missing_tables > 0 OR s.dataset IS NOT NULL AND t.is_written AS is_stale,
       s.refreshed_at, (SELECT count(*) FROM pricing.history WHERE dataset = d.id) AS buyers,
       coalesce(e.sales, 0) AS sales, e.last_sale_at
FROM pricing.dataset AS d
CROSS JOIN LATERAL (
    SELECT count(relation), count(*) FILTER (WHERE state = 'dropped'),
           bool_or(relation IS NOT NULL AND (id IN (SELECT member FROM pricing.write) OR id NOT IN (SELECT member FROM pricing.watch)))
    FROM pricing.member WHERE dataset = d.id
) AS t (tables, missing_tables, is_written)
LEFT JOIN pricing.support AS s ON s.dataset = d.id
LEFT JOIN (
    SELECT coalesce(dataset_id, (SELECT id FROM pricing.dataset WHERE name = entry.dataset)), count(*), max(entered_at)
    FROM pricing.entry WHERE book = 'revenue' AND kind = 'purchase' GROUP BY 1
) AS e (dataset, sales, last_sale_at) ON e.dataset = d.id
WHERE pg_catalog.pg_has_role('pg_monitor', 'USAGE');
COMMENT ON VIEW pricing.status IS 'counts for each dataset, and whether it needs a refresh; for pg_monitor';

-- Planning the call loads the library, which defines the settings.
CREATE VIEW pricing.settings AS
SELECT name, pg_catalog.current_setting(name) AS setting, source, short_desc AS description FROM pg_catalog.pg_settings
WHERE name LIKE 'pricing.%' AND pricing.unique_names('{}') IS NOT NULL;
COMMENT ON VIEW pricing.settings IS 'the extension''s settings, also in a session that has not used it yet';
