# Each command installs what it needs first. PG_CONFIG chooses the PostgreSQL.
export PG_CONFIG

.PHONY: help demo demo-stop test install bench lint

help:
	@echo 'make demo       start a throwaway PostgreSQL and show some prices'
	@echo 'make demo-stop  stop and remove it'
	@echo 'make test       run every test (TEST=word runs those that match)'
	@echo 'make install    install a release build (PG_CONFIG=... chooses where)'
	@echo 'make bench      measure time to price over time to run (BENCH="options")'
	@echo 'make lint       run rustfmt, clippy and shellcheck'

demo:
	@scripts/demo.sh start

demo-stop:
	@scripts/demo.sh stop

test:
	@scripts/test.sh $(TEST)

install:
	@scripts/install.sh

bench:
	@scripts/bench.sh $(BENCH)

lint:
	@scripts/lint.sh
