-- The measures of data acquisition, on any rows.

CREATE FUNCTION pricing.pairs_step(internal, "any", "any") RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pairs_step_wrapper';
COMMENT ON FUNCTION pricing.pairs_step IS 'internal: counts pairs of values';

CREATE FUNCTION pricing.correlation_step(internal, "any", "any") RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'correlation_step_wrapper';
COMMENT ON FUNCTION pricing.correlation_step(internal, "any", "any") IS 'internal: part of pricing.correlation';

CREATE FUNCTION pricing.correlation_step(internal, "any", "any", text) RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'correlation_step_wrapper';
COMMENT ON FUNCTION pricing.correlation_step(internal, "any", "any", text) IS 'internal: part of pricing.correlation';

CREATE FUNCTION pricing.correlation_result(internal) RETURNS float8
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'correlation_result_wrapper';
COMMENT ON FUNCTION pricing.correlation_result IS 'internal: part of pricing.correlation';

CREATE FUNCTION pricing.fd_quality_result(internal) RETURNS float8
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'fd_quality_result_wrapper';
COMMENT ON FUNCTION pricing.fd_quality_result IS 'internal: part of pricing.fd_quality';

CREATE FUNCTION pricing.join_informativeness_result(internal) RETURNS float8
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'join_informativeness_result_wrapper';
COMMENT ON FUNCTION pricing.join_informativeness_result IS 'internal: part of pricing.join_informativeness';

CREATE AGGREGATE pricing.correlation(x "any", y "any") (
    SFUNC = pricing.correlation_step, STYPE = internal, FINALFUNC = pricing.correlation_result, PARALLEL = SAFE
);
COMMENT ON AGGREGATE pricing.correlation("any", "any") IS 'how much of the entropy of x is explained by y, in bits';

CREATE AGGREGATE pricing.correlation(x "any", y "any", kind text) (
    SFUNC = pricing.correlation_step, STYPE = internal, FINALFUNC = pricing.correlation_result, PARALLEL = SAFE
);
COMMENT ON AGGREGATE pricing.correlation("any", "any", text) IS 'the same, with x as categorical or as numeric';

CREATE AGGREGATE pricing.fd_quality(lhs "any", rhs "any") (
    SFUNC = pricing.pairs_step, STYPE = internal, FINALFUNC = pricing.fd_quality_result, PARALLEL = SAFE
);
COMMENT ON AGGREGATE pricing.fd_quality("any", "any") IS 'the share of rows that have the commonest rhs of their lhs';

CREATE AGGREGATE pricing.join_informativeness(a "any", b "any") (
    SFUNC = pricing.pairs_step, STYPE = internal, FINALFUNC = pricing.join_informativeness_result, PARALLEL = SAFE
);
COMMENT ON AGGREGATE pricing.join_informativeness("any", "any") IS 'of a full outer join with these keys: 0 if all match, and up to 1';

CREATE FUNCTION pricing.dependencies(query text, threshold float8 DEFAULT 0.9, max_lhs int DEFAULT 2)
RETURNS TABLE (lhs text[], rhs text, quality float8)
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'dependencies_wrapper';
COMMENT ON FUNCTION pricing.dependencies IS 'the minimal approximate functional dependencies among the columns of a query';

CREATE FUNCTION pricing.data_quality(
    query text, threshold float8 DEFAULT 0.9, max_lhs int DEFAULT 2, dependencies text[] DEFAULT NULL
) RETURNS float8
LANGUAGE c STABLE COST 100000 AS 'MODULE_PATHNAME', 'data_quality_wrapper';
COMMENT ON FUNCTION pricing.data_quality IS 'the share of a query''s rows that are correct under all dependencies: those given, or those that hold';
