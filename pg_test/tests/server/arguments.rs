//! Every argument of every function, with the worst values of its type.

use pg_test::{Database, MODELS};

use crate::BOOKS_BALANCE;

/// A value that works, by the argument's name or else its type.
fn good(function: &str, name: &str, ty: &str) -> &'static str {
    match (name, ty) {
        ("name", _) => "'new'",
        ("tables", _) => "'{spare}'",
        ("dataset", _) => "'d'",
        ("relation", _) if function == "add_table" => "'spare'",
        ("buyer_name", _) => "'gone'",
        ("query", _) if function == "set_view_prices" => "'SELECT 1, 2'",
        ("query", _) => "'SELECT id, a FROM t WHERE id < 5'",
        ("queries", _) => "'{SELECT a FROM t}'",
        ("shares", _) => "'size'",
        ("prices" | "valuations", _) => "'{30}'",
        ("attribute" | "expression", _) => "'a'",
        ("target", _) => "'{t.a,u.b}'",
        ("allowed" | "members", _) => "'{0,1,2}'",
        ("low", _) => "'0'",
        ("high", _) => "'9'",
        ("other", _) => "'u'",
        ("audience", _) => "'public'",
        ("team", _) => "'pg_monitor'",
        ("kind", _) => "'numeric'",
        ("fanout" | "norm", _) => "2",
        ("held" | "latest", _) => "ARRAY(SELECT pricing.coupons(1))",
        (_, "pricing.coupon") => "(SELECT coupon FROM kept)",
        ("pairs", _) => "'{}'",
        ("budget", _) => "999",
        ("price", _) => "40",
        (_, "text[]") => "'{id}'",
        (_, "regclass") => "'t'",
        (_, "regrole") => "'postgres'",
        (_, "regprocedure") => "'own(int)'",
        (_, "xid") => "'1'",
        (_, "record") => "ROW(1)",
        _ => "1",
    }
}

fn bad(ty: &str) -> Vec<String> {
    let values: &[&str] = match ty {
        "text" => &[
            "''",
            "' '",
            "'-1'",
            "'NaN'",
            "repeat('x', 2000000)",
            "repeat('(', 20000)",
            r#"'"''\$1%s{}é'"#,
        ],
        "smallint" | "integer" => &["0", "-1", "2147483647", "-2147483648"],
        "bigint" => &["0", "-1", "9223372036854775807", "-9223372036854775808"],
        "numeric" => &[
            "0",
            "-1",
            "'NaN'",
            "'Infinity'",
            "'-Infinity'",
            "1e-30",
            "999999999999999.999999",
            "1e1000",
        ],
        "double precision" => &["0", "-1", "'NaN'", "'Infinity'", "'-Infinity'", "1e-320", "1e308"],
        "timestamp with time zone" => &["'infinity'", "'-infinity'", "'4713-01-01 BC'"],
        "boolean" => &["true", "false"],
        "regclass" => &[
            "0",
            "4000000000",
            "'pg_authid'",
            "'t_pkey'",
            "'pricing.entry'",
            "'pricing.datasets'",
            "'pricing.transfer'",
            "'pricing.tree_node'",
        ],
        "regrole" | "regprocedure" => &["0", "4000000000"],
        "text[]" => &[
            "'{}'",
            "'{NULL}'",
            "'{\"\"}'",
            "'{{id,a},{a,id}}'",
            "'{id,id}'",
            "'[5:5]={id}'",
            "ARRAY[repeat('x', 2000000)]",
            "array_fill('id'::text, '{20000}')",
        ],
        "numeric[]" => &["'{}'", "'{NULL}'", "'{-1}'", "'{NaN}'", "'{1e1000}'", "'{{1},{2}}'"],
        "regclass[]" => &[
            "'{}'",
            "'{NULL}'",
            "'{0}'",
            "'{t,t}'",
            "'{{t},{u}}'",
            "'{t_pkey}'",
            "'{pricing.tree_node}'",
        ],
        "pricing.coupon[]" => &["'{}'", "'{NULL}'"],
        "pricing.coupon_pair[]" => &[
            "'{NULL}'",
            "'{\"(,)\"}'",
            "(SELECT array_agg((coupon, coupon)::pricing.coupon_pair) FROM kept, generate_series(1, 20000))",
        ],
        "\"any\"" | "anyelement" => {
            return [
                "NULL::int",
                "NULL",
                "''",
                "'NaN'::numeric",
                "-1",
                "1e308::float8",
                "ROW()",
                "'{}'::json",
                "'{}'::int[]",
            ]
            .map(String::from)
            .to_vec();
        }
        _ => &[],
    };
    values.iter().chain(&["NULL"]).map(|value| format!("({value})::{ty}")).collect()
}

#[test]
fn each_gives_a_result_or_a_clear_error_and_leaves_a_market_that_works() {
    let mut succeeded = std::collections::BTreeMap::<String, bool>::new();
    for model in MODELS {
        let mut db = Database::new(
            "CREATE TABLE t AS SELECT n AS id, n % 3 AS a FROM generate_series(1, 8) n; ALTER TABLE t ADD PRIMARY KEY (id);
             CREATE TABLE u AS SELECT id, a AS b FROM t; CREATE TABLE spare AS TABLE t; CREATE TABLE mint AS TABLE t; ALTER TABLE mint ADD PRIMARY KEY (id);
             CREATE FUNCTION own(int) RETURNS int IMMUTABLE RETURN 1; SELECT pricing.deposit('postgres', 1000);
             SELECT pricing.create_dataset('mint', '{mint}'), pricing.use_tuple_pricing('mint', 'coupons'), pricing.buy('TABLE mint')",
        );
        db.run(
            "BEGIN; CREATE ROLE gone; SELECT pricing.deposit('gone', 1); DROP ROLE gone; COMMIT",
        );
        db.sell_under(model, "d", "t,u");
        db.run("CREATE TABLE kept AS SELECT coupon FROM pricing.coupons(1) coupon LIMIT 1; SELECT pricing.build_join_graph('d');
                SET statement_timeout = '60s'; SET pricing.max_support_size = 20000");
        let functions = db.lines(
            "SELECT proname, pronargs - pronargdefaults, array_to_string(proargnames[:pronargs], ','), array_to_string(proargtypes::regtype[], ',')
             FROM pg_proc WHERE pronamespace = 'pricing'::regnamespace AND prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype)
                 AND NOT proargtypes::regtype[] && '{internal,cstring}' AND pronargs > 0
                 AND (has_function_privilege('public', oid, 'EXECUTE') OR obj_description(oid) NOT LIKE 'internal:%')",
        );
        for function in functions {
            let [name, required, names, types] = function.split('|').collect::<Vec<_>>()[..] else {
                unreachable!()
            };
            let parameters: Vec<(&str, &str)> =
                names.split(',').chain(std::iter::repeat("")).zip(types.split(',')).collect();
            // The default support set takes too long to draw so many times.
            let rest = if name == "use_support_pricing" { &[(3, "20")][..] } else { &[] };
            for (place, (_, ty)) in parameters.iter().enumerate() {
                for value in bad(ty).into_iter().map(Some).chain([None]) {
                    let argument = |(index, (parameter, ty)): (usize, &(&str, &str))| match &value {
                        Some(value) if index == place && index < required.parse().unwrap() => {
                            Some(value.clone())
                        }
                        Some(value) if index == place => Some(format!("{parameter} => {value}")),
                        _ if index < required.parse().unwrap() => {
                            Some(good(name, parameter, ty).to_owned())
                        }
                        _ => rest
                            .iter()
                            .find(|(own, _)| *own == index)
                            .map(|(_, value)| format!("{parameter} => {value}")),
                    };
                    let call = format!(
                        "pricing.{name}({})",
                        parameters
                            .iter()
                            .enumerate()
                            .filter_map(argument)
                            .collect::<Vec<_>>()
                            .join(", ")
                    );
                    let call = if name == "answer" {
                        format!("* FROM {call} AS t (id int, a int)")
                    } else {
                        call
                    };
                    db.run("BEGIN");
                    // What was accepted must not break what comes after.
                    let outcome = db.try_rows(&format!("SELECT {call}"));
                    *succeeded.entry(name.into()).or_default() |= outcome.is_ok();
                    let outcome = outcome.and_then(|_| {
                        db.try_rows(
                            "SELECT pricing.buy('SELECT DISTINCT a FROM t JOIN u USING (id)')",
                        )
                    });
                    match outcome {
                        Ok(_) => assert!(db.holds(BOOKS_BALANCE), "{model}: {call}"),
                        Err(error) => assert!(
                            !["XX", "57", "42883"]
                                .iter()
                                .any(|state| error.code().code().starts_with(state)),
                            "{model}: {call}: {error}"
                        ),
                    }
                    db.run("ROLLBACK");
                }
            }
        }
    }
    // These need a state that other tests set up, or are only for the queries that
    // the extension writes.
    succeeded.retain(|name, has| !*has && !name.starts_with("trace_"));
    assert_eq!(
        succeeded.into_keys().collect::<Vec<_>>(),
        ["drop_join", "drop_price_point", "recommendations", "rotate_coupon_key"]
    );
}
