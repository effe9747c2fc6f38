-- Who buys, what they have paid, and what they own.

CREATE TABLE pricing.party (
    id   int PRIMARY KEY,
    name text NOT NULL
);
COMMENT ON TABLE pricing.party IS 'a buyer or a seller, who outlives their role';
COMMENT ON COLUMN pricing.party.name IS 'the role''s name when it was first met';

CREATE TABLE pricing.identity (
    role  regrole PRIMARY KEY,
    party serial UNIQUE,
    dumped_role text
);
COMMENT ON TABLE pricing.identity IS 'the role of a party';
COMMENT ON COLUMN pricing.identity.dumped_role IS 'NULL but in a dump, where it stands for the role';
COMMENT ON SEQUENCE pricing.identity_party_seq IS 'numbers pricing.party';

CREATE TABLE pricing.allowance (
    dataset int,
    party   int,
    PRIMARY KEY (dataset, party)
);
COMMENT ON TABLE pricing.allowance IS 'a role whose members may buy from a dataset; party 0 is PUBLIC';

CREATE TABLE pricing.showing (LIKE pricing.allowance INCLUDING INDEXES);
COMMENT ON TABLE pricing.showing IS 'a role whose members find a dataset in the catalog; party 0 is PUBLIC';

CREATE TABLE pricing.teammate (
    party int PRIMARY KEY,
    team  int NOT NULL
);
COMMENT ON TABLE pricing.teammate IS 'a party that buys with a team''s account, for as long as it inherits from the team''s role';

CREATE TABLE pricing.account (
    party        int PRIMARY KEY,
    balance      numeric NOT NULL DEFAULT 0.000000,
    credit_limit numeric NOT NULL DEFAULT 0.000000 CHECK (credit_limit >= 0),
    held         numeric NOT NULL DEFAULT 0 CHECK (held >= 0),
    monthly_budget numeric CHECK (monthly_budget >= 0),
    time_zone    text NOT NULL DEFAULT 'UTC'
) WITH (fillfactor = 50);
COMMENT ON TABLE pricing.account IS 'a buyer''s funds; its row lock puts their purchases in order';
COMMENT ON COLUMN pricing.account.held IS 'what the last transaction''s ceiling quotes exceeded its prices by; void once that commits';

CREATE TABLE pricing.purchase (
    id           bigserial PRIMARY KEY,
    buyer        int NOT NULL,
    query        text,
    quoted       numeric NOT NULL,
    amount       numeric NOT NULL CHECK (amount BETWEEN 0 AND quoted),
    purchased_at timestamptz NOT NULL DEFAULT pg_catalog.statement_timestamp(),
    params       text[],
    made_by      int
);
CREATE INDEX ON pricing.purchase (buyer, purchased_at);
CREATE INDEX ON pricing.purchase (made_by, purchased_at) WHERE made_by IS NOT NULL;
COMMENT ON TABLE pricing.purchase IS 'a query that was bought';
COMMENT ON SEQUENCE pricing.purchase_id_seq IS 'numbers pricing.purchase';
COMMENT ON COLUMN pricing.purchase.query IS 'NULL under coupons, where it is kept with the answer';
COMMENT ON COLUMN pricing.purchase.made_by IS 'the party of the member, if the buyer is a team';
COMMENT ON COLUMN pricing.purchase.quoted IS 'what the buyer sees until the purchase commits';

CREATE SEQUENCE pricing.transfer;
COMMENT ON SEQUENCE pricing.transfer IS 'numbers the sets of ledger entries that add up to zero';

CREATE TABLE pricing.entry (
    transfer   bigint,
    line       int,
    entered_at timestamptz NOT NULL DEFAULT pg_catalog.statement_timestamp(),
    kind       text NOT NULL CHECK (kind IN ('deposit', 'withdrawal', 'purchase', 'refund')),
    book       text NOT NULL CHECK (book IN ('cash', 'account', 'revenue')),
    party      int NOT NULL,
    dataset    text CHECK ((dataset IS NOT NULL) = (book = 'revenue')),
    purchase   bigint,
    amount     numeric NOT NULL,
    is_veiled  boolean NOT NULL,
    reference  text,
    dataset_id int,
    buyer      int,
    monthly_credit numeric NOT NULL DEFAULT 0.000000,
    trial_credit   numeric NOT NULL DEFAULT 0.000000,
    waived         numeric NOT NULL DEFAULT 0.000000,
    shows_query    boolean NOT NULL DEFAULT false,
    month          date,
    PRIMARY KEY (transfer, line)
);
CREATE INDEX ON pricing.entry (party);
CREATE INDEX ON pricing.entry (buyer, dataset_id, entered_at) WHERE buyer IS NOT NULL;
CREATE INDEX ON pricing.entry (buyer, dataset_id) WHERE buyer IS NOT NULL AND trial_credit <> 0;
CREATE UNIQUE INDEX ON pricing.entry (reference, kind) WHERE reference IS NOT NULL AND book = 'account';
CREATE INDEX ON pricing.entry (purchase) WHERE book = 'revenue';
COMMENT ON TABLE pricing.entry IS 'a line of the ledger';
COMMENT ON COLUMN pricing.entry.party IS 'the operator for cash, the buyer for an account, the seller for revenue';
COMMENT ON COLUMN pricing.entry.buyer IS 'for revenue, whose plan it counts in';
COMMENT ON COLUMN pricing.entry.waived IS 'like the two credits, a part of the price that was not paid in money';
COMMENT ON COLUMN pricing.entry.shows_query IS 'all datasets of the purchase said at that time that their sellers see queries';
COMMENT ON COLUMN pricing.entry.month IS 'by the time zone that its dataset or account had then; NULL for UTC';
COMMENT ON COLUMN pricing.entry.is_veiled IS 'no view shows it until it commits';

CREATE TABLE pricing.history (
    dataset   int,
    buyer     int,
    owned     bytea NOT NULL,
    is_veiled boolean NOT NULL,
    PRIMARY KEY (dataset, buyer)
);
COMMENT ON TABLE pricing.history IS 'what a buyer has paid for, in the format of the dataset''s model';
COMMENT ON COLUMN pricing.history.is_veiled IS 'no quote rests on it until it commits';

CREATE TABLE pricing.history_bucket (
    dataset int,
    buyer   int,
    bucket  int,
    entries bytea NOT NULL,
    PRIMARY KEY (dataset, buyer, bucket)
);
COMMENT ON TABLE pricing.history_bucket IS 'the older entries of a long history, spread so that a purchase reads few';

CREATE TABLE pricing.receipt (
    dataset int,
    buyer   int,
    query   bytea,
    answer  bytea,
    PRIMARY KEY (dataset, buyer, query, answer)
);
COMMENT ON TABLE pricing.receipt IS 'digests of a query and its answer, for which the buyer pays no min_price again';

CREATE TABLE pricing.stored_answer (
    purchase   bigint PRIMARY KEY,
    buyer      int NOT NULL,
    expires_at timestamptz NOT NULL,
    names      text[] NOT NULL,
    types      text[] NOT NULL,
    as_json    int[] NOT NULL,
    is_failure boolean NOT NULL,
    query      text,
    params     text[]
);
CREATE INDEX ON pricing.stored_answer (buyer, expires_at);
COMMENT ON TABLE pricing.stored_answer IS 'an answer that can be delivered';
COMMENT ON COLUMN pricing.stored_answer.as_json IS 'the columns that each row repeats at its end, as json';
COMMENT ON COLUMN pricing.stored_answer.is_failure IS 'the answer is that the query fails on the data';

CREATE TABLE pricing.answer_chunk (
    purchase bigint,
    number   int,
    cells    bytea NOT NULL,
    PRIMARY KEY (purchase, number)
);
ALTER TABLE pricing.answer_chunk ALTER cells SET STORAGE EXTERNAL;
COMMENT ON TABLE pricing.answer_chunk IS 'about a megabyte of an answer''s rows, as text';

CREATE FUNCTION pricing.refuse_change() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE insufficient_privilege USING
        MESSAGE = format('pricing.%s is append-only', TG_TABLE_NAME),
        HINT = 'Correct a balance with pricing.deposit or pricing.withdraw.';
END
$$;
COMMENT ON FUNCTION pricing.refuse_change() IS 'keeps the ledger and the purchases append-only';

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON pricing.entry EXECUTE FUNCTION pricing.refuse_change();
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON pricing.purchase EXECUTE FUNCTION pricing.refuse_change();
COMMENT ON TRIGGER append_only ON pricing.entry IS 'no line of the ledger ever changes';
COMMENT ON TRIGGER append_only ON pricing.purchase IS 'no purchase ever changes';

SELECT pg_catalog.pg_extension_config_dump('pricing.identity_party_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.party', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.allowance', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.showing', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.teammate', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.account', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.purchase', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.purchase_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.transfer', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.entry', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.history', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.history_bucket', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.receipt', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.stored_answer', '');
SELECT pg_catalog.pg_extension_config_dump('pricing.answer_chunk', '');
