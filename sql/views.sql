-- Each view shows a role only what is its own. The filter is on the first table
-- read, so that EXPLAIN ANALYZE counts nobody else's rows past it.

CREATE VIEW pricing.parties AS
SELECT p.id, r.oid::regrole AS role, coalesce(r.rolname::text, p.name) AS name
FROM pricing.party AS p
LEFT JOIN pricing.identity AS i ON i.party = p.id
LEFT JOIN pg_catalog.pg_roles AS r ON r.oid = i.role::oid;
COMMENT ON VIEW pricing.parties IS 'internal: every party with its role, which is NULL once dropped';

CREATE VIEW pricing.payer AS
SELECT i.role, coalesce((SELECT t.team FROM pricing.teammate AS t JOIN pricing.identity AS j ON j.party = t.team
                         WHERE t.party = i.party AND pg_catalog.pg_has_role(i.role::oid, j.role::oid, 'USAGE')), i.party) AS payer
FROM pricing.identity AS i;
COMMENT ON VIEW pricing.payer IS 'internal: the party whose account and history a role buys with';

CREATE VIEW pricing.spending AS
SELECT a.party, a.monthly_budget, (
    SELECT coalesce(sum(CASE WHEN pricing.is_pending(b.xmin) THEN b.quoted ELSE b.amount END + (
               SELECT coalesce(sum(amount), 0) FROM pricing.entry WHERE purchase = b.id AND book = 'revenue' AND kind = 'refund')), 0.000000)
    FROM pricing.purchase AS b
    WHERE (b.buyer = a.party OR b.made_by = a.party) AND b.quoted > 0
      AND b.purchased_at >= (SELECT date_trunc('month', clock_timestamp(), a.time_zone))
) AS spent
FROM pricing.account AS a;
COMMENT ON VIEW pricing.spending IS 'internal: what this month''s purchases have cost a party, with those that it made for a team';

CREATE VIEW pricing.open_dataset AS
SELECT a.dataset, r.oid AS role, r.rolname AS name
FROM pg_catalog.pg_roles AS r, pricing.allowance AS a
WHERE a.party = 0 OR (SELECT pg_catalog.pg_has_role(r.oid, i.role::oid, 'MEMBER') FROM pricing.identity AS i WHERE i.party = a.party);
COMMENT ON VIEW pricing.open_dataset IS 'internal: the datasets that each role is allowed to buy from';

CREATE VIEW pricing.caller AS
SELECT (SELECT party FROM pricing.identity WHERE role::oid = r.oid) AS party,
       ARRAY(SELECT party FROM pricing.identity WHERE pg_catalog.pg_has_role(role::oid, 'USAGE')) AS acts_for,
       r.rolsuper AS is_superuser,
       pg_catalog.has_function_privilege('pricing.deposit(regrole, numeric, text)'::regprocedure, 'EXECUTE') AS is_operator,
       ARRAY(SELECT party FROM pricing.identity WHERE role::oid = r.oid
             UNION SELECT payer FROM pricing.payer WHERE role::oid = r.oid) AS accounts
FROM pg_catalog.pg_roles AS r
WHERE r.rolname = current_user;
COMMENT ON VIEW pricing.caller IS 'internal: who is reading the other views';

CREATE VIEW pricing.own_member AS
SELECT m.id, m.dataset, m.relation
FROM pricing.member AS m JOIN pg_catalog.pg_class AS c ON c.oid = m.relation
WHERE pg_catalog.pg_has_role(c.relowner, 'USAGE');
COMMENT ON VIEW pricing.own_member IS 'internal: the tables that the current role sells';

CREATE VIEW pricing.named_attribute AS
SELECT a.id, a.member, m.relation,
       (SELECT attname::text FROM pg_catalog.pg_attribute WHERE attrelid = m.relation AND attnum > 0 AND NOT attisdropped
        ORDER BY attnum OFFSET a.position LIMIT 1) AS name
FROM pricing.member AS m JOIN pricing.attribute AS a ON a.member = m.id;
COMMENT ON VIEW pricing.named_attribute IS 'internal: every column that has an id, with its present name';

CREATE VIEW pricing.own_attribute AS
SELECT a.id, a.member, a.relation, a.name FROM pricing.own_member AS m JOIN pricing.named_attribute AS a ON a.member = m.id;
COMMENT ON VIEW pricing.own_attribute IS 'internal: the columns that the current role''s settings refer to';

CREATE VIEW pricing.domains WITH (security_barrier) AS
SELECT a.relation, a.name AS attribute,
       CASE WHEN NOT d.is_range THEN d.values END AS allowed,
       CASE WHEN d.is_range THEN d.values[1] END AS low,
       CASE WHEN d.is_range THEN d.values[2] END AS high
FROM pricing.own_attribute AS a
JOIN pricing.domain AS d ON d.attribute = a.id;
COMMENT ON VIEW pricing.domains IS 'the declared domains of the current role''s tables';

CREATE VIEW pricing.accounts WITH (security_barrier) AS
SELECT p.role AS buyer, a.balance - CASE WHEN pricing.is_pending(a.xmin) THEN a.held ELSE 0 END AS balance,
       a.credit_limit, p.name AS buyer_name, a.monthly_budget,
       (SELECT spent FROM pricing.spending WHERE party = a.party) AS spent_this_month, a.time_zone,
       (SELECT t.role FROM pricing.payer AS y JOIN pricing.identity AS t ON t.party = y.payer
        WHERE y.role = p.role AND y.payer <> a.party) AS team
FROM pricing.account AS a
JOIN pricing.parties AS p ON p.id = a.party
WHERE a.party = ANY ((SELECT accounts FROM pricing.caller)::int[]) OR (SELECT is_operator FROM pricing.caller);
COMMENT ON VIEW pricing.accounts IS 'the funds of the current role and of its team; for an operator, everyone''s';

CREATE VIEW pricing.purchases WITH (security_barrier) AS
SELECT b.id, p.role AS buyer, coalesce(b.query, s.query) AS query,
       CASE WHEN pricing.is_pending(b.xmin) THEN b.quoted ELSE b.amount END AS amount,
       b.purchased_at, s.expires_at,
       (SELECT string_agg(format('%I %s', name, type), ', ')
        FROM unnest(pricing.unique_names(s.names), s.types) AS c (name, type)) AS columns,
       p.name AS buyer_name,
       (SELECT coalesce(-sum(amount), 0.000000) FROM pricing.entry
        WHERE purchase = b.id AND book = 'revenue' AND kind = 'refund') AS refunded,
       coalesce(b.params, s.params) AS params, m.role AS member, m.name AS member_name,
       (SELECT sum(monthly_credit + trial_credit) FROM pricing.entry
        WHERE purchase = b.id AND book = 'revenue' AND kind = 'purchase' AND NOT (is_veiled AND pricing.is_pending(xmin))) AS credited
FROM pricing.purchase AS b
JOIN pricing.parties AS p ON p.id = b.buyer
LEFT JOIN pricing.parties AS m ON m.id = b.made_by
LEFT JOIN pricing.stored_answer AS s ON s.purchase = b.id
WHERE b.buyer = ANY ((SELECT accounts FROM pricing.caller)::int[]) OR (SELECT is_superuser FROM pricing.caller);
COMMENT ON VIEW pricing.purchases IS 'the purchases of the current role and of its team; for a superuser, everyone''s';

CREATE VIEW pricing.ledger WITH (security_barrier) AS
SELECT e.transfer, e.line, e.entered_at, e.kind, e.book, p.role AS party, e.dataset, e.purchase, e.amount,
       p.name AS party_name, e.party AS party_id, e.reference, e.monthly_credit + e.trial_credit AS credited, e.waived,
       coalesce(e.month, date_trunc('month', e.entered_at AT TIME ZONE 'UTC')::date) AS month
FROM pricing.entry AS e
JOIN pricing.parties AS p ON p.id = e.party
WHERE NOT (e.is_veiled AND pricing.is_pending(e.xmin))
  AND ((SELECT is_operator FROM pricing.caller)
       OR e.book = 'account' AND e.party = ANY ((SELECT accounts FROM pricing.caller)::int[])
       OR e.book = 'revenue' AND e.party = ANY ((SELECT acts_for FROM pricing.caller)::int[]));
COMMENT ON VIEW pricing.ledger IS 'the entries in the current role''s account and revenue; for an operator, all';

CREATE VIEW pricing.quote_usage WITH (security_barrier) AS
SELECT d.name AS dataset, q.buyer, q.used, greatest(d.quotes_per_day - q.used, 0) AS remaining
FROM pricing.counted_quotes() AS q
JOIN pricing.dataset AS d ON d.id = q.dataset
WHERE d.quotes_per_day IS NOT NULL;
COMMENT ON VIEW pricing.quote_usage IS 'the exact quotes that the current role, or its buyers, have had unpaid today (UTC)';

-- These read the ledger view, and so show what it shows.

CREATE VIEW pricing.revenue AS
SELECT dataset, party AS seller, sum(amount) AS amount, party_name AS seller_name
FROM pricing.ledger
WHERE book = 'revenue'
GROUP BY dataset, party_id, party, party_name;
COMMENT ON VIEW pricing.revenue IS 'what each dataset has earned its seller';

CREATE VIEW pricing.buyer_statements AS
SELECT party AS buyer, month,
       sum(sum(amount)) OVER so_far - sum(amount) AS opening_balance,
       coalesce(sum(amount) FILTER (WHERE kind = 'deposit'), 0.000000) AS deposited,
       coalesce(-sum(amount) FILTER (WHERE kind = 'withdrawal'), 0.000000) AS withdrawn,
       coalesce(-sum(amount) FILTER (WHERE kind = 'purchase'), 0.000000) AS spent,
       sum(sum(amount)) OVER so_far AS closing_balance,
       count(*) FILTER (WHERE kind = 'purchase') AS purchases,
       party_name AS buyer_name,
       coalesce(sum(amount) FILTER (WHERE kind = 'refund'), 0.000000) AS refunded,
       -sum(credited) AS credited, -sum(waived) AS waived
FROM pricing.ledger
WHERE book = 'account'
GROUP BY party_id, party, party_name, month
WINDOW so_far AS (PARTITION BY party_id ORDER BY month);
COMMENT ON VIEW pricing.buyer_statements IS 'an account in each month in which it moved, by its time zone';

CREATE VIEW pricing.seller_statements AS
SELECT party AS seller, month, dataset, count(*) FILTER (WHERE kind = 'purchase') AS sales, sum(amount) AS amount,
       party_name AS seller_name, sum(credited) AS credited, sum(waived) AS waived
FROM pricing.ledger
WHERE book = 'revenue'
GROUP BY party_id, party, party_name, month, dataset;
COMMENT ON VIEW pricing.seller_statements IS 'a dataset''s revenue in each month, by its time zone';
