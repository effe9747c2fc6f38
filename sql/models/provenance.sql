-- Provenance pricing.

CREATE TABLE pricing.buyer_norm (
    dataset int,
    party   int,
    norm    float8 NOT NULL CHECK (norm >= 1),
    PRIMARY KEY (dataset, party)
);
COMMENT ON TABLE pricing.buyer_norm IS 'a norm that a role and its members pay by, in place of the dataset''s';

CREATE TABLE pricing.earning (
    purchase bigint NOT NULL,
    dataset  text NOT NULL,
    seller   int NOT NULL,
    owner    text,
    amount   numeric NOT NULL
);
ALTER TABLE pricing.earning REPLICA IDENTITY FULL;
CREATE INDEX ON pricing.earning (seller);
COMMENT ON TABLE pricing.earning IS 'the part of a dataset''s revenue from a purchase that one owner''s rows earned';

SELECT pg_catalog.pg_extension_config_dump('pricing.buyer_norm', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.earning', '');

CREATE FUNCTION pricing.use_provenance_pricing(
    dataset text, norm float8 DEFAULT 1, method text DEFAULT 'exact', history text DEFAULT 'rows',
    reset_history boolean DEFAULT false
)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'use_provenance_pricing_wrapper';
COMMENT ON FUNCTION pricing.use_provenance_pricing IS 'prices a dataset''s queries by the cheapest rows that produce their answers';

CREATE FUNCTION pricing.set_buyer_norm(dataset text, buyer regrole, norm float8) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_buyer_norm_wrapper';
COMMENT ON FUNCTION pricing.set_buyer_norm IS 'has a role and its members pay by another norm; NULL for the dataset''s';

CREATE VIEW pricing.buyer_norms WITH (security_barrier) AS
SELECT d.name AS dataset, p.role AS buyer, n.norm
FROM pricing.buyer_norm AS n
JOIN pricing.dataset AS d ON d.id = n.dataset
JOIN pricing.parties AS p ON p.id = n.party
WHERE n.dataset = ANY (ARRAY(SELECT dataset FROM pricing.own_member)) OR n.party = ANY ((SELECT acts_for FROM pricing.caller)::int[]);
COMMENT ON VIEW pricing.buyer_norms IS 'the discounts that the current role gives or gets';

CREATE VIEW pricing.owner_revenue WITH (security_barrier) AS
SELECT e.dataset, e.owner, sum(e.amount) AS amount
FROM pricing.earning AS e
WHERE e.seller = ANY ((SELECT acts_for FROM pricing.caller)::int[]) AND NOT pricing.is_pending(e.xmin)
GROUP BY e.dataset, e.owner;
COMMENT ON VIEW pricing.owner_revenue IS 'the committed revenue of the current role''s datasets, by whose rows earned it';
