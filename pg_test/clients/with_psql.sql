-- psql: describes the table and the statement, and puts a variable into a prepared statement.
SELECT :'step' = 'reflect' AS reflects \gset
BEGIN;
PREPARE bought (date) AS :query;
\if :reflects
    \d+ flight
\else
    EXECUTE bought (:'day') \gdesc
    EXECUTE bought (:'day');
\endif
DEALLOCATE bought;
ROLLBACK;
