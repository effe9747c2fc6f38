-- The catalog. Only its owner has rights on it; the functions decide who sees what.

GRANT USAGE ON SCHEMA pricing TO PUBLIC;

CREATE TABLE pricing.dataset (
    id        serial PRIMARY KEY,
    name      text NOT NULL UNIQUE,
    min_price numeric CHECK (min_price >= 0)
);
COMMENT ON TABLE pricing.dataset IS 'a named set of tables on sale; its seller is their owner';

CREATE TABLE pricing.member (
    id        serial PRIMARY KEY,
    dataset   int NOT NULL REFERENCES pricing.dataset ON DELETE CASCADE,
    relation  regclass NOT NULL UNIQUE,
    token     bigint,
    signature text
);
CREATE INDEX ON pricing.member (dataset);
COMMENT ON TABLE pricing.member IS 'a table in a dataset';
COMMENT ON COLUMN pricing.member.token IS 'what the table''s triggers record in pricing.write';
COMMENT ON COLUMN pricing.member.signature IS 'the table''s storage and triggers when its neighbors were drawn';

-- No unique key: writers must not wait for each other here.
CREATE TABLE pricing.write (
    token     bigint NOT NULL,
    is_insert boolean NOT NULL
);
CREATE INDEX ON pricing.write (token);
COMMENT ON TABLE pricing.write IS 'a table was written to after its neighbors were drawn';

CREATE TABLE pricing.support (
    dataset    int PRIMARY KEY REFERENCES pricing.dataset ON DELETE CASCADE,
    price      numeric NOT NULL CHECK (price >= 0),
    size       int NOT NULL CHECK (size > 0),
    swap_ratio float8 NOT NULL CHECK (swap_ratio BETWEEN 0 AND 1),
    seed       bigint NOT NULL
);
COMMENT ON TABLE pricing.support IS 'the settings of a dataset under support pricing';

CREATE TABLE pricing.census (
    member          int PRIMARY KEY REFERENCES pricing.member ON DELETE CASCADE,
    row_count       bigint NOT NULL,
    special_columns int[] NOT NULL
);
COMMENT ON TABLE pricing.census IS 'a table''s size when its neighbors were drawn, and its columns with a NaN or an infinity';

CREATE TABLE pricing.neighbor (
    member int REFERENCES pricing.member ON DELETE CASCADE,
    id     int,
    kind   text NOT NULL CHECK (kind IN ('row', 'swap')),
    weight numeric NOT NULL CHECK (weight >= 0),
    PRIMARY KEY (member, id)
);
COMMENT ON TABLE pricing.neighbor IS 'a database of a support set; ids are unique within a dataset';

-- Each member has a child, support_row_<member id>, that adds the member's
-- columns with their own types. The children are ordinary tables to pg_dump.
CREATE TABLE pricing.support_row (
    neighbor int NOT NULL,
    sign     int NOT NULL,
    place    int NOT NULL,
    changed  bigint NOT NULL
);
COMMENT ON TABLE pricing.support_row IS 'a row that a neighbor takes out (sign -1) or puts in (sign 1)';
COMMENT ON COLUMN pricing.support_row.place IS 'pairs an old row with its new one';
COMMENT ON COLUMN pricing.support_row.changed IS 'one bit for each column that the neighbor changes';

SELECT pg_catalog.pg_extension_config_dump('pricing.dataset', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.dataset_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.member', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.member_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.write', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.support', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.census', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.neighbor', '');
