//! Checks proposed neighbors against a table's constraints, all in one go and
//! without writing. Each constraint becomes a query for the proposals that break it.

use rustc_hash::FxHashSet;

use crate::catalog::keys::family_of;
use crate::models::support::catalog::support_rows::{Neighbor, value_column};
use crate::pg::{Cell, Param, Row, Sql, Stage, Table, Type, Value, attempt};

/// The queries read `proposed (slot, place, sign, v1, v2, ...)`.
pub struct Constraints<'a> {
    table: &'a Table,
    /// Recomputes the new rows, if the table has generated columns.
    completion: Option<Sql>,
    violations: Vec<Sql>,
}

impl<'a> Constraints<'a> {
    pub fn of(table: &'a Table) -> Self {
        Self::for_changes(table, true)
    }

    /// Unless the proposals `may_tie`, they change no column of a unique index or a foreign key.
    pub fn for_changes(table: &'a Table, may_tie: bool) -> Self {
        let mut constraints = Self { table, completion: None, violations: Vec::new() };
        constraints.add_generated_columns();
        constraints.add_checks();
        if may_tie || constraints.completion.is_some() {
            constraints.add_indexes();
            constraints.add_foreign_keys();
        }
        constraints
    }

    /// The proposals that obey every constraint, with their generated columns
    /// recomputed. One that makes a constraint raise an error does not.
    pub fn accept(&self, mut proposals: Vec<(usize, Neighbor)>) -> Vec<(usize, Neighbor)> {
        if proposals.is_empty() {
            return proposals;
        }
        match attempt(|| self.complete_and_check(&mut proposals)) {
            Ok(rejected) => (0..)
                .zip(proposals)
                .filter(|(slot, _)| !rejected.contains(slot))
                .map(|(_, p)| p)
                .collect(),
            Err(_) if proposals.len() == 1 => Vec::new(),
            Err(_) => {
                let second_half = proposals.split_off(proposals.len() / 2);
                let mut accepted = self.accept(proposals);
                accepted.extend(self.accept(second_half));
                accepted
            }
        }
    }

    fn complete_and_check(&self, proposals: &mut [(usize, Neighbor)]) -> FxHashSet<i32> {
        if let Some(completion) = &self.completion {
            let stage = self.stage(proposals);
            self.over(&stage, completion).statement().for_each(|row| {
                proposals[row.int(0) as usize].1.new[row.int(1) as usize] = row.values(2..);
            });
        }
        let stage = self.stage(proposals);
        self.violations
            .iter()
            .flat_map(|query| self.over(&stage, query).statement().map(|row| row.int(0)))
            .collect()
    }

    fn stage(&self, proposals: &[(usize, Neighbor)]) -> Stage {
        let mut stage = Stage::new(
            [Type::INT; 3].into_iter().chain(self.table.attributes.iter().map(|a| a.ty)),
        );
        for (slot, (_, neighbor)) in (0..).zip(proposals) {
            for (sign, rows) in [(-1, &neighbor.old), (1, &neighbor.new)] {
                for (place, row) in (0..).zip(rows) {
                    stage.push(
                        [slot, place, sign]
                            .map(Cell::int)
                            .into_iter()
                            .chain(row.iter().map(Value::cell)),
                    );
                }
            }
        }
        stage
    }

    fn over(&self, stage: &Stage, query: &Sql) -> Sql {
        sql!(
            "WITH proposed (slot, place, sign, {values})
             AS NOT MATERIALIZED (SELECT * FROM {stage}) {query}",
            values = Sql::list((0..self.table.attributes.len()).map(value_column)),
            stage = stage.name(),
            query,
        )
    }

    /// An expression from the catalog, evaluated on the current row of `proposed`.
    /// It names columns without a table, so it gets a scope of its own.
    fn on_proposed(&self, expression: &Sql, relation: &Sql) -> Sql {
        let named = self.table.attributes.iter().enumerate().map(|(position, attribute)| {
            sql!(
                "proposed.{value} AS {name}",
                value = value_column(position),
                name = attribute.sql()
            )
        });
        sql!(
            "(SELECT {expression} FROM (SELECT {named}) AS {relation})",
            expression,
            named = Sql::list(named),
            relation
        )
    }

    /// Queries the catalogs for the table and its partitions. Each is `rel`, and
    /// the first two columns are its bare name and the bounds of its rows.
    fn catalog<T>(
        &self,
        columns: Sql,
        rest: Sql,
        mut convert: impl FnMut(Scope, Row) -> T,
    ) -> Vec<T> {
        let query = sql!(
            "SELECT quote_ident(rel.relname),
                    coalesce(pg_get_partition_constraintdef(rel.oid), 'true'), {columns}
             FROM {family} JOIN pg_class rel ON rel.oid = relid {rest}",
            columns,
            family = family_of(self.table),
            rest,
        );
        query
            .with(&[Param::Oid(self.table.oid)])
            .map(|row| convert(Scope { name: row.deparsed(0), bounds: row.deparsed(1) }, row))
    }

    fn add_generated_columns(&mut self) {
        let generated = self.catalog(
            sql!("attname, pg_get_expr(adbin, adrelid), typcategory = 'S'"),
            sql!(
                "JOIN pg_attribute ON attrelid = rel.oid
                 JOIN pg_attrdef ON adrelid = rel.oid AND adnum = attnum
                 JOIN pg_type ON pg_type.oid = atttypid WHERE attgenerated <> '' AND rel.oid = $1"
            ),
            |scope, row| {
                (row.text(2), self.on_proposed(&row.deparsed(3), &scope.name), row.bool(4))
            },
        );
        let mut values: Vec<Sql> = (0..self.table.attributes.len()).map(value_column).collect();
        for (name, expression, is_string) in &generated {
            let Some(position) = self.table.position_of(name) else { continue };
            if *is_string {
                // The cast below cuts a string short where a write would refuse it.
                self.forbid(sql!(
                    "rtrim({expression}::text) <> rtrim({value}::text)",
                    expression,
                    value = values[position]
                ));
            }
            values[position] = sql!(
                "CAST({expression} AS {ty})",
                expression,
                ty = self.table.attributes[position].ty.name()
            );
        }
        self.completion = (!generated.is_empty()).then(|| {
            sql!(
                "SELECT slot, place, {values} FROM proposed WHERE sign > 0",
                values = Sql::list(values)
            )
        });
    }

    fn forbid(&mut self, condition: Sql) {
        self.violations
            .push(sql!("SELECT slot FROM proposed WHERE sign > 0 AND ({condition})", condition));
    }

    /// Lets a neighbor change a column only to values that meet a condition.
    pub fn restrict(&mut self, position: usize, condition: impl FnOnce(&Sql) -> Sql) {
        let [new, old] = [sql!("proposed"), sql!("old")]
            .map(|alias| sql!("{alias}.{value}", alias, value = value_column(position)));
        self.violations.push(sql!(
            "SELECT slot FROM proposed JOIN proposed AS old USING (slot, place)
             WHERE proposed.sign > 0 AND old.sign < 0 AND ROW({new})::text <> ROW({old})::text
                 AND ({holds}) IS NOT TRUE",
            holds = condition(&new),
            new,
            old,
        ));
    }

    /// NOT NULL, CHECK, and that some partition takes the row.
    fn add_checks(&mut self) {
        let mut broken = self.catalog(
            sql!("condition"),
            sql!(
                ", LATERAL (SELECT pg_get_expr(conbin, conrelid) FROM pg_constraint
                            WHERE conrelid = rel.oid AND contype = 'c'
                                AND (coninhcount = 0 OR rel.oid = $1)
                            UNION ALL
                            SELECT string_agg(format('%I IS DISTINCT FROM NULL', attname), ' AND ')
                            FROM pg_attribute
                            WHERE attrelid = rel.oid AND attnum > 0 AND attnotnull
                            HAVING count(*) > 0) AS c (condition)"
            ),
            |scope, row| {
                let broken = sql!(
                    "CASE WHEN {bounds} THEN NOT ({holds}) END",
                    bounds = scope.bounds,
                    holds = row.deparsed(2)
                );
                self.on_proposed(&broken, &scope.name)
            },
        );
        if self.table.is_partitioned() {
            let leaves =
                self.catalog(sql!("NULL"), sql!("WHERE rel.relkind <> 'p'"), |scope, _| {
                    scope.bounds
                });
            broken.push(
                self.on_proposed(
                    &sql!("({fits}) IS NOT TRUE", fits = Sql::any(leaves)),
                    &sql!("t"),
                ),
            );
        }
        self.forbid(Sql::any(broken));
    }

    /// Of the unique indexes and exclusion constraints, index by index.
    fn index_columns(&self) -> Vec<IndexColumn> {
        self.catalog(
            sql!(
                "indexrelid,
                 concat(CASE WHEN rel.relkind <> 'p' THEN 'ONLY ' END, rel.oid::regclass),
                 coalesce(pg_get_expr(indpred, indrelid), 'true'), indnullsnotdistinct,
                 concat('(', pg_get_indexdef(indexrelid, k, false), ')',
                     ' COLLATE ' || nullif(indcollation[k - 1], 0)::regcollation),
                 (SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname)
                  FROM pg_operator WHERE oid = coalesce(
                     (SELECT conexclop[k] FROM pg_constraint
                      WHERE conindid = indexrelid AND conexclop IS NOT NULL),
                     (SELECT amopopr FROM pg_opclass c
                      JOIN pg_amop ON amopfamily = opcfamily AND amopstrategy = 3
                          AND amoplefttype = opcintype AND amoprighttype = opcintype
                      WHERE c.oid = indclass[k - 1])))"
            ),
            sql!(
                "JOIN pg_index ON indrelid = rel.oid, generate_series(1, indnkeyatts) AS k
                 WHERE (indisunique OR indisexclusion)
                   AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = indexrelid)
                 ORDER BY indexrelid, k"
            ),
            |scope, row| IndexColumn {
                index: row.oid(2).to_u32(),
                rows: row.deparsed(3),
                predicate: sql!(
                    "({bounds}) AND ({predicate})",
                    bounds = scope.bounds,
                    predicate = row.deparsed(4)
                ),
                nulls_clash: row.bool(5),
                expression: row.deparsed(6),
                operator: row.deparsed(7),
                scope,
            },
        )
    }

    /// Unique indexes and exclusion constraints: a new row may clash with no
    /// row of the table but the old ones, nor with the other new row.
    fn add_indexes(&mut self) {
        let parts = self.index_columns();
        for columns in parts.chunk_by(|a, b| a.index == b.index) {
            let IndexColumn { scope, rows, predicate, .. } = &columns[0];
            let clash = |other: &dyn Fn(usize) -> Sql| {
                Sql::all(columns.iter().enumerate().map(|(i, column)| {
                    let (a, b) = (other(i), sql!("\"new key\".k{i}", i));
                    let test = sql!("{a} {operator} {b}", a, operator = column.operator, b);
                    if column.nulls_clash {
                        sql!("{test} OR ({a} IS NULL AND {b} IS NULL)", test, a, b)
                    } else {
                        test
                    }
                }))
            };
            let keys = columns.iter().enumerate().map(|(i, c)| {
                sql!("{key} AS k{i}", key = self.on_proposed(&c.expression, &scope.name), i)
            });
            self.violations.push(sql!(
                r#", keys AS (SELECT slot, place, sign, {keys} FROM proposed WHERE {indexed})
                 SELECT slot FROM (
                     SELECT slot, place,
                            (SELECT count(*) FROM {rows} WHERE {predicate} AND {in_table})
                     FROM keys AS "new key" WHERE sign > 0
                     UNION ALL
                     SELECT slot, "new key".place, own.sign
                     FROM keys AS "new key" JOIN keys AS own USING (slot)
                     WHERE "new key".sign > 0 AND (own.sign < 0 OR own.place <> "new key".place)
                         AND {in_proposal}
                 ) AS clashes (slot, place, count) GROUP BY slot, place HAVING sum(count) > 0"#,
                keys = Sql::list(keys),
                indexed = self.on_proposed(predicate, &scope.name),
                rows,
                predicate,
                in_table = clash(&|i| columns[i].expression.clone()),
                in_proposal = clash(&|i| sql!("own.k{i}", i)),
            ));
        }
    }

    /// Of the foreign keys from and to the table, key by key.
    fn foreign_key_columns(&self) -> Vec<KeyColumn> {
        self.catalog(
            sql!(
                "c.oid, conrelid = rel.oid, confrelid = rel.oid, confmatchtype = 'f',
                 (SELECT concat(CASE WHEN relkind <> 'p' THEN 'ONLY ' END, oid::regclass)
                  FROM pg_class WHERE oid = conrelid),
                 (SELECT concat(CASE WHEN relkind <> 'p' THEN 'ONLY ' END, oid::regclass)
                  FROM pg_class WHERE oid = confrelid),
                 child.attname, parent.attname,
                 (SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname)
                  FROM pg_operator WHERE oid = conpfeqop[k]),
                 coalesce(' COLLATE ' || nullif(parent.attcollation, 0)::regcollation, ''),
                 (SELECT bool_and(has_schema_privilege(relnamespace, 'USAGE')
                     AND NOT (relrowsecurity AND relforcerowsecurity))
                  FROM pg_class WHERE oid IN (conrelid, confrelid))"
            ),
            sql!(
                "JOIN pg_constraint c ON rel.oid IN (conrelid, confrelid),
                      generate_subscripts(conkey, 1) AS k, pg_attribute child, pg_attribute parent
                 WHERE contype = 'f' AND conparentid = 0
                   AND (child.attrelid, child.attnum) = (conrelid, conkey[k])
                   AND (parent.attrelid, parent.attnum) = (confrelid, confkey[k])
                 ORDER BY c.oid, rel.oid, k"
            ),
            |scope, row| KeyColumn {
                scope,
                constraint: row.oid(2).to_u32(),
                is_child: row.bool(3),
                is_parent: row.bool(4),
                match_full: row.bool(5),
                child_rows: row.deparsed(6),
                parent_rows: row.deparsed(7),
                child: row.text(8),
                parent: row.text(9),
                operator: row.deparsed(10),
                collate: row.deparsed(11),
                is_readable: row.bool(12),
            },
        )
    }

    fn add_foreign_keys(&mut self) {
        let parts = self.foreign_key_columns();
        for key in
            parts.chunk_by(|a, b| a.constraint == b.constraint && a.scope.name == b.scope.name)
        {
            if !key[0].is_readable {
                // The other table cannot be asked, so the key stays as it is.
                for column in key {
                    let name = if column.is_child { &column.child } else { &column.parent };
                    self.restrict(self.table.position_of(name).unwrap_or_default(), |_| {
                        sql!("false")
                    });
                }
                continue;
            }
            if key[0].is_child {
                self.add_reference(key);
            }
            if key[0].is_parent {
                self.add_referenced_key(key);
            }
        }
    }

    /// A column of a row of `proposed` that goes by `alias`.
    fn value(&self, alias: &Sql, name: &str) -> Sql {
        sql!(
            "{alias}.{value}",
            alias,
            value = value_column(self.table.position_of(name).unwrap_or_default())
        )
    }

    /// A new row must refer to a row that exists.
    fn add_reference(&mut self, key: &[KeyColumn]) {
        let own = |column: &KeyColumn| self.value(&sql!("proposed"), &column.child);
        let nulls = sql!("num_nulls({values})", values = Sql::list(key.iter().map(own)));
        self.violations.push(sql!(
            "SELECT slot FROM proposed WHERE sign > 0 AND {applies} AND {nulls} < {exempt}
                 AND NOT EXISTS (SELECT FROM {parent} AS parent WHERE {matches})",
            applies = self.on_proposed(&key[0].scope.bounds, &key[0].scope.name),
            nulls,
            exempt = if key[0].match_full { key.len() } else { 1 },
            parent = key[0].parent_rows,
            matches = KeyColumn::matches(
                key,
                |c| sql!("parent.{name}", name = Sql::identifier(&c.parent)),
                own
            ),
        ));
    }

    /// A key that something refers to must stay with its row.
    fn add_referenced_key(&mut self, key: &[KeyColumn]) {
        let (old, new) = (sql!("proposed"), sql!("changed"));
        let old_key = |column: &KeyColumn| self.value(&old, &column.parent);
        let referred_to = KeyColumn::matches(key, old_key, |c| {
            sql!("child.{name}", name = Sql::identifier(&c.child))
        });
        let moved = sql!(
            "proposed JOIN proposed AS changed USING (slot, place)
             WHERE proposed.sign < 0 AND changed.sign > 0
                 AND ROW({before})::text <> ROW({after})::text",
            before = Sql::list(key.iter().map(old_key)),
            after = Sql::list(key.iter().map(|column| self.value(&new, &column.parent))),
        );
        let child = &key[0].child_rows;
        let mut queries = vec![sql!(
            "SELECT slot FROM {moved}
             AND EXISTS (SELECT FROM {child} AS child WHERE {referred_to})",
            moved,
            child,
            referred_to
        )];
        if key[0].is_child {
            queries.push(sql!(
                "SELECT slot FROM {moved} AND EXISTS (
                     SELECT FROM proposed AS own
                     WHERE own.slot = proposed.slot AND own.sign > 0 AND {referred_to})",
                moved,
                referred_to = KeyColumn::matches(key, old_key, |column| self
                    .value(&sql!("own"), &column.child)),
            ));
        }
        self.violations.extend(queries);
    }
}

/// The table, or the partition, that a constraint is declared on.
struct Scope {
    name: Sql,
    bounds: Sql,
}

struct IndexColumn {
    scope: Scope,
    index: u32,
    rows: Sql,
    predicate: Sql,
    nulls_clash: bool,
    expression: Sql,
    operator: Sql,
}

struct KeyColumn {
    scope: Scope,
    constraint: u32,
    is_child: bool,
    is_parent: bool,
    match_full: bool,
    child_rows: Sql,
    parent_rows: Sql,
    child: String,
    parent: String,
    operator: Sql,
    collate: Sql,
    is_readable: bool,
}

impl KeyColumn {
    fn matches(key: &[Self], parent: impl Fn(&Self) -> Sql, child: impl Fn(&Self) -> Sql) -> Sql {
        Sql::all(key.iter().map(|c| {
            sql!(
                "{parent}{collate} {operator} {child}",
                parent = parent(c),
                collate = c.collate,
                operator = c.operator,
                child = child(c)
            )
        }))
    }
}
