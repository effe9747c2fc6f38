# Each command installs what it needs first. PG_CONFIG chooses the PostgreSQL.
export PG_CONFIG

.PHONY: help demo demo-stop install package test test-manual test-clients test-loads test-install test-debian test-versions bench lint

help:
	@echo 'make demo           start a throwaway PostgreSQL and show some prices'
	@echo 'make demo-stop      stop and remove it'
	@echo 'make install        install a release build (PG_CONFIG=... chooses where)'
	@echo 'make package        build a .deb and a tarball into dist/'
	@echo 'make test           run the tests (TEST=word runs those that match)'
	@echo 'make test-manual    run the SQL of the manual, and the examples for drivers'
	@echo 'make test-clients   buy with psql, Python, Node.js and JDBC, also through PgBouncer'
	@echo 'make test-loads     have dbt and pandas load tables that are on sale'
	@echo 'make test-install   run the README from the packages and from a fresh clone'
	@echo 'make test-debian    run the README and the tests in a new Debian 13, on its PostgreSQL 17'
	@echo 'make test-versions  do that, and run the tests on PostgreSQL 16, 17 and 18'
	@echo 'make bench          measure speed and memory (BENCH="options")'
	@echo 'make lint           run the formatters, linters and type checker'

demo:
	@scripts/demo.sh start

demo-stop:
	@scripts/demo.sh stop

test:
	@scripts/test.sh $(TEST)

bench:
	@scripts/bench.sh $(BENCH)

test-debian:
	@scripts/test-debian.sh $(TEST)

test-versions: test-debian

install package test-manual test-clients test-loads test-install test-versions lint:
	@scripts/$@.sh
