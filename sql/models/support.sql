-- Support pricing.

CREATE TABLE pricing.support (
    dataset      int PRIMARY KEY,
    price        numeric NOT NULL CHECK (price >= 0),
    formula      text NOT NULL CHECK (formula IN ('coverage', 'entropy_gain', 'shannon_entropy', 'q_entropy')),
    size         int NOT NULL CHECK (size > 0),
    swap_ratio   float8 NOT NULL CHECK (swap_ratio BETWEEN 0 AND 1),
    sampling     text NOT NULL CHECK (sampling IN ('neighbors', 'uniform')),
    seed         bigint NOT NULL,
    epoch        int NOT NULL,
    twins        int[] NOT NULL,
    refreshed_at timestamptz NOT NULL,
    shares       text NOT NULL DEFAULT 'equal' CHECK (shares IN ('equal', 'size'))
);
COMMENT ON TABLE pricing.support IS 'the settings of a dataset under support pricing';
COMMENT ON COLUMN pricing.support.epoch IS 'counts the draws and refreshes';
COMMENT ON COLUMN pricing.support.twins IS 'the size of each set of neighbors that are the same database, if the formula needs them';

CREATE TABLE pricing.census (
    member          int PRIMARY KEY,
    row_count       bigint NOT NULL,
    neighbor_count  int NOT NULL,
    special_columns int[] NOT NULL,
    key             int[] NOT NULL,
    checksum        bigint NOT NULL,
    sampled         bytea NOT NULL
);
ALTER TABLE pricing.census ALTER sampled SET STORAGE EXTERNAL;
COMMENT ON TABLE pricing.census IS 'what was true of a table when its neighbors were stored';
COMMENT ON COLUMN pricing.census.special_columns IS 'the columns with a NaN or an infinity';
COMMENT ON COLUMN pricing.census.key IS 'the columns that told its rows apart, if any did';
COMMENT ON COLUMN pricing.census.checksum IS 'of all its rows, under uniform sampling';
COMMENT ON COLUMN pricing.census.sampled IS 'the least hashes of its rows, eight bytes each, which tell new rows from old';

-- A uniform database changes every table, and is filed under the first.
CREATE TABLE pricing.neighbor (
    member     int,
    id         int,
    changed    bigint NOT NULL,
    drawn_in   int NOT NULL,
    is_refill  boolean NOT NULL,
    copy_of    int,
    weight     numeric NOT NULL CHECK (weight >= 0),
    revised_in int[],
    versions   int[],
    PRIMARY KEY (member, id)
);
COMMENT ON TABLE pricing.neighbor IS 'a database of a support set; ids are unique within a dataset';
COMMENT ON COLUMN pricing.neighbor.changed IS 'one bit for each column that it changes';
COMMENT ON COLUMN pricing.neighbor.drawn_in IS 'the epoch in which it took its id';
COMMENT ON COLUMN pricing.neighbor.is_refill IS 'it was added on rows that were on sale before';
COMMENT ON COLUMN pricing.neighbor.copy_of IS 'the neighbor that a refresh made it a copy of';
COMMENT ON COLUMN pricing.neighbor.revised_in IS 'for each old row, the last epoch that stored an update of it';
COMMENT ON COLUMN pricing.neighbor.versions IS 'for each old row, a digest of that update';

-- While a table is gone, empty or being altered, its neighbors wait here without their values.
CREATE TABLE pricing.dormant_census (LIKE pricing.census INCLUDING INDEXES INCLUDING STORAGE, slots int[] NOT NULL);
COMMENT ON TABLE pricing.dormant_census IS 'the census of a table whose neighbors are dormant, and the slots that its columns had';

CREATE TABLE pricing.dormant_neighbor (LIKE pricing.neighbor INCLUDING INDEXES, rows bytea NOT NULL);
COMMENT ON TABLE pricing.dormant_neighbor IS 'a neighbor with hashes in place of its rows';

-- So do those whose rows or columns a refresh has found missing.
CREATE TABLE pricing.absent_neighbor (
    LIKE pricing.dormant_neighbor INCLUDING INDEXES,
    epoch int NOT NULL,
    slots int[] NOT NULL,
    key   int[] NOT NULL
);
COMMENT ON TABLE pricing.absent_neighbor IS 'a void neighbor that may come back, with the epoch in which it went and the columns that its table had';

CREATE TABLE pricing.absence (
    member int,
    epoch  int,
    rows   bytea NOT NULL,
    PRIMARY KEY (member, epoch)
);
COMMENT ON TABLE pricing.absence IS 'the hashes of the sampled rows that a refresh found missing';

CREATE TABLE pricing.added_column (
    member int,
    slot   int,
    PRIMARY KEY (member, slot)
);
COMMENT ON TABLE pricing.added_column IS 'a column that is newer than its table''s neighbors, and that none of them changes yet';

CREATE TABLE pricing.lapsed_cells (
    member int,
    slot   int,
    cells  bytea NOT NULL,
    PRIMARY KEY (member, slot)
);
COMMENT ON TABLE pricing.lapsed_cells IS 'hashes of what the neighbors'' rows had in a column that a successor lacks';

SELECT pg_catalog.pg_extension_config_dump('pricing.lapsed_cells', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.absent_neighbor', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.absence', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.added_column', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.dormant_census', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.dormant_neighbor', '');

CREATE TABLE pricing.price_point (
    id         serial PRIMARY KEY,
    dataset    int NOT NULL,
    query      text NOT NULL,
    price      numeric NOT NULL CHECK (price >= 0),
    definition text NOT NULL,
    members    int[] NOT NULL,
    attributes int[] NOT NULL,
    conflicts  bytea,
    epoch      int,
    is_valuation boolean NOT NULL DEFAULT false
);
CREATE INDEX ON pricing.price_point (dataset);
COMMENT ON TABLE pricing.price_point IS 'a query whose price the seller has set';
COMMENT ON SEQUENCE pricing.price_point_id_seq IS 'numbers pricing.price_point';
COMMENT ON COLUMN pricing.price_point.definition IS 'the query over member_<id> and a<attribute id>, which no rename or search path redirects';
COMMENT ON COLUMN pricing.price_point.is_valuation IS 'its price is only the most that one buyer would pay';
COMMENT ON COLUMN pricing.price_point.conflicts IS 'its conflict set in that epoch, before any write, as a Roaring bitmap';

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

CREATE TABLE pricing.appraisal (
    member       int PRIMARY KEY,
    row_count    bigint NOT NULL,
    parts        float8[] NOT NULL,
    bits         float8[] NOT NULL,
    value_counts float8[] NOT NULL,
    value_sizes  float8[] NOT NULL
);
COMMENT ON TABLE pricing.appraisal IS 'what the floor knows of each column of a table';
COMMENT ON COLUMN pricing.appraisal.parts IS 'each column''s part of the dataset''s price';
COMMENT ON COLUMN pricing.appraisal.bits IS 'the information in one cell of each column';
COMMENT ON COLUMN pricing.appraisal.value_counts IS 'how many values each column has, or infinity if it has many';
COMMENT ON COLUMN pricing.appraisal.value_sizes IS 'the bytes of the largest of those values';

CREATE TABLE pricing.owned_cells (
    dataset int,
    buyer   int,
    bucket  int,
    digests bytea NOT NULL,
    PRIMARY KEY (dataset, buyer, bucket)
);
-- Digests do not compress.
ALTER TABLE pricing.owned_cells ALTER digests SET STORAGE EXTERNAL;
COMMENT ON TABLE pricing.owned_cells IS 'the cells and answers that the floor has counted for a buyer';
COMMENT ON COLUMN pricing.owned_cells.digests IS 'of a cell''s place and value, or of a query and its answer, four bytes each';

SELECT pg_catalog.pg_extension_config_dump('pricing.appraisal', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.owned_cells', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.support', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.census', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.neighbor', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.price_point', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.price_point_id_seq', '');

CREATE FUNCTION pricing.use_support_pricing(
    dataset text, price numeric, formula text DEFAULT 'coverage', support_size int DEFAULT 10000,
    swap_ratio float8 DEFAULT 0.5, sampling text DEFAULT 'neighbors', seed bigint DEFAULT NULL,
    reset_history boolean DEFAULT false, shares text DEFAULT 'equal'
) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'use_support_pricing_0_2_wrapper';
COMMENT ON FUNCTION pricing.use_support_pricing IS 'draws a support set and divides the price among its neighbors';

CREATE FUNCTION pricing.set_shares(dataset text, shares text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_shares_wrapper';
COMMENT ON FUNCTION pricing.set_shares IS 'has the tables share the price equally or by size; buyers keep what they own';

CREATE FUNCTION pricing.drift(dataset text) RETURNS numeric
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'drift_wrapper';
COMMENT ON FUNCTION pricing.drift IS 'the share of a dataset''s rows inserted, updated or deleted since its last refresh';

CREATE FUNCTION pricing.set_price_point(dataset text, query text, price numeric, reset_history boolean DEFAULT false)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_price_point_wrapper';
COMMENT ON FUNCTION pricing.set_price_point IS 'reweights a support set so that a query has a price';

CREATE FUNCTION pricing.set_price_points(dataset text, queries text[], prices numeric[], reset_history boolean DEFAULT false)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_price_points_wrapper';
COMMENT ON FUNCTION pricing.set_price_points IS 'sets several price points at once';

CREATE FUNCTION pricing.drop_price_point(dataset text, query text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'drop_price_point_wrapper';
COMMENT ON FUNCTION pricing.drop_price_point IS 'undoes pricing.set_price_point';

CREATE FUNCTION pricing.fit_prices(dataset text, queries text[], valuations numeric[]) RETURNS numeric
LANGUAGE c AS 'MODULE_PATHNAME', 'fit_prices_wrapper';
COMMENT ON FUNCTION pricing.fit_prices IS 'sets the weights that earn most from buyers with these valuations; returns that revenue';

CREATE FUNCTION pricing.neighbors(dataset text)
RETURNS TABLE (id int, kind text, relation regclass, weight numeric, old_rows jsonb, new_rows jsonb)
LANGUAGE c STABLE ROWS 10000 AS 'MODULE_PATHNAME', 'neighbors_wrapper';
COMMENT ON FUNCTION pricing.neighbors IS 'the support set of a dataset';

CREATE FUNCTION pricing.conflicts(query text, dataset text DEFAULT NULL) RETURNS SETOF int
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'conflicts_wrapper';
COMMENT ON FUNCTION pricing.conflicts IS 'the neighbors on which a query has another answer';

CREATE VIEW pricing.price_points WITH (security_barrier) AS
SELECT d.name AS dataset, p.query, p.price
FROM pricing.price_point AS p
JOIN pricing.dataset AS d ON d.id = p.dataset
WHERE p.dataset = ANY (ARRAY(SELECT dataset FROM pricing.own_member)) AND NOT p.is_valuation;
COMMENT ON VIEW pricing.price_points IS 'the price points of the current role''s datasets';

CREATE VIEW pricing.valuations WITH (security_barrier) AS
SELECT d.name AS dataset, p.query, p.price AS valuation
FROM pricing.price_point AS p
JOIN pricing.dataset AS d ON d.id = p.dataset
WHERE p.dataset = ANY (ARRAY(SELECT dataset FROM pricing.own_member)) AND p.is_valuation;
COMMENT ON VIEW pricing.valuations IS 'the demand that the current role''s datasets are fitted to';
