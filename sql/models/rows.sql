-- What provenance pricing and tuple pricing share, since both put a price on each row.

CREATE TABLE pricing.row_model (
    dataset int PRIMARY KEY,
    norm    float8 NOT NULL CHECK (norm >= 1),
    method  text NOT NULL CHECK (method IN ('exact', 'approximate', 'lineage')),
    fanout  int NOT NULL CHECK (fanout >= 1),
    versions text NOT NULL DEFAULT 'writes' CHECK (versions IN ('writes', 'values'))
);
COMMENT ON TABLE pricing.row_model IS 'the settings of a dataset under provenance pricing or tuple pricing';

CREATE TABLE pricing.row_terms (
    member           int PRIMARY KEY,
    salt             bigint NOT NULL,
    key              int[] NOT NULL DEFAULT '{}',
    is_key_declared  boolean NOT NULL DEFAULT false,
    price            text NOT NULL DEFAULT '1',
    definition       text NOT NULL DEFAULT '1',
    price_attributes int[] NOT NULL DEFAULT '{}',
    owner            int[] NOT NULL DEFAULT '{}',
    dimensions       int[] NOT NULL DEFAULT '{}',
    generation       bigint NOT NULL DEFAULT 0,
    total            numeric NOT NULL DEFAULT 0,
    dearest          numeric NOT NULL DEFAULT 0,
    bounds           float8[] NOT NULL DEFAULT '{}',
    is_watched       boolean NOT NULL DEFAULT false
);
COMMENT ON TABLE pricing.row_terms IS 'the key, price, owner and dimensions of a table''s rows, as lists of attributes, and its census at the last refresh';
COMMENT ON COLUMN pricing.row_terms.salt IS 'a secret that keys the hashes of its rows';
COMMENT ON COLUMN pricing.row_terms.definition IS 'the price over $1, $2 and so on, which no rename or search path redirects';
COMMENT ON COLUMN pricing.row_terms.generation IS 'counts the events that made every row a new one';
COMMENT ON COLUMN pricing.row_terms.bounds IS 'the least and the greatest value of each dimension in turn';
COMMENT ON COLUMN pricing.row_terms.is_watched IS 'triggers see every change to its rows';

CREATE TABLE pricing.row_change (
    member int,
    id     bigint,
    count  bigint NOT NULL,
    PRIMARY KEY (member, id)
) WITH (fillfactor = 80);
COMMENT ON TABLE pricing.row_change IS 'how often the row with an id was updated or deleted';

SELECT pg_catalog.pg_extension_config_dump('pricing.row_model', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.row_terms', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.row_change', '');

-- An insert needs no count: whatever row had its key before was counted when it went.
CREATE FUNCTION pricing.count_changes() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    watched int := TG_ARGV[0];
    terms   record;
BEGIN
    SELECT t.salt, pg_char_to_encoding(d.encoding) AS encoding, cardinality(t.key) AS width, ARRAY(
               SELECT (SELECT format('o.%I', attname) FROM pg_attribute WHERE attrelid = m.relation AND attnum > 0 AND NOT attisdropped
                       ORDER BY attnum OFFSET a.position LIMIT 1)
               FROM unnest(t.key) WITH ORDINALITY AS listed (id, place) JOIN pricing.attribute AS a USING (id) ORDER BY place) AS key
    INTO terms
    FROM pricing.row_terms AS t JOIN pricing.member AS m ON m.id = t.member JOIN pricing.dataset AS d ON d.id = m.dataset
    -- A partition that was detached keeps its triggers.
    WHERE t.member = watched AND m.relation IN (TG_RELID, pg_partition_root(TG_RELID));
    IF NOT FOUND THEN
        RETURN NULL;
    ELSIF TG_OP = 'TRUNCATE' OR cardinality(terms.key) < terms.width THEN
        UPDATE pricing.row_terms SET generation = generation + 1 WHERE member = watched;
    ELSE
        EXECUTE format(
            'INSERT INTO pricing.row_change AS c SELECT DISTINCT $1, pricing.key_id($2, $3, ROW(%s)), 1 FROM old_rows AS o
             ON CONFLICT (member, id) DO UPDATE SET count = c.count + 1', array_to_string(terms.key, ', '))
        USING watched, terms.salt, terms.encoding;
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION pricing.count_changes() IS 'gives updated, deleted and truncated rows another version';

CREATE FUNCTION pricing.set_row_price(relation regclass, expression text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_row_price_wrapper';
COMMENT ON FUNCTION pricing.set_row_price IS 'prices each row of a table by an expression over it';

CREATE FUNCTION pricing.set_row_key(relation regclass, attributes text[]) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_row_key_wrapper';
COMMENT ON FUNCTION pricing.set_row_key IS 'names the columns that tell a table''s rows apart; none stand for its primary key';

CREATE FUNCTION pricing.set_row_owner(relation regclass, attribute text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_row_owner_wrapper';
COMMENT ON FUNCTION pricing.set_row_owner IS 'names the column that says whose row it is; NULL for none';

CREATE FUNCTION pricing.provenance(query text)
RETURNS TABLE (answer json, lineage text[], why_provenance jsonb, how_provenance text, where_provenance json)
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'provenance_wrapper';
COMMENT ON FUNCTION pricing.provenance IS 'each row of an answer, with the rows behind it';

CREATE VIEW pricing.row_prices WITH (security_barrier) AS
SELECT m.relation, t.price, n.names[1]::text[] AS key, (n.names[2]::text[])[1] AS owner, n.names[3]::text[] AS dimensions
FROM pricing.row_terms AS t
JOIN pricing.member AS m ON m.id = t.member
CROSS JOIN LATERAL (
    SELECT array_agg(ARRAY(SELECT a.name FROM unnest(ids) WITH ORDINALITY AS listed (id, place)
                           JOIN pricing.own_attribute AS a USING (id) ORDER BY place)::text ORDER BY list)
    FROM (VALUES (1, t.key), (2, t.owner), (3, t.dimensions)) AS lists (list, ids)
) AS n (names)
WHERE t.member = ANY (ARRAY(SELECT id FROM pricing.own_member));
COMMENT ON VIEW pricing.row_prices IS 'the row prices of the current role''s tables';
