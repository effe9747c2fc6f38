-- The join graph, and recommendations of what to buy.

CREATE TABLE pricing.graph_terms (
    dataset       int PRIMARY KEY,
    rate          float8 NOT NULL CHECK (rate > 0),
    seed          bigint NOT NULL,
    min_rows      int NOT NULL,
    max_join_rows int NOT NULL,
    max_rate      float8 NOT NULL CHECK (max_rate BETWEEN rate AND 1),
    fee           numeric NOT NULL CHECK (fee >= 0),
    outside_joins boolean NOT NULL,
    built_at      timestamptz NOT NULL
);
COMMENT ON TABLE pricing.graph_terms IS 'a dataset that its seller has put in the join graph';

CREATE TABLE pricing.sample (
    member       int PRIMARY KEY,
    rate         float8 NOT NULL,
    table_rows   bigint NOT NULL,
    sampled_rows int NOT NULL,
    drawn_rows   int NOT NULL,
    strata       jsonb NOT NULL,
    generation   bigint NOT NULL,
    signature    text,
    is_written   boolean NOT NULL
);
COMMENT ON TABLE pricing.sample IS 'the sample of a table in the join graph';
COMMENT ON COLUMN pricing.sample.drawn_rows IS 'so many of the first rows were drawn one by one';
COMMENT ON COLUMN pricing.sample.strata IS 'the lists of attributes by whose hashes the other rows were drawn';
COMMENT ON COLUMN pricing.sample.generation IS 'a write of this generation or a later one makes the sample stale';
COMMENT ON COLUMN pricing.sample.is_written IS 'there was such a write, which pricing.write may not show';

CREATE TABLE pricing.sample_column (
    attribute int PRIMARY KEY,
    codes     bytea NOT NULL,
    numbers   bytea NOT NULL
);
ALTER TABLE pricing.sample_column ALTER codes SET STORAGE EXTERNAL, ALTER numbers SET STORAGE EXTERNAL;
COMMENT ON TABLE pricing.sample_column IS 'a hash of each sampled value and, for a quantity, a double; eight bytes each, little-endian';

CREATE TABLE pricing.declared_join (
    member           int,
    attributes       int[],
    other            int,
    other_attributes int[],
    PRIMARY KEY (member, other, attributes, other_attributes)
);
COMMENT ON TABLE pricing.declared_join IS 'columns that a seller says are equal to another table''s';

CREATE TABLE pricing.join_edge (
    LIKE pricing.declared_join INCLUDING INDEXES,
    origin          text NOT NULL CHECK (origin IN ('declared', 'foreign key', 'name')),
    informativeness float8 NOT NULL
);
COMMENT ON TABLE pricing.join_edge IS 'one way to join two tables of the join graph';

SELECT pg_catalog.pg_extension_config_dump('pricing.graph_terms', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.sample', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.sample_column', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.declared_join', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.join_edge', '');

CREATE FUNCTION pricing.forget_joins() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM pricing.declared_join WHERE OLD.id = ANY (attributes || other_attributes);
    DELETE FROM pricing.join_edge WHERE OLD.id = ANY (attributes || other_attributes);
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION pricing.forget_joins() IS 'deletes the joins on a column that is gone';

CREATE TRIGGER forget_joins AFTER DELETE ON pricing.attribute FOR EACH ROW EXECUTE FUNCTION pricing.forget_joins();
ALTER TABLE pricing.attribute ENABLE ALWAYS TRIGGER forget_joins;
COMMENT ON TRIGGER forget_joins ON pricing.attribute IS 'deletes the joins on a column';

CREATE FUNCTION pricing.build_join_graph(
    dataset text, rate float8 DEFAULT NULL, seed bigint DEFAULT NULL, fee numeric DEFAULT NULL, min_rows int DEFAULT NULL,
    max_join_rows int DEFAULT NULL, max_rate float8 DEFAULT NULL, outside_joins boolean DEFAULT NULL
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'build_join_graph_wrapper';
COMMENT ON FUNCTION pricing.build_join_graph IS 'samples a dataset for recommendations; NULL keeps a setting of the last build';

CREATE FUNCTION pricing.drop_join_graph(dataset text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_join_graph_wrapper';
COMMENT ON FUNCTION pricing.drop_join_graph IS 'takes a dataset out of the join graph';

CREATE FUNCTION pricing.declare_join(relation regclass, attributes text[], other regclass, other_attributes text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'declare_join_wrapper';
COMMENT ON FUNCTION pricing.declare_join IS 'has the next join graph join some columns with another table''s';

CREATE FUNCTION pricing.drop_join(relation regclass, attributes text[], other regclass, other_attributes text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_join_wrapper';
COMMENT ON FUNCTION pricing.drop_join IS 'undoes pricing.declare_join';

CREATE FUNCTION pricing.join_graph_staleness(relation regclass) RETURNS text
LANGUAGE c STABLE STRICT COST 10000 AS 'MODULE_PATHNAME', 'join_graph_staleness_wrapper';
COMMENT ON FUNCTION pricing.join_graph_staleness IS 'why a table''s part of the join graph may be out of date; NULL if it is not';

CREATE TYPE pricing.recommendation AS (
    rank int, correlation float8, quality float8, join_informativeness float8, price numeric, queries text[], prices numeric[],
    join_query text, join_rows float8, tables text[], is_exact boolean, search text, score float8
);
COMMENT ON TYPE pricing.recommendation IS 'some queries to buy, the join to run on their answers, and what that shows';

CREATE FUNCTION pricing.recommend(
    target text[], budget numeric, source text[] DEFAULT NULL, own_tables regclass[] DEFAULT NULL,
    min_quality float8 DEFAULT 0, max_informativeness float8 DEFAULT NULL, top int DEFAULT 3, seed bigint DEFAULT 0,
    search text DEFAULT 'auto', kind text DEFAULT NULL, datasets text[] DEFAULT NULL, max_tables int DEFAULT 8,
    steps int DEFAULT 300, objective text DEFAULT 'score'
) RETURNS SETOF pricing.recommendation
LANGUAGE c STABLE COST 1000000 ROWS 3 AS 'MODULE_PATHNAME', 'recommend_0_2_wrapper';
COMMENT ON FUNCTION pricing.recommend IS 'the projections to buy whose join has the strongest correlation';

CREATE FUNCTION pricing.buy_recommendation(
    target text[], budget numeric, source text[] DEFAULT NULL, own_tables regclass[] DEFAULT NULL,
    min_quality float8 DEFAULT 0, max_informativeness float8 DEFAULT NULL, top int DEFAULT 3, seed bigint DEFAULT 0,
    search text DEFAULT 'auto', kind text DEFAULT NULL, datasets text[] DEFAULT NULL, max_tables int DEFAULT 8,
    steps int DEFAULT 300, max_fee numeric DEFAULT NULL, objective text DEFAULT 'score'
) RETURNS bigint
LANGUAGE c COST 1000000 AS 'MODULE_PATHNAME', 'buy_recommendation_0_2_wrapper';
COMMENT ON FUNCTION pricing.buy_recommendation IS 'pricing.recommend, also on datasets that ask a fee; returns the purchase''s id';

CREATE FUNCTION pricing.recommendations(purchase bigint) RETURNS SETOF pricing.recommendation
LANGUAGE c STABLE ROWS 3 AS 'MODULE_PATHNAME', 'recommendations_wrapper';
COMMENT ON FUNCTION pricing.recommendations IS 'the result of a committed pricing.buy_recommendation';

CREATE VIEW pricing.open_member AS
SELECT m.id, m.dataset, m.relation, o.id IS NOT NULL AS is_own
FROM pricing.member AS m LEFT JOIN pricing.own_member AS o USING (id)
WHERE o.id IS NOT NULL OR m.dataset IN (SELECT dataset FROM pricing.open_dataset WHERE name = current_user);
COMMENT ON VIEW pricing.open_member IS 'internal: the tables that the current role sells or may buy from';

CREATE VIEW pricing.join_tables WITH (security_barrier) AS
SELECT d.name AS dataset, m.relation, g.fee, s.rate, g.max_rate, g.outside_joins, g.built_at,
       pricing.join_graph_staleness(m.relation) AS stale,
       CASE WHEN m.is_own THEN s.table_rows END AS table_rows, CASE WHEN m.is_own THEN s.sampled_rows END AS sampled_rows,
       CASE WHEN m.is_own THEN g.seed END AS seed
FROM pricing.open_member AS m
JOIN pricing.sample AS s ON s.member = m.id
JOIN pricing.graph_terms AS g USING (dataset)
JOIN pricing.dataset AS d ON d.id = m.dataset;
COMMENT ON VIEW pricing.join_tables IS 'the tables in the join graph that are open to the current role';

CREATE VIEW pricing.join_edges WITH (security_barrier) AS
SELECT m.relation, n.names[1]::text[] AS attributes, o.relation AS other, n.names[2]::text[] AS other_attributes, e.origin,
       CASE WHEN NOT EXISTS (
           SELECT FROM pricing.graph_terms WHERE fee > 0 AND (dataset = m.dataset AND NOT m.is_own OR dataset = o.dataset AND NOT o.is_own)
       ) THEN e.informativeness END AS join_informativeness
FROM pricing.join_edge AS e
JOIN pricing.open_member AS m ON m.id = e.member
JOIN pricing.open_member AS o ON o.id = e.other
CROSS JOIN LATERAL (
    SELECT array_agg(ARRAY(SELECT a.name FROM unnest(ids) WITH ORDINALITY AS listed (id, place)
                           JOIN pricing.named_attribute AS a USING (id) ORDER BY place)::text ORDER BY side)
    FROM (VALUES (1, e.attributes), (2, e.other_attributes)) AS sides (side, ids)
) AS n (names);
COMMENT ON VIEW pricing.join_edges IS 'the ways to join those tables; a fee hides their weights';

-- Volatile, so that it sees a build_join_graph earlier in its statement.
CREATE FUNCTION pricing.join_graph_dot() RETURNS text LANGUAGE sql VOLATILE SET search_path = pg_catalog, pg_temp AS $$
    WITH node AS (SELECT dataset, relation, to_json(relation::text) AS id, to_json(relname) AS label, stale
                  FROM pricing.join_tables JOIN pg_class ON oid = relation),
         edge AS (SELECT relation, other, concat_ws(' ', string_agg(concat_ws(' = ', a, nullif(b, a)), ', ' ORDER BY place),
                                                    '(' || round(join_informativeness::numeric, 2) || ')') AS link
                  FROM pricing.join_edges, unnest(attributes, other_attributes) WITH ORDINALITY AS pair (a, b, place)
                  GROUP BY relation, other, attributes, other_attributes, join_informativeness)
    SELECT concat_ws(E'\n', 'graph join_graph {', '  node [shape = box];',
        (SELECT string_agg(format(E'  subgraph %s {\n    label = %s;\n%s\n  }', to_json('cluster_' || dataset), to_json(dataset), nodes),
                           E'\n' ORDER BY dataset)
         FROM (SELECT dataset, string_agg(format('    %s [label = %s%s];', id, label, CASE WHEN stale <> '' THEN ', style = dashed' END),
                                          E'\n' ORDER BY relation::text) AS nodes
               FROM node GROUP BY dataset) AS cluster),
        (SELECT string_agg(format('  %s -- %s [label = %s];', to_json(relation::text), to_json(other::text), to_json(links)),
                           E'\n' ORDER BY relation::text, other::text)
         FROM (SELECT relation, other, string_agg(link, E'\n' ORDER BY link) AS links FROM edge GROUP BY 1, 2) AS pair),
        '}')
$$;
COMMENT ON FUNCTION pricing.join_graph_dot IS 'the join graph that is open to the current role, as text for Graphviz';
