# Run inside an environment that has `pip install -e ".[dev]"`. CONTRIBUTING.md explains each target.
PYTHON ?= python
OUT ?= client
BASELINE = tests/release/$(shell sed -n 's/^version = "\(.*\)"/\1/p' pyproject.toml)

.PHONY: check proto proto-check reference reference-check lint test client-check release-baseline

check: proto-check reference-check lint client-check test

proto:
	$(PYTHON) -m grpc_tools.protoc -I proto --python_out=$(OUT) --mypy_out=quiet:$(OUT) \
		proto/flexclear/v1/*.proto
	$(PYTHON) -m grpc_tools.protoc -I proto --grpc_python_out=$(OUT) --mypy_grpc_out=quiet:$(OUT) \
		proto/flexclear/v1/*_service.proto

proto-check:
	buf lint proto
	for released in tests/release/*/messages.binpb; do \
		buf breaking proto --against $$released || exit; done
	fresh=$$(mktemp -d) && trap 'rm -r "$$fresh"' EXIT && $(MAKE) -s proto OUT=$$fresh && \
		diff -r -x __init__.py -x __pycache__ $$fresh/flexclear/v1 client/flexclear/v1

reference:
	$(PYTHON) -m tools.reference docs/reference.md

reference-check:
	fresh=$$(mktemp) && trap 'rm "$$fresh"' EXIT && $(PYTHON) -m tools.reference $$fresh && \
		diff docs/reference.md $$fresh

lint:
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	lint-imports --no-logo
	$(PYTHON) -m mypy

test:
	$(PYTHON) -m pytest -n 2

client-check:
	$(PYTHON) -m tools.check_client

release-baseline:
	mkdir $(BASELINE)
	buf build proto --exclude-source-info --as-file-descriptor-set -o $(BASELINE)/messages.binpb
	$(PYTHON) -m tools.interface > $(BASELINE)/interface.json
