SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA pricing;
ALTER SCHEMA pricing OWNER TO postgres;
COMMENT ON SCHEMA pricing IS 'the functions, views and catalog of pg_pricing';
CREATE EXTENSION IF NOT EXISTS pg_pricing WITH SCHEMA pricing VERSION '0.1.0';
COMMENT ON EXTENSION pg_pricing IS 'price SQL queries by the information they disclose';
CREATE FUNCTION public.observed(role text, query text, OUT result text) RETURNS text
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM set_config('role', role, true);
    EXECUTE format('SELECT string_agg(r::text, '' '' ORDER BY r::text COLLATE "C") FROM (%s) AS r', query) INTO result;
    RAISE no_data_found;
EXCEPTION WHEN no_data_found THEN
END
$$;
ALTER FUNCTION public.observed(role text, query text, OUT result text) OWNER TO postgres;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE pricing.support_row_1 (
    v1 integer,
    v2 text,
    v3 date,
    v4 numeric
)
INHERITS (pricing.support_row);
ALTER TABLE pricing.support_row_1 OWNER TO postgres;
CREATE TABLE public.bitmap (
    id integer NOT NULL,
    name text,
    day date,
    amount numeric
);
ALTER TABLE public.bitmap OWNER TO seller;
CREATE TABLE public.bundle (
    id integer NOT NULL,
    name text,
    day date,
    amount numeric
);
ALTER TABLE public.bundle OWNER TO seller;
CREATE TABLE public.coupons (
    id integer NOT NULL,
    name text,
    day date,
    amount numeric
);
ALTER TABLE public.coupons OWNER TO seller;
CREATE TABLE public.expected (
    role text,
    query text,
    result text
);
ALTER TABLE public.expected OWNER TO postgres;
CREATE TABLE public.provenance (
    id integer NOT NULL,
    name text,
    day date,
    amount numeric
);
ALTER TABLE public.provenance OWNER TO seller;
CREATE TABLE public.support (
    id integer NOT NULL,
    name text,
    day date,
    amount numeric
);
ALTER TABLE public.support OWNER TO seller;
CREATE TABLE public.views (
    id integer NOT NULL,
    name text,
    day date,
    amount numeric
);
ALTER TABLE public.views OWNER TO seller;
COPY pricing.account (party, balance, credit_limit, held) FROM stdin;
1	792.250702	0.000000	0.000000
\.
COPY pricing.admitted_function (dataset, signature) FROM stdin;
\.
COPY pricing.allowance (dataset, party) FROM stdin;
1	1
2	1
3	1
4	1
5	1
6	1
\.
COPY pricing.answer_chunk (purchase, number, cells) FROM stdin;
1	0	\\x040101310103c3a931010a323032352d30312d30320103312e35040101320103c3a932010a323032352d30312d30330103332e30040101330103c3a930010a323032352d30312d30340103342e35040101340103c3a931010a323032352d30312d30350103362e30040101350103c3a932010a323032352d30312d30360103372e35
2	0	\\x040101310103c3a931010a323032352d30312d30320103312e35040101320103c3a932010a323032352d30312d30330103332e30040101330103c3a930010a323032352d30312d30340103342e35040101340103c3a931010a323032352d30312d30350103362e30040101350103c3a932010a323032352d30312d30360103372e35
3	0	\\x040101310103c3a931010a323032352d30312d30320103312e35040101320103c3a932010a323032352d30312d30330103332e30040101330103c3a930010a323032352d30312d30340103342e35040101340103c3a931010a323032352d30312d30350103362e30040101350103c3a932010a323032352d30312d30360103372e35
4	0	\\x040101310103c3a931010a323032352d30312d30320103312e35040101320103c3a932010a323032352d30312d30330103332e30040101330103c3a930010a323032352d30312d30340103342e35040101340103c3a931010a323032352d30312d30350103362e30040101350103c3a932010a323032352d30312d30360103372e35
5	0	\\x040101310103c3a931010a323032352d30312d30320103312e35040101320103c3a932010a323032352d30312d30330103332e30040101330103c3a930010a323032352d30312d30340103342e35040101340103c3a931010a323032352d30312d30350103362e30040101350103c3a932010a323032352d30312d30360103372e35
6	0	\\x040101310103c3a931010a323032352d30312d30320103312e35040101320103c3a932010a323032352d30312d30330103332e30040101330103c3a930010a323032352d30312d30340103342e35040101340103c3a931010a323032352d30312d30350103362e30040101350103c3a932010a323032352d30312d30360103372e35
7	0	\\x040101310103c3a931010a323032352d30312d3032010133040101320103c3a932010a323032352d30312d30330103332e30040101330103c3a930010a323032352d30312d30340103342e35040101340103c3a931010a323032352d30312d30350103362e30040101350103c3a932010a323032352d30312d30360103372e35040101360103c3a930010a323032352d30312d30370103392e30040101370103c3a931010a323032352d30312d3038010431302e35040101380103c3a932010a323032352d30312d3039010431322e30
\.
COPY pricing.attribute (id, member, "position", distinct_count) FROM stdin;
1	1	3	\N
2	1	0	\N
3	2	0	8
4	2	1	3
5	2	2	8
6	3	0	8
7	3	1	3
8	3	2	8
9	4	0	\N
10	5	0	\N
11	6	0	\N
12	4	3	\N
13	5	3	\N
14	6	3	\N
15	4	1	\N
16	2	3	\N
17	5	1	\N
18	5	2	\N
\.
COPY pricing.buyer_norm (dataset, party, norm) FROM stdin;
4	1	2
\.
COPY pricing.census (member, row_count, neighbor_count, special_columns, key, checksum, sampled) FROM stdin;
1	8	24	{}	{0}	0	\\x1a0e2905ab8cf51a80d3b47d88ca27a183faa7585fde1b808a441d9b4f17e4928f8c96b82cb1caa0c740ee3564c7721aef006e0b42b79aadf22aa3c4a4dec290
\.
COPY pricing.coupon_key (id, dataset, secret) FROM stdin;
1	6	\\x54bb85fa4e7782d751e6f33ae809fa61f8b982558e776bd47f1f77a84173125a
2	6	\\x7d60ba6ae656c6bd4bdc83d51ecd5a3b63442510480287ea346bf39c3333b095
\.
COPY pricing.coupon_stock (purchase, dataset, stock) FROM stdin;
3	6	\\x000400010cdeaef496d3dadbd717050280808080802080e0bcefa757000480808080802080c0f9decfae01000680808080802080a0b6cef7850200088080808080208080f3bd9fdd02000a80808080802080e0afadc7b403000101000500010c00
7	6	\\x000400010cdeaef496d3dadbd717080281808080802080c0f9decfae01000480808080802080c0f9decfae01000680808080802080a0b6cef7850200088080808080208080f3bd9fdd02000a80808080802080e0afadc7b403000c80808080802080c0ec9cef8b04000e80808080802080a0a98c97e30400108080808080208080e6fbbeba050001010008000000
\.
COPY pricing.dataset (id, name, model, history, min_price, quotes) FROM stdin;
1	support	support	neighbors	\N	exact
3	bundle	views	bundle	\N	exact
4	provenance	provenance	rows	\N	exact
2	views	views	views	\N	exact
5	bitmap	tuples	bitmap	\N	exact
6	coupons	tuples	coupons	\N	exact
\.
COPY pricing.declared_join (member, attributes, other, other_attributes) FROM stdin;
2	{3}	5	{13}
\.
COPY pricing.domain (attribute, is_range, "values") FROM stdin;
1	t	{0,20}
\.
COPY pricing.earning (purchase, dataset, seller, owner, amount) FROM stdin;
4	provenance	3	é0	2.224859
4	provenance	3	é1	3.708099
4	provenance	3	é2	5.191340
\.
COPY pricing.entry (transfer, line, entered_at, kind, book, party, dataset, purchase, amount, is_veiled) FROM stdin;
1	1	2026-12-21 02:51:17.729925+00	deposit	account	1	\N	\N	1000.000000	f
1	2	2026-12-21 02:51:17.729925+00	deposit	cash	2	\N	\N	-1000.000000	f
2	1	2026-12-21 02:51:17.870721+00	purchase	account	1	\N	1	-22.500000	f
2	2	2026-12-21 02:51:17.870721+00	purchase	revenue	3	bitmap	1	22.500000	f
3	1	2026-12-21 02:51:17.876024+00	purchase	account	1	\N	2	-9.000000	f
3	2	2026-12-21 02:51:17.876024+00	purchase	revenue	3	bundle	2	9.000000	f
4	1	2026-12-21 02:51:17.880727+00	purchase	account	1	\N	3	-22.500000	f
4	2	2026-12-21 02:51:17.880727+00	purchase	revenue	3	coupons	3	22.500000	f
5	1	2026-12-21 02:51:17.883911+00	purchase	account	1	\N	4	-11.124298	f
5	2	2026-12-21 02:51:17.883911+00	purchase	revenue	3	provenance	4	11.124298	f
6	1	2026-12-21 02:51:17.887453+00	purchase	account	1	\N	5	-78.125000	f
6	2	2026-12-21 02:51:17.887453+00	purchase	revenue	3	support	5	78.125000	f
7	1	2026-12-21 02:51:17.891524+00	purchase	account	1	\N	6	-9.000000	f
7	2	2026-12-21 02:51:17.891524+00	purchase	revenue	3	views	6	9.000000	f
8	1	2026-12-21 02:51:17.898734+00	purchase	account	1	\N	7	-55.500000	f
8	2	2026-12-21 02:51:17.898734+00	purchase	revenue	3	coupons	7	55.500000	f
\.
COPY pricing.graph_terms (dataset, rate, seed, min_rows, max_join_rows, max_rate, fee, outside_joins, built_at) FROM stdin;
2	0.01	0	50000	20000	1	0.000000	t	2026-12-21 02:51:17.850125+00
5	0.01	0	50000	20000	1	0.000000	t	2026-12-21 02:51:17.850125+00
\.
COPY pricing.history (dataset, buyer, owned, is_veiled) FROM stdin;
5	1	\\x00010a80808080802001818080808080808080010400	f
3	1	\\x0000011802000100000000000000000000000000000000000000020302050207020a020d020f0211021302150217011c011f02212102070a0309040805090a06080a020b030c040d050e060f1011121314070809151617090298cdbad8ee969083e288ea92a3fbf9f7c4f401f6a0d1fa80d288ba9e018080d194b57403dda3a7bdc0e0b0fbded9ab98b0dcd186a40d9387c29e8ac29ac7fa018080d194b57404c79886b49bf6f4c9a39be5caeb9dd0aef59d02e6e4a5f8f4dcb38cb0018080d194b57405e6a0f4aabdcfa6c8d7aeb58ad084a7adaedc0194bd8ec4bc97c2a0548080d194b574069df18685bbf7f398a19db2848caafa83acbc02d3a0c0c38fd4c9cdaf018080d194b57407e3c1d2d4afa5c28fe489f58beb8ebea78de9019aa486ada5a4c0fe7980c0caf384a3020887c884bea1bbdb98d787fd97a28df7baccba01a6a49398e5e38ccb4780c0caf384a3020995cb8398c9e7bf8dfbda9af68081f5db91c102f5e3a3adb8f2cef31980c0caf384a3020a87eafcd9d88883bca9d492a4caa2b1e8e715ddfe9f82cdbd94a8a20180c0caf384a302	f
4	1	\\x000108ffffffffffffffffff0105ebc7f590d2faf6a45a009fcfcbfef48588950b009087ebbaaac5bab00800e983cafac5a9fae910009a8b9686eb9fb1825400	f
1	1	\\x000102021b3b300000010000120004000100040007000a001400010017000000000000	f
2	1	\\x0003fedeceafa9c581b7c9deb5a68bfa968dda3ce6e4a5f8f4dcb38cb0018df3e1a4f0fbb4a0a2a8f0dfc9fbc5bca87dddfe9f82cdbd94a8a201f3c9b0f1eea5899c95d3b8d6d0b8f895dbb5029387c29e8ac29ac7fa0100	f
6	1	\\x000000	f
\.
COPY pricing.identity (role, party) FROM stdin;
buyer	1
postgres	2
seller	3
\.
COPY pricing.join_edge (member, attributes, other, other_attributes, origin, informativeness) FROM stdin;
2	{3}	5	{13}	declared	0.5819478847739936
2	{3}	5	{10}	name	0
2	{4}	5	{17}	name	0
2	{5}	5	{18}	name	0
2	{16}	5	{13}	name	0
\.
COPY pricing.member (id, dataset, relation) FROM stdin;
1	1	public.support
2	2	public.views
3	3	public.bundle
4	4	public.provenance
5	5	public.bitmap
6	6	public.coupons
\.
COPY pricing.neighbor (member, id, changed, drawn_in, is_refill, copy_of, weight, revised_in, versions) FROM stdin;
1	1	6	1	f	\N	3.125000	\N	\N
1	2	4	1	f	\N	3.125000	\N	\N
1	3	8	1	f	\N	6.250000	\N	\N
1	4	6	1	f	\N	3.125000	\N	\N
1	5	2	1	f	\N	3.125000	\N	\N
1	6	4	1	f	\N	3.125000	\N	\N
1	7	4	1	f	\N	3.125000	\N	\N
1	8	8	1	f	\N	6.250000	\N	\N
1	9	8	1	f	\N	6.250000	\N	\N
1	10	2	1	f	\N	3.125000	\N	\N
1	11	4	1	f	\N	3.125000	\N	\N
1	12	2	1	f	\N	3.125000	\N	\N
1	13	2	1	f	\N	3.125000	\N	\N
1	14	8	1	f	\N	6.250000	\N	\N
1	15	8	1	f	\N	6.250000	\N	\N
1	16	2	1	f	\N	3.125000	\N	\N
1	17	4	1	f	\N	3.125000	\N	\N
1	18	4	1	f	\N	3.125000	\N	\N
1	19	8	1	f	\N	6.250000	\N	\N
1	20	2	1	f	\N	3.125000	\N	\N
1	21	4	1	f	\N	3.125000	\N	\N
1	22	8	1	f	\N	6.250000	\N	\N
1	23	8	1	f	\N	6.250000	\N	\N
1	24	2	1	f	\N	3.125000	\N	\N
\.
COPY pricing.party (id, name) FROM stdin;
1	buyer
2	postgres
3	seller
\.
COPY pricing.price_point (id, dataset, query, price, definition, members, attributes, conflicts, epoch) FROM stdin;
1	1	SELECT id, amount FROM support	50.000000	SELECT c0, c1 FROM (SELECT c2 AS c0, c3 AS c1 FROM (SELECT a2 AS c2, a1 AS c3 FROM member_1) AS tc4) AS tc5	{1}	{2,1}	\\x3a3000000100000000000700100000000300080009000e000f00130016001700	1
\.
COPY pricing.purchase (id, buyer, query, quoted, amount, purchased_at) FROM stdin;
1	1	SELECT * FROM bitmap WHERE id < 6	22.500000	22.500000	2026-12-21 02:51:17.870721+00
2	1	SELECT * FROM bundle WHERE id < 6	9.000000	9.000000	2026-12-21 02:51:17.876024+00
3	1	\N	22.500000	22.500000	2026-12-21 02:51:17.880727+00
4	1	SELECT * FROM provenance WHERE id < 6	11.124298	11.124298	2026-12-21 02:51:17.883911+00
5	1	SELECT * FROM support WHERE id < 6	78.125000	78.125000	2026-12-21 02:51:17.887453+00
6	1	SELECT * FROM views WHERE id < 6	9.000000	9.000000	2026-12-21 02:51:17.891524+00
7	1	\N	55.500000	55.500000	2026-12-21 02:51:17.898734+00
\.
COPY pricing.receipt (dataset, buyer, query, answer) FROM stdin;
5	1	\\x690a58019e9f7333111e8175c789df5c2b1f867d	\\xa46b35f203420b52ea0cf2fe1fb18c65e6daeee5
3	1	\\xbda82b7a03ab7eeb12a67a46669882aa8fa7076a	\\xa46b35f203420b52ea0cf2fe1fb18c65e6daeee5
4	1	\\x56e160b17f64723588def8194a6c3872780b5d4a	\\xa46b35f203420b52ea0cf2fe1fb18c65e6daeee5
1	1	\\xa35e25a13bf0baeba9253dbc30fe4cf008baf6c7	\\xa46b35f203420b52ea0cf2fe1fb18c65e6daeee5
2	1	\\x490517569da99d3283804512cea59fc81cd8be50	\\xa46b35f203420b52ea0cf2fe1fb18c65e6daeee5
\.
COPY pricing.row_change (member, id, count) FROM stdin;
6	1	1
5	1	1
\.
COPY pricing.row_model (dataset, norm, method, fanout) FROM stdin;
4	1	exact	1
5	1	lineage	2
6	1	lineage	2
\.
COPY pricing.row_terms (member, salt, key, is_key_declared, price, definition, price_attributes, owner, dimensions, generation, total, dearest, bounds, is_watched) FROM stdin;
5	-9005339273083170261	{10}	f	amount	$1	{13}	{}	{}	1	54.000000	12.000000	{}	t
6	853352322878573487	{11}	f	amount	$1	{14}	{}	{}	1	54.000000	12.000000	{}	t
4	-6500750749360522997	{9}	f	amount	$1	{12}	{15}	{}	1	54.000000	12.000000	{}	t
\.
COPY pricing.sample (member, rate, table_rows, sampled_rows, drawn_rows, strata, generation, signature, is_written) FROM stdin;
2	1	8	8	8	[]	7	16919:16919:733:{16924,16925}:{732,732,732,732,732}	f
5	1	8	8	8	[]	8	16943:16943:742:{16948,16949}:{741,741,741,741,741}	f
\.
COPY pricing.sample_column (attribute, codes, numbers) FROM stdin;
3	\\xc15c0289ec2d0a91ce56971cde355897ed8f01dbe4140b1dca8a33e272e3736e5ac389a30c3b036300e0efadd9a564bdd70d3259e4e1cb63363695efb051569e	\\x000000000000f03f000000000000004000000000000008400000000000001040000000000000144000000000000018400000000000001c400000000000002040
4	\\xbf65179ce8f43958df19b36eda2578d89f788dfcb85cf662bf65179ce8f43958df19b36eda2578d89f788dfcb85cf662bf65179ce8f43958df19b36eda2578d8	\\x
5	\\xfb4d7c372d531a53340efe67468957c867a565870ac1a81ee2002745a0c56ea22925ef81ce70bf9aabe4faa37c2d27a7771603a911bba8503e7864bc7945d132	\\x0000000080d6c1400000000000d7c1400000000080d7c1400000000000d8c1400000000080d8c1400000000000d9c1400000000080d9c1400000000000dac140
16	\\x5d494d6d208428c5ed8f01dbe4140b1d396648ae9d1ef18600e0efadd9a564bd011ded1a393939d3646070befe52afae210cd5f76be21a1e038fde99fcf93f94	\\x000000000000f83f0000000000000840000000000000124000000000000018400000000000001e40000000000000224000000000000025400000000000002840
10	\\xc15c0289ec2d0a91ce56971cde355897ed8f01dbe4140b1dca8a33e272e3736e5ac389a30c3b036300e0efadd9a564bdd70d3259e4e1cb63363695efb051569e	\\x000000000000f03f000000000000004000000000000008400000000000001040000000000000144000000000000018400000000000001c400000000000002040
17	\\xbf65179ce8f43958df19b36eda2578d89f788dfcb85cf662bf65179ce8f43958df19b36eda2578d89f788dfcb85cf662bf65179ce8f43958df19b36eda2578d8	\\x
18	\\xfb4d7c372d531a53340efe67468957c867a565870ac1a81ee2002745a0c56ea22925ef81ce70bf9aabe4faa37c2d27a7771603a911bba8503e7864bc7945d132	\\x0000000080d6c1400000000000d7c1400000000080d7c1400000000000d8c1400000000080d8c1400000000000d9c1400000000080d9c1400000000000dac140
13	\\x5d494d6d208428c5ed8f01dbe4140b1d396648ae9d1ef18600e0efadd9a564bd011ded1a393939d3646070befe52afae210cd5f76be21a1e038fde99fcf93f94	\\x000000000000f83f0000000000000840000000000000124000000000000018400000000000001e40000000000000224000000000000025400000000000002840
\.
COPY pricing.stored_answer (purchase, buyer, expires_at, names, types, as_json, is_failure, query) FROM stdin;
1	1	2092-09-05 02:51:17.870721+00	{id,name,day,amount}	{integer,text,date,numeric}	{}	f	\N
2	1	2092-09-05 02:51:17.876024+00	{id,name,day,amount}	{integer,text,date,numeric}	{}	f	\N
3	1	2092-09-05 02:51:17.880727+00	{id,name,day,amount}	{integer,text,date,numeric}	{}	f	SELECT * FROM coupons WHERE id < 6
4	1	2092-09-05 02:51:17.883911+00	{id,name,day,amount}	{integer,text,date,numeric}	{}	f	\N
5	1	2092-09-05 02:51:17.887453+00	{id,name,day,amount}	{integer,text,date,numeric}	{}	f	\N
6	1	2092-09-05 02:51:17.891524+00	{id,name,day,amount}	{integer,text,date,numeric}	{}	f	\N
7	1	2092-09-05 02:51:17.898734+00	{id,name,day,amount}	{integer,text,date,numeric}	{}	f	TABLE coupons
\.
COPY pricing.support (dataset, price, formula, size, swap_ratio, sampling, seed, epoch, twins, refreshed_at) FROM stdin;
1	100.000000	coverage	24	0.5	neighbors	1	1	{}	2026-12-21 02:51:17.762594+00
\.
COPY pricing.support_row_1 (neighbor, sign, place, changed, v1, v2, v3, v4) FROM stdin;
1	-1	0	6	7	é1	2025-01-08	10.5
1	-1	1	6	2	é2	2025-01-03	3.0
1	1	0	6	7	é2	2025-01-03	10.5
1	1	1	6	2	é1	2025-01-08	3.0
2	-1	0	4	1	é1	2025-01-02	1.5
2	1	0	4	1	é1	2025-01-08	1.5
3	-1	0	8	3	é0	2025-01-04	4.5
3	1	0	8	3	é0	2025-01-04	0.06
4	-1	0	6	8	é2	2025-01-09	12.0
4	-1	1	6	4	é1	2025-01-05	6.0
4	1	0	6	8	é1	2025-01-05	12.0
4	1	1	6	4	é2	2025-01-09	6.0
5	-1	0	2	5	é2	2025-01-06	7.5
5	1	0	2	5	é1	2025-01-06	7.5
6	-1	0	4	6	é0	2025-01-07	9.0
6	-1	1	4	7	é1	2025-01-08	10.5
6	1	0	4	6	é0	2025-01-08	9.0
6	1	1	4	7	é1	2025-01-07	10.5
7	-1	0	4	5	é2	2025-01-06	7.5
7	-1	1	4	6	é0	2025-01-07	9.0
7	1	0	4	5	é2	2025-01-07	7.5
7	1	1	4	6	é0	2025-01-06	9.0
8	-1	0	8	1	é1	2025-01-02	1.5
8	1	0	8	1	é1	2025-01-02	6.58
9	-1	0	8	2	é2	2025-01-03	3.0
9	-1	1	8	4	é1	2025-01-05	6.0
9	1	0	8	2	é2	2025-01-03	6.0
9	1	1	8	4	é1	2025-01-05	3.0
10	-1	0	2	3	é0	2025-01-04	4.5
10	-1	1	2	8	é2	2025-01-09	12.0
10	1	0	2	3	é2	2025-01-04	4.5
10	1	1	2	8	é0	2025-01-09	12.0
11	-1	0	4	3	é0	2025-01-04	4.5
11	1	0	4	3	é0	2025-01-05	4.5
12	-1	0	2	2	é2	2025-01-03	3.0
12	-1	1	2	7	é1	2025-01-08	10.5
12	1	0	2	2	é1	2025-01-03	3.0
12	1	1	2	7	é2	2025-01-08	10.5
13	-1	0	2	1	é1	2025-01-02	1.5
13	-1	1	2	6	é0	2025-01-07	9.0
13	1	0	2	1	é0	2025-01-02	1.5
13	1	1	2	6	é1	2025-01-07	9.0
14	-1	0	8	8	é2	2025-01-09	12.0
14	-1	1	8	4	é1	2025-01-05	6.0
14	1	0	8	8	é2	2025-01-09	6.0
14	1	1	8	4	é1	2025-01-05	12.0
15	-1	0	8	5	é2	2025-01-06	7.5
15	-1	1	8	1	é1	2025-01-02	1.5
15	1	0	8	5	é2	2025-01-06	1.5
15	1	1	8	1	é1	2025-01-02	7.5
16	-1	0	2	4	é1	2025-01-05	6.0
16	-1	1	2	8	é2	2025-01-09	12.0
16	1	0	2	4	é2	2025-01-05	6.0
16	1	1	2	8	é1	2025-01-09	12.0
17	-1	0	4	2	é2	2025-01-03	3.0
17	1	0	4	2	é2	2025-01-02	3.0
18	-1	0	4	7	é1	2025-01-08	10.5
18	1	0	4	7	é1	2025-01-06	10.5
19	-1	0	8	6	é0	2025-01-07	9.0
19	1	0	8	6	é0	2025-01-07	14.90
20	-1	0	2	5	é2	2025-01-06	7.5
20	-1	1	2	3	é0	2025-01-04	4.5
20	1	0	2	5	é0	2025-01-06	7.5
20	1	1	2	3	é2	2025-01-04	4.5
21	-1	0	4	4	é1	2025-01-05	6.0
21	1	0	4	4	é1	2025-01-07	6.0
22	-1	0	8	7	é1	2025-01-08	10.5
22	1	0	8	7	é1	2025-01-08	2.07
23	-1	0	8	3	é0	2025-01-04	4.5
23	1	0	8	3	é0	2025-01-04	17.52
24	-1	0	2	8	é2	2025-01-09	12.0
24	1	0	2	8	é1	2025-01-09	12.0
\.
COPY pricing.view_price (member, attributes, digest, selection, "values", price, update_price) FROM stdin;
2	{3}	bdc5d22a-07fb-a88b-28cb-5976db318bd5	each	{}	2.000000	1.000000
2	{4}	bdc5d22a-07fb-a88b-28cb-5976db318bd5	each	{}	5.000000	0.000000
2	{5}	8232709e-edb7-77bb-bf67-9cb684466552	range	{NULL,2025-01-05}	5.000000	0.000000
3	{6}	bdc5d22a-07fb-a88b-28cb-5976db318bd5	each	{}	2.000000	1.000000
3	{7}	bdc5d22a-07fb-a88b-28cb-5976db318bd5	each	{}	5.000000	0.000000
3	{8}	8232709e-edb7-77bb-bf67-9cb684466552	range	{NULL,2025-01-05}	5.000000	0.000000
\.
COPY public.bitmap (id, name, day, amount) FROM stdin;
2	é2	2025-01-03	3.0
3	é0	2025-01-04	4.5
4	é1	2025-01-05	6.0
5	é2	2025-01-06	7.5
6	é0	2025-01-07	9.0
7	é1	2025-01-08	10.5
8	é2	2025-01-09	12.0
1	é1	2025-01-02	3
\.
COPY public.bundle (id, name, day, amount) FROM stdin;
2	é2	2025-01-03	3.0
3	é0	2025-01-04	4.5
4	é1	2025-01-05	6.0
5	é2	2025-01-06	7.5
6	é0	2025-01-07	9.0
7	é1	2025-01-08	10.5
8	é2	2025-01-09	12.0
1	é1	2025-01-02	3
\.
COPY public.coupons (id, name, day, amount) FROM stdin;
2	é2	2025-01-03	3.0
3	é0	2025-01-04	4.5
4	é1	2025-01-05	6.0
5	é2	2025-01-06	7.5
6	é0	2025-01-07	9.0
7	é1	2025-01-08	10.5
8	é2	2025-01-09	12.0
1	é1	2025-01-02	3
\.
COPY public.expected (role, query, result) FROM stdin;
buyer	SELECT pricing.price_query('TABLE support')	(100.000000)
buyer	SELECT pricing.price_query('SELECT DISTINCT name FROM support WHERE id < 4')	(15.625000)
buyer	SELECT pricing.price_query('SELECT sum(amount) FROM support')	(31.250000)
buyer	SELECT pricing.quote('TABLE support')	(40.625000)
buyer	SELECT pricing.quote('SELECT DISTINCT name FROM support WHERE id < 4')	(3.125000)
buyer	SELECT pricing.quote('SELECT sum(amount) FROM support')	(18.750000)
buyer	SELECT pricing.price_query('TABLE bundle')	(14.000000)
buyer	SELECT pricing.price_query('SELECT DISTINCT name FROM bundle WHERE id < 4')	(5.000000)
buyer	SELECT pricing.price_query('SELECT sum(amount) FROM bundle')	(14.000000)
buyer	SELECT pricing.quote('TABLE bundle')	(5.000000)
buyer	SELECT pricing.quote('SELECT DISTINCT name FROM bundle WHERE id < 4')	(0.000000)
buyer	SELECT pricing.quote('SELECT sum(amount) FROM bundle')	(5.000000)
buyer	SELECT pricing.price_query('TABLE provenance')	(55.500000)
buyer	SELECT pricing.price_query('SELECT DISTINCT name FROM provenance WHERE id < 4')	(10.500000)
buyer	SELECT pricing.price_query('SELECT sum(amount) FROM provenance')	(55.500000)
buyer	SELECT pricing.quote('TABLE provenance')	(18.553976)
buyer	SELECT pricing.quote('SELECT DISTINCT name FROM provenance WHERE id < 4')	(3.000000)
buyer	SELECT pricing.quote('SELECT sum(amount) FROM provenance')	(18.553976)
buyer	SELECT pricing.price_query('TABLE views')	(14.000000)
buyer	SELECT pricing.price_query('SELECT DISTINCT name FROM views WHERE id < 4')	(5.000000)
buyer	SELECT pricing.price_query('SELECT sum(amount) FROM views')	(14.000000)
buyer	SELECT pricing.quote('TABLE views')	(6.000000)
buyer	SELECT pricing.quote('SELECT DISTINCT name FROM views WHERE id < 4')	(0.000000)
buyer	SELECT pricing.quote('SELECT sum(amount) FROM views')	(6.000000)
buyer	SELECT pricing.price_query('TABLE bitmap')	(55.500000)
buyer	SELECT pricing.price_query('SELECT DISTINCT name FROM bitmap WHERE id < 4')	(10.500000)
buyer	SELECT pricing.price_query('SELECT sum(amount) FROM bitmap')	(55.500000)
buyer	SELECT pricing.quote('TABLE bitmap')	(34.500000)
buyer	SELECT pricing.quote('SELECT DISTINCT name FROM bitmap WHERE id < 4')	(3.000000)
buyer	SELECT pricing.quote('SELECT sum(amount) FROM bitmap')	(34.500000)
buyer	SELECT pricing.price_query('TABLE coupons')	(55.500000)
buyer	SELECT pricing.price_query('SELECT DISTINCT name FROM coupons WHERE id < 4')	(10.500000)
buyer	SELECT pricing.price_query('SELECT sum(amount) FROM coupons')	(55.500000)
buyer	SELECT pricing.quote('TABLE coupons')	(55.500000)
buyer	SELECT pricing.quote('SELECT DISTINCT name FROM coupons WHERE id < 4')	(10.500000)
buyer	SELECT pricing.quote('SELECT sum(amount) FROM coupons')	(55.500000)
buyer	SELECT id, amount, query, pricing.answer_json(id) FROM pricing.purchases	(1,22.500000,"SELECT * FROM bitmap WHERE id < 6","{""id"":1,""name"":""é1"",""day"":""2025-01-02"",""amount"":1.5}") (1,22.500000,"SELECT * FROM bitmap WHERE id < 6","{""id"":2,""name"":""é2"",""day"":""2025-01-03"",""amount"":3.0}") (1,22.500000,"SELECT * FROM bitmap WHERE id < 6","{""id"":3,""name"":""é0"",""day"":""2025-01-04"",""amount"":4.5}") (1,22.500000,"SELECT * FROM bitmap WHERE id < 6","{""id"":4,""name"":""é1"",""day"":""2025-01-05"",""amount"":6.0}") (1,22.500000,"SELECT * FROM bitmap WHERE id < 6","{""id"":5,""name"":""é2"",""day"":""2025-01-06"",""amount"":7.5}") (2,9.000000,"SELECT * FROM bundle WHERE id < 6","{""id"":1,""name"":""é1"",""day"":""2025-01-02"",""amount"":1.5}") (2,9.000000,"SELECT * FROM bundle WHERE id < 6","{""id"":2,""name"":""é2"",""day"":""2025-01-03"",""amount"":3.0}") (2,9.000000,"SELECT * FROM bundle WHERE id < 6","{""id"":3,""name"":""é0"",""day"":""2025-01-04"",""amount"":4.5}") (2,9.000000,"SELECT * FROM bundle WHERE id < 6","{""id"":4,""name"":""é1"",""day"":""2025-01-05"",""amount"":6.0}") (2,9.000000,"SELECT * FROM bundle WHERE id < 6","{""id"":5,""name"":""é2"",""day"":""2025-01-06"",""amount"":7.5}") (3,22.500000,"SELECT * FROM coupons WHERE id < 6","{""id"":1,""name"":""é1"",""day"":""2025-01-02"",""amount"":1.5}") (3,22.500000,"SELECT * FROM coupons WHERE id < 6","{""id"":2,""name"":""é2"",""day"":""2025-01-03"",""amount"":3.0}") (3,22.500000,"SELECT * FROM coupons WHERE id < 6","{""id"":3,""name"":""é0"",""day"":""2025-01-04"",""amount"":4.5}") (3,22.500000,"SELECT * FROM coupons WHERE id < 6","{""id"":4,""name"":""é1"",""day"":""2025-01-05"",""amount"":6.0}") (3,22.500000,"SELECT * FROM coupons WHERE id < 6","{""id"":5,""name"":""é2"",""day"":""2025-01-06"",""amount"":7.5}") (4,11.124298,"SELECT * FROM provenance WHERE id < 6","{""id"":1,""name"":""é1"",""day"":""2025-01-02"",""amount"":1.5}") (4,11.124298,"SELECT * FROM provenance WHERE id < 6","{""id"":2,""name"":""é2"",""day"":""2025-01-03"",""amount"":3.0}") (4,11.124298,"SELECT * FROM provenance WHERE id < 6","{""id"":3,""name"":""é0"",""day"":""2025-01-04"",""amount"":4.5}") (4,11.124298,"SELECT * FROM provenance WHERE id < 6","{""id"":4,""name"":""é1"",""day"":""2025-01-05"",""amount"":6.0}") (4,11.124298,"SELECT * FROM provenance WHERE id < 6","{""id"":5,""name"":""é2"",""day"":""2025-01-06"",""amount"":7.5}") (5,78.125000,"SELECT * FROM support WHERE id < 6","{""id"":1,""name"":""é1"",""day"":""2025-01-02"",""amount"":1.5}") (5,78.125000,"SELECT * FROM support WHERE id < 6","{""id"":2,""name"":""é2"",""day"":""2025-01-03"",""amount"":3.0}") (5,78.125000,"SELECT * FROM support WHERE id < 6","{""id"":3,""name"":""é0"",""day"":""2025-01-04"",""amount"":4.5}") (5,78.125000,"SELECT * FROM support WHERE id < 6","{""id"":4,""name"":""é1"",""day"":""2025-01-05"",""amount"":6.0}") (5,78.125000,"SELECT * FROM support WHERE id < 6","{""id"":5,""name"":""é2"",""day"":""2025-01-06"",""amount"":7.5}") (6,9.000000,"SELECT * FROM views WHERE id < 6","{""id"":1,""name"":""é1"",""day"":""2025-01-02"",""amount"":1.5}") (6,9.000000,"SELECT * FROM views WHERE id < 6","{""id"":2,""name"":""é2"",""day"":""2025-01-03"",""amount"":3.0}") (6,9.000000,"SELECT * FROM views WHERE id < 6","{""id"":3,""name"":""é0"",""day"":""2025-01-04"",""amount"":4.5}") (6,9.000000,"SELECT * FROM views WHERE id < 6","{""id"":4,""name"":""é1"",""day"":""2025-01-05"",""amount"":6.0}") (6,9.000000,"SELECT * FROM views WHERE id < 6","{""id"":5,""name"":""é2"",""day"":""2025-01-06"",""amount"":7.5}") (7,55.500000,"TABLE coupons","{""id"":1,""name"":""é1"",""day"":""2025-01-02"",""amount"":3}") (7,55.500000,"TABLE coupons","{""id"":2,""name"":""é2"",""day"":""2025-01-03"",""amount"":3.0}") (7,55.500000,"TABLE coupons","{""id"":3,""name"":""é0"",""day"":""2025-01-04"",""amount"":4.5}") (7,55.500000,"TABLE coupons","{""id"":4,""name"":""é1"",""day"":""2025-01-05"",""amount"":6.0}") (7,55.500000,"TABLE coupons","{""id"":5,""name"":""é2"",""day"":""2025-01-06"",""amount"":7.5}") (7,55.500000,"TABLE coupons","{""id"":6,""name"":""é0"",""day"":""2025-01-07"",""amount"":9.0}") (7,55.500000,"TABLE coupons","{""id"":7,""name"":""é1"",""day"":""2025-01-08"",""amount"":10.5}") (7,55.500000,"TABLE coupons","{""id"":8,""name"":""é2"",""day"":""2025-01-09"",""amount"":12.0}")
buyer	SELECT balance FROM pricing.accounts	(792.250702)
buyer	SELECT c::text FROM pricing.coupons(3) AS c	(AQQCBgwAAgAAjvXEtCZI3ZVjnlq_dN50-YDgvO-nVwDk-2SP6oP_XsNv7-EnfDCe_6Y9og) (AQQCBgwABAEBwuHhbika7KU_vHFPNgStboDA-d7PrgEAbi-IrFB9geiZotPc1O32Cr80t3c) (AQQCBgwABgICruw_DJjpIJzQUEJb1_oZtICgts73hQIAe3ymsrJAfE1PN5lWUcRBSQQM2Tk) (AQQCBgwACAMDBObmXFeZKWiD_4BqujYH3oCA872f3QIAY-eiTasf_t3nCP4rDsjLjYeggWQ) (AQQCBgwACgQEulYX-QBCMc19qKCLav9t9YDgr63HtAMAzsqXSmVO_6itxG2lHhtqXN69b2Q) (AQQCBgwBAAECAQLZputpCMVIQlnmrTjYiOxjgOCvrce0AwDLFzkkcvvcdPO6CYYdExtpALcpYg) (AQQCBgwBAAEEAwLJqpA6NqMXk1IsuB_hN6gxgOCi6-aRBgCGP8Dg17KJqwcvwqFtzzqB6wzNNg) (AQQCBgwBAAIAAAM7QZ8YEGxVnqsKa4tqHZs9gMDsnO-LBADFRXGC9pjj0HIG_qpml_qvldzNqg)
buyer	SELECT pricing.refund(pricing.match_coupons(ARRAY(SELECT pricing.coupons(3)), ARRAY(SELECT pricing.coupons(7))))	(21.000000)
buyer	SELECT pricing.buy('TABLE views') > 7	(t)
buyer	SELECT round(correlation::numeric, 6), price FROM pricing.recommend('{views.name}', 99, '{bitmap.day}', top => 1)	(1.561278,40.500000)
seller	SELECT transfer, line, kind, book, dataset, amount FROM pricing.ledger	(2,2,purchase,revenue,bitmap,22.500000) (3,2,purchase,revenue,bundle,9.000000) (4,2,purchase,revenue,coupons,22.500000) (5,2,purchase,revenue,provenance,11.124298) (6,2,purchase,revenue,support,78.125000) (7,2,purchase,revenue,views,9.000000) (8,2,purchase,revenue,coupons,55.500000)
seller	SELECT dataset, owner, amount FROM pricing.owner_revenue	(provenance,é0,2.224859) (provenance,é1,3.708099) (provenance,é2,5.191340)
seller	SELECT id, weight, old_rows, new_rows FROM pricing.neighbors('support')	(1,3.125000,"[{""id"": 7, ""day"": ""2025-01-08"", ""name"": ""é1"", ""amount"": 10.5}, {""id"": 2, ""day"": ""2025-01-03"", ""name"": ""é2"", ""amount"": 3.0}]","[{""id"": 7, ""day"": ""2025-01-03"", ""name"": ""é2"", ""amount"": 10.5}, {""id"": 2, ""day"": ""2025-01-08"", ""name"": ""é1"", ""amount"": 3.0}]") (10,3.125000,"[{""id"": 3, ""day"": ""2025-01-04"", ""name"": ""é0"", ""amount"": 4.5}, {""id"": 8, ""day"": ""2025-01-09"", ""name"": ""é2"", ""amount"": 12.0}]","[{""id"": 3, ""day"": ""2025-01-04"", ""name"": ""é2"", ""amount"": 4.5}, {""id"": 8, ""day"": ""2025-01-09"", ""name"": ""é0"", ""amount"": 12.0}]") (11,3.125000,"[{""id"": 3, ""day"": ""2025-01-04"", ""name"": ""é0"", ""amount"": 4.5}]","[{""id"": 3, ""day"": ""2025-01-05"", ""name"": ""é0"", ""amount"": 4.5}]") (12,3.125000,"[{""id"": 2, ""day"": ""2025-01-03"", ""name"": ""é2"", ""amount"": 3.0}, {""id"": 7, ""day"": ""2025-01-08"", ""name"": ""é1"", ""amount"": 10.5}]","[{""id"": 2, ""day"": ""2025-01-03"", ""name"": ""é1"", ""amount"": 3.0}, {""id"": 7, ""day"": ""2025-01-08"", ""name"": ""é2"", ""amount"": 10.5}]") (13,3.125000,"[{""id"": 1, ""day"": ""2025-01-02"", ""name"": ""é1"", ""amount"": 3}, {""id"": 6, ""day"": ""2025-01-07"", ""name"": ""é0"", ""amount"": 9.0}]","[{""id"": 1, ""day"": ""2025-01-02"", ""name"": ""é0"", ""amount"": 3}, {""id"": 6, ""day"": ""2025-01-07"", ""name"": ""é1"", ""amount"": 9.0}]") (14,6.250000,"[{""id"": 8, ""day"": ""2025-01-09"", ""name"": ""é2"", ""amount"": 12.0}, {""id"": 4, ""day"": ""2025-01-05"", ""name"": ""é1"", ""amount"": 6.0}]","[{""id"": 8, ""day"": ""2025-01-09"", ""name"": ""é2"", ""amount"": 6.0}, {""id"": 4, ""day"": ""2025-01-05"", ""name"": ""é1"", ""amount"": 12.0}]") (15,6.250000,"[{""id"": 5, ""day"": ""2025-01-06"", ""name"": ""é2"", ""amount"": 7.5}, {""id"": 1, ""day"": ""2025-01-02"", ""name"": ""é1"", ""amount"": 3}]","[{""id"": 5, ""day"": ""2025-01-06"", ""name"": ""é2"", ""amount"": 3}, {""id"": 1, ""day"": ""2025-01-02"", ""name"": ""é1"", ""amount"": 7.5}]") (16,3.125000,"[{""id"": 4, ""day"": ""2025-01-05"", ""name"": ""é1"", ""amount"": 6.0}, {""id"": 8, ""day"": ""2025-01-09"", ""name"": ""é2"", ""amount"": 12.0}]","[{""id"": 4, ""day"": ""2025-01-05"", ""name"": ""é2"", ""amount"": 6.0}, {""id"": 8, ""day"": ""2025-01-09"", ""name"": ""é1"", ""amount"": 12.0}]") (17,3.125000,"[{""id"": 2, ""day"": ""2025-01-03"", ""name"": ""é2"", ""amount"": 3.0}]","[{""id"": 2, ""day"": ""2025-01-02"", ""name"": ""é2"", ""amount"": 3.0}]") (18,3.125000,"[{""id"": 7, ""day"": ""2025-01-08"", ""name"": ""é1"", ""amount"": 10.5}]","[{""id"": 7, ""day"": ""2025-01-06"", ""name"": ""é1"", ""amount"": 10.5}]") (19,6.250000,"[{""id"": 6, ""day"": ""2025-01-07"", ""name"": ""é0"", ""amount"": 9.0}]","[{""id"": 6, ""day"": ""2025-01-07"", ""name"": ""é0"", ""amount"": 14.90}]") (2,3.125000,"[{""id"": 1, ""day"": ""2025-01-02"", ""name"": ""é1"", ""amount"": 3}]","[{""id"": 1, ""day"": ""2025-01-08"", ""name"": ""é1"", ""amount"": 3}]") (20,3.125000,"[{""id"": 5, ""day"": ""2025-01-06"", ""name"": ""é2"", ""amount"": 7.5}, {""id"": 3, ""day"": ""2025-01-04"", ""name"": ""é0"", ""amount"": 4.5}]","[{""id"": 5, ""day"": ""2025-01-06"", ""name"": ""é0"", ""amount"": 7.5}, {""id"": 3, ""day"": ""2025-01-04"", ""name"": ""é2"", ""amount"": 4.5}]") (21,3.125000,"[{""id"": 4, ""day"": ""2025-01-05"", ""name"": ""é1"", ""amount"": 6.0}]","[{""id"": 4, ""day"": ""2025-01-07"", ""name"": ""é1"", ""amount"": 6.0}]") (22,6.250000,"[{""id"": 7, ""day"": ""2025-01-08"", ""name"": ""é1"", ""amount"": 10.5}]","[{""id"": 7, ""day"": ""2025-01-08"", ""name"": ""é1"", ""amount"": 2.07}]") (23,6.250000,"[{""id"": 3, ""day"": ""2025-01-04"", ""name"": ""é0"", ""amount"": 4.5}]","[{""id"": 3, ""day"": ""2025-01-04"", ""name"": ""é0"", ""amount"": 17.52}]") (24,3.125000,"[{""id"": 8, ""day"": ""2025-01-09"", ""name"": ""é2"", ""amount"": 12.0}]","[{""id"": 8, ""day"": ""2025-01-09"", ""name"": ""é1"", ""amount"": 12.0}]") (3,6.250000,"[{""id"": 3, ""day"": ""2025-01-04"", ""name"": ""é0"", ""amount"": 4.5}]","[{""id"": 3, ""day"": ""2025-01-04"", ""name"": ""é0"", ""amount"": 0.06}]") (4,3.125000,"[{""id"": 8, ""day"": ""2025-01-09"", ""name"": ""é2"", ""amount"": 12.0}, {""id"": 4, ""day"": ""2025-01-05"", ""name"": ""é1"", ""amount"": 6.0}]","[{""id"": 8, ""day"": ""2025-01-05"", ""name"": ""é1"", ""amount"": 12.0}, {""id"": 4, ""day"": ""2025-01-09"", ""name"": ""é2"", ""amount"": 6.0}]") (5,3.125000,"[{""id"": 5, ""day"": ""2025-01-06"", ""name"": ""é2"", ""amount"": 7.5}]","[{""id"": 5, ""day"": ""2025-01-06"", ""name"": ""é1"", ""amount"": 7.5}]") (6,3.125000,"[{""id"": 6, ""day"": ""2025-01-07"", ""name"": ""é0"", ""amount"": 9.0}, {""id"": 7, ""day"": ""2025-01-08"", ""name"": ""é1"", ""amount"": 10.5}]","[{""id"": 6, ""day"": ""2025-01-08"", ""name"": ""é0"", ""amount"": 9.0}, {""id"": 7, ""day"": ""2025-01-07"", ""name"": ""é1"", ""amount"": 10.5}]") (7,3.125000,"[{""id"": 5, ""day"": ""2025-01-06"", ""name"": ""é2"", ""amount"": 7.5}, {""id"": 6, ""day"": ""2025-01-07"", ""name"": ""é0"", ""amount"": 9.0}]","[{""id"": 5, ""day"": ""2025-01-07"", ""name"": ""é2"", ""amount"": 7.5}, {""id"": 6, ""day"": ""2025-01-06"", ""name"": ""é0"", ""amount"": 9.0}]") (8,6.250000,"[{""id"": 1, ""day"": ""2025-01-02"", ""name"": ""é1"", ""amount"": 3}]","[{""id"": 1, ""day"": ""2025-01-02"", ""name"": ""é1"", ""amount"": 6.58}]") (9,6.250000,"[{""id"": 2, ""day"": ""2025-01-03"", ""name"": ""é2"", ""amount"": 3.0}, {""id"": 4, ""day"": ""2025-01-05"", ""name"": ""é1"", ""amount"": 6.0}]","[{""id"": 2, ""day"": ""2025-01-03"", ""name"": ""é2"", ""amount"": 6.0}, {""id"": 4, ""day"": ""2025-01-05"", ""name"": ""é1"", ""amount"": 3.0}]")
seller	SELECT relation, attributes, other_attributes, origin FROM pricing.join_edges	(views,{amount},{amount},name) (views,{day},{day},name) (views,{id},{amount},declared) (views,{id},{id},name) (views,{name},{name},name)
\.
COPY public.provenance (id, name, day, amount) FROM stdin;
2	é2	2025-01-03	3.0
3	é0	2025-01-04	4.5
4	é1	2025-01-05	6.0
5	é2	2025-01-06	7.5
6	é0	2025-01-07	9.0
7	é1	2025-01-08	10.5
8	é2	2025-01-09	12.0
1	é1	2025-01-02	3
\.
COPY public.support (id, name, day, amount) FROM stdin;
2	é2	2025-01-03	3.0
3	é0	2025-01-04	4.5
4	é1	2025-01-05	6.0
5	é2	2025-01-06	7.5
6	é0	2025-01-07	9.0
7	é1	2025-01-08	10.5
8	é2	2025-01-09	12.0
1	é1	2025-01-02	3
\.
COPY public.views (id, name, day, amount) FROM stdin;
2	é2	2025-01-03	3.0
3	é0	2025-01-04	4.5
4	é1	2025-01-05	6.0
5	é2	2025-01-06	7.5
6	é0	2025-01-07	9.0
7	é1	2025-01-08	10.5
8	é2	2025-01-09	12.0
1	é1	2025-01-02	3
\.
SELECT pg_catalog.setval('pricing.attribute_id_seq', 18, true);
SELECT pg_catalog.setval('pricing.coupon_key_id_seq', 2, true);
SELECT pg_catalog.setval('pricing.dataset_id_seq', 6, true);
SELECT pg_catalog.setval('pricing.identity_party_seq', 3, true);
SELECT pg_catalog.setval('pricing.member_id_seq', 6, true);
SELECT pg_catalog.setval('pricing.price_point_id_seq', 1, true);
SELECT pg_catalog.setval('pricing.purchase_id_seq', 8, true);
SELECT pg_catalog.setval('pricing.transfer', 10, true);
ALTER TABLE ONLY public.bitmap
    ADD CONSTRAINT bitmap_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.bundle
    ADD CONSTRAINT bundle_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.coupons
    ADD CONSTRAINT coupons_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.provenance
    ADD CONSTRAINT provenance_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.support
    ADD CONSTRAINT support_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.views
    ADD CONSTRAINT views_pkey PRIMARY KEY (id);
CREATE INDEX support_row_1_neighbor_idx ON pricing.support_row_1 USING btree (neighbor);
CREATE INDEX support_row_1_v1_idx ON pricing.support_row_1 USING btree (v1);
CREATE TRIGGER pricing_count_delete AFTER DELETE ON public.bitmap REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION pricing.count_changes('5');
ALTER TRIGGER pricing_count_delete ON public.bitmap DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.bitmap ENABLE ALWAYS TRIGGER pricing_count_delete;
CREATE TRIGGER pricing_count_delete AFTER DELETE ON public.coupons REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION pricing.count_changes('6');
ALTER TRIGGER pricing_count_delete ON public.coupons DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.coupons ENABLE ALWAYS TRIGGER pricing_count_delete;
CREATE TRIGGER pricing_count_truncate AFTER TRUNCATE ON public.bitmap FOR EACH STATEMENT EXECUTE FUNCTION pricing.count_changes('5');
ALTER TRIGGER pricing_count_truncate ON public.bitmap DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.bitmap ENABLE ALWAYS TRIGGER pricing_count_truncate;
CREATE TRIGGER pricing_count_truncate AFTER TRUNCATE ON public.coupons FOR EACH STATEMENT EXECUTE FUNCTION pricing.count_changes('6');
ALTER TRIGGER pricing_count_truncate ON public.coupons DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.coupons ENABLE ALWAYS TRIGGER pricing_count_truncate;
CREATE TRIGGER pricing_count_update AFTER UPDATE ON public.bitmap REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION pricing.count_changes('5');
ALTER TRIGGER pricing_count_update ON public.bitmap DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.bitmap ENABLE ALWAYS TRIGGER pricing_count_update;
CREATE TRIGGER pricing_count_update AFTER UPDATE ON public.coupons REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION pricing.count_changes('6');
ALTER TRIGGER pricing_count_update ON public.coupons DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.coupons ENABLE ALWAYS TRIGGER pricing_count_update;
CREATE TRIGGER pricing_watch AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.bitmap FOR EACH STATEMENT EXECUTE FUNCTION pricing.note_write('5');
ALTER TRIGGER pricing_watch ON public.bitmap DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.bitmap ENABLE ALWAYS TRIGGER pricing_watch;
CREATE TRIGGER pricing_watch AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.bundle FOR EACH STATEMENT EXECUTE FUNCTION pricing.note_write('3');
ALTER TRIGGER pricing_watch ON public.bundle DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.bundle ENABLE ALWAYS TRIGGER pricing_watch;
CREATE TRIGGER pricing_watch AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.coupons FOR EACH STATEMENT EXECUTE FUNCTION pricing.note_write('6');
ALTER TRIGGER pricing_watch ON public.coupons DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.coupons ENABLE ALWAYS TRIGGER pricing_watch;
CREATE TRIGGER pricing_watch AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.provenance FOR EACH STATEMENT EXECUTE FUNCTION pricing.note_write('4');
ALTER TRIGGER pricing_watch ON public.provenance DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.provenance ENABLE ALWAYS TRIGGER pricing_watch;
CREATE TRIGGER pricing_watch AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.support FOR EACH STATEMENT EXECUTE FUNCTION pricing.note_write('1');
ALTER TRIGGER pricing_watch ON public.support DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.support ENABLE ALWAYS TRIGGER pricing_watch;
CREATE TRIGGER pricing_watch AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.views FOR EACH STATEMENT EXECUTE FUNCTION pricing.note_write('2');
ALTER TRIGGER pricing_watch ON public.views DEPENDS ON EXTENSION pg_pricing;
ALTER TABLE public.views ENABLE ALWAYS TRIGGER pricing_watch;
GRANT CREATE ON SCHEMA public TO seller;
