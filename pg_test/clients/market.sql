-- A table of the types that drivers treat apart, on sale to the members of "buyers".
CREATE TYPE status AS ENUM ('landed', 'diverted');
CREATE TABLE flight (
    id       int PRIMARY KEY,
    carrier  varchar(2) NOT NULL,
    day      date NOT NULL,
    delay    numeric(5,1),
    seats    smallint,
    miles    bigint,
    load     float8,
    is_full  boolean,
    departed timestamptz,
    boarding time,
    gates    int[],
    status   status,
    booking  uuid,
    weather  jsonb,
    manifest bytea,
    remark   text
);
COMMENT ON COLUMN flight.delay IS 'minutes';
INSERT INTO flight
SELECT n, (ARRAY['AA', 'UA', 'DL'])[1 + n % 3], date '2024-01-01' + n % 7, nullif(n * 37 % 60, 0) / 2.0, 100 + n,
       n * 5000000000, n / 70::float8, n % 2 = 0, timestamptz '2024-01-01 06:00+00' + n * interval '61.5 s',
       time '05:00' + n * interval '7 min', ARRAY[n, NULL], (enum_range(NULL::status))[1 + n % 2],
       md5(n::text)::uuid, jsonb_build_object('wind', n), int4send(n),
       CASE WHEN n % 4 > 0 THEN E'Zürich, "' || n || E'"\n' END
FROM generate_series(1, 60) AS n;

-- Only these may connect over TCP.
CREATE ROLE clients;
CREATE ROLE reader LOGIN IN ROLE clients;
GRANT SELECT ON flight TO reader;
CREATE ROLE buyers IN ROLE clients;
SELECT pricing.create_dataset('air', '{flight}'), pricing.use_support_pricing('air', 100, seed => 1);
SELECT pricing.allow('air', 'buyers');
