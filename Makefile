PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
# An old generator, in an environment of its own: the stubs require at least its versions of grpcio and protobuf.
GENERATOR := grpcio-tools==1.71.2 mypy-protobuf==3.6.0
# From conda-forge. The tests need no node.
KUBERNETES := kubernetes-server=1.34 kubernetes-client=1.34 etcd
STUBS := build/stubs/sdgmm/common/stubs

.PHONY: demo test test-all test-slow test-compat test-compose test-kubernetes test-packaging test-wheels wheels
.PHONY: docs soak bench bench-peers lint protos check-protos stubs

SOURCES := pyproject.toml setup.py $(wildcard common/c/* */*/c/*)

$(INSTALLED): $(SOURCES)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	$(BIN)/python -m compileall -q sdgmm master worker common
	touch $@ .venv/demo

# Only what the demonstration imports. scikit-learn brings its data.
.venv/demo: $(SOURCES)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[sklearn]'
	touch $@

demo: .venv/demo
	$(BIN)/python examples/digits.py

test: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses 3 --dist loadfile

test-all: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses 3 --dist loadfile -m 'not compose and not packaging and not compat'

test-slow: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses 2 -m slow

test-compat: $(INSTALLED)
	$(BIN)/python -m pytest -m compat tests/compat

build/kubernetes/installed:
	micromamba create --yes --quiet --prefix $(CURDIR)/build/kubernetes --override-channels --channel conda-forge $(KUBERNETES)
	touch $@

# Every test that needs Docker, in whichever file. The next two targets run parts of it.
test-compose: $(INSTALLED) build/kubernetes/installed wheels
	PATH="$(CURDIR)/build/kubernetes/bin:$$PATH" $(BIN)/python -m pytest -m compose

test-kubernetes: $(INSTALLED) build/kubernetes/installed
	PATH="$(CURDIR)/build/kubernetes/bin:$$PATH" $(BIN)/python -m pytest -m kubernetes tests/project/test_kubernetes.py

test-wheels: $(INSTALLED) wheels
	$(BIN)/python -m pytest -m compose tests/project/test_wheels.py

test-packaging: $(INSTALLED)
	$(BIN)/python -m pytest -m packaging tests/project/test_packaging.py -k '$(ONLY)'

build/wheel-tools/installed:
	$(PYTHON) -m venv build/wheel-tools
	build/wheel-tools/bin/python -m pip install --quiet build 'auditwheel>=6.2' patchelf abi3audit
	touch $@

# One wheel serves Python 3.11 and all later ones, on this machine's architecture. It is built from the sdist, so nothing
# stale gets in, and linked without the interpreter's own flags, which can hold a path of this machine.
wheels: export PATH := $(CURDIR)/build/wheel-tools/bin:$(PATH)
wheels: build/wheel-tools/installed
	rm -rf build/wheels dist/sdgmm-*manylinux*.whl
	SDGMM_REQUIRE_C=1 LDSHARED='$(CC) -shared' pyproject-build --quiet --outdir build/wheels
	abi3audit --strict build/wheels/*.whl
	auditwheel repair --strip --wheel-dir dist build/wheels/*.whl
	auditwheel show dist/sdgmm-*manylinux*.whl

build/docs-tools/installed: docs/site/requirements.txt
	$(PYTHON) -m venv build/docs-tools
	build/docs-tools/bin/python -m pip install --quiet --no-compile --requirement $<
	touch $@

docs: build/docs-tools/installed
	PATH="$(CURDIR)/build/docs-tools/bin:$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build
	@echo "To read it: $(PYTHON) -m http.server --bind 127.0.0.1 --directory build/site"

soak: $(INSTALLED)
	$(BIN)/python tests/support/soak.py --jobs 5000

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks $(ONLY)

# Each peer gets an environment of its own, as they pin other versions of NumPy and gRPC.
bench-peers:
	$(PYTHON) -m venv build/mpyc && build/mpyc/bin/python -m pip install --quiet mpyc numpy gmpy2
	$(PYTHON) -m venv build/spu && build/spu/bin/python -m pip install --quiet spu

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

build/protoc/installed: Makefile
	$(PYTHON) -m venv build/protoc
	build/protoc/bin/python -m pip install --quiet $(GENERATOR)
	touch $@

stubs: build/protoc/installed
	rm -rf build/stubs && mkdir -p build/stubs
	PATH="$(CURDIR)/build/protoc/bin:$$PATH" build/protoc/bin/python -m grpc_tools.protoc -Isdgmm/common/stubs=protos \
		--python_out=build/stubs --grpc_python_out=build/stubs --mypy_out=quiet:build/stubs protos/*.proto

protos: stubs
	cp $(STUBS)/* common/stubs/

check-protos: stubs
	@diff -r -x __init__.py -x __pycache__ $(STUBS) common/stubs || { echo "The stubs are stale: run make protos"; exit 1; }
