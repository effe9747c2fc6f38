-- What a rewritten query calls to record its lineage. An int is a node of a graph in the backend's memory.
-- They are not volatile, so that the planner puts them off until a row has passed its joins and filters.

CREATE FUNCTION pricing.trace_row(source int, VARIADIC arguments "any") RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'trace_row_wrapper';
COMMENT ON FUNCTION pricing.trace_row IS 'internal: the node of a base row';

CREATE FUNCTION pricing.trace_cell(base_row int, attribute int) RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED STRICT AS 'MODULE_PATHNAME', 'trace_cell_wrapper';
COMMENT ON FUNCTION pricing.trace_cell IS 'internal: the node of one value of a base row';

CREATE FUNCTION pricing.trace_both(a int, b int) RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED STRICT AS 'MODULE_PATHNAME', 'trace_both_wrapper';
COMMENT ON FUNCTION pricing.trace_both IS 'internal: the product of two nodes';

CREATE FUNCTION pricing.trace_either(a int, b int) RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'trace_either_wrapper';
COMMENT ON FUNCTION pricing.trace_either IS 'internal: the sum of two nodes';

CREATE FUNCTION pricing.trace_mark() RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'trace_mark_wrapper';
COMMENT ON FUNCTION pricing.trace_mark IS 'internal: an expression with branches is about to be evaluated';

CREATE FUNCTION pricing.trace_branch(value anyelement, node int) RETURNS anyelement
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'trace_branch_wrapper';
COMMENT ON FUNCTION pricing.trace_branch IS 'internal: notes the node of a subquery that was evaluated, and returns its value';

CREATE FUNCTION pricing.trace_branches(mark int, value "any") RETURNS int
LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'trace_branches_wrapper';
COMMENT ON FUNCTION pricing.trace_branches IS 'internal: the product of the nodes noted since a mark';

CREATE FUNCTION pricing.trace_rank(node int) RETURNS uuid
LANGUAGE c STABLE PARALLEL RESTRICTED STRICT AS 'MODULE_PATHNAME', 'trace_rank_wrapper';
COMMENT ON FUNCTION pricing.trace_rank IS 'internal: puts the cheapest of identical rows first';

CREATE AGGREGATE pricing.trace_every(node int) (SFUNC = pricing.trace_both, STYPE = int, PARALLEL = RESTRICTED);
COMMENT ON AGGREGATE pricing.trace_every(int) IS 'internal: the product of some nodes';

CREATE AGGREGATE pricing.trace_some(node int) (SFUNC = pricing.trace_either, STYPE = int, PARALLEL = RESTRICTED);
COMMENT ON AGGREGATE pricing.trace_some(int) IS 'internal: the sum of some nodes';

CREATE FUNCTION pricing.key_id(salt bigint, encoding int, key record) RETURNS bigint
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'key_id_wrapper';
COMMENT ON FUNCTION pricing.key_id IS 'internal: the id of the row with a key';
