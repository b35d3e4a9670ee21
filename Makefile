# Run inside an environment that has `pip install -e ".[dev]"`.
PYTHON ?= python
OUT ?= client

.PHONY: proto proto-check lint test

proto:
	$(PYTHON) -m grpc_tools.protoc -I proto --python_out=$(OUT) --mypy_out=quiet:$(OUT) \
		proto/flexclear/v1/*.proto
	$(PYTHON) -m grpc_tools.protoc -I proto --grpc_python_out=$(OUT) --mypy_grpc_out=quiet:$(OUT) \
		proto/flexclear/v1/*_service.proto

proto-check:
	fresh=$$(mktemp -d) && trap 'rm -r "$$fresh"' EXIT && $(MAKE) -s proto OUT=$$fresh && \
		diff -r -x __init__.py -x __pycache__ $$fresh/flexclear/v1 client/flexclear/v1

lint:
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

test:
	$(PYTHON) -m pytest -n 2
