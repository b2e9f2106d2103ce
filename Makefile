PYTHON ?= python3
PREFIX ?= /usr/local
UNITDIR ?= $(PREFIX)/lib/systemd/system
# The extras that `make install` brings; the daemon itself needs none.
EXTRAS ?= mock,plan
# One benchmark's name, or several; by default all.
BENCH ?= $(basename $(notdir $(shell grep -l '^def main' benchmarks/*.py)))

BIN := .venv/bin
LOWEST := .rig/lowest
PIP := -m pip --disable-pip-version-check
HOME_DIR := $(PREFIX)/lib/nfvpermit
DOC_DIR := $(PREFIX)/share/doc/nfvpermit
MAN_PAGE := $(PREFIX)/share/man/man1/nfvpermit.1
CONFIG := /etc/nfvpermit/nfvpermit.toml
UNITS := nfvpermit.service sys-fs-resctrl.mount
STAGE := $(if $(DESTDIR),$(shell realpath -m '$(DESTDIR)'))

.PHONY: help venv demo test test-kernel test-platforms test-lowest lint docs bench install install-config uninstall

help:
	@echo 'make demo       watch the daemon at work on a mock host'
	@echo 'make venv       build .venv with every extra'
	@echo 'make test       run the tests; those that need root skip without it'
	@echo 'make test-kernel     test on Linux resctrl, under QEMU'
	@echo 'make test-platforms  test on real container and VM platforms; needs root'
	@echo 'make test-lowest     test with the oldest libraries that pyproject.toml allows'
	@echo 'make lint       check style, types and imports'
	@echo 'make docs       write the command reference and the man page'
	@echo 'make bench      run the benchmarks, or one with BENCH=name'
	@echo 'make install    install the command, the units and the manual (PREFIX, DESTDIR, EXTRAS)'
	@echo 'make uninstall  remove them, but not the config or the state'

check_python = @$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or \
	sys.exit("nfvpermit needs Python 3.11 or later; name one, as in: make $(MAKECMDGOALS) PYTHON=python3.12")'

venv: .venv/.complete

.venv/.complete: pyproject.toml constraints.txt
	$(check_python)
	@echo 'Building .venv; the first time takes a minute or two.'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python $(PIP) install --quiet --constraint constraints.txt --editable '.[dev,mock,plan]'
	@touch $@

demo: venv
	$(BIN)/nfvpermit demo

test: venv
	$(BIN)/pytest -n auto --maxprocesses 4

test-kernel: venv
	$(BIN)/pytest tests/kernel -n 2 --dist loadgroup

test-platforms: venv
	$(BIN)/pytest tests/platforms

# The tests of the system and of the installation depend on no library's version.
test-lowest: $(LOWEST)/.complete
	$(LOWEST)/bin/pytest -n auto --maxprocesses 4 --ignore tests/system

$(LOWEST)/.complete: pyproject.toml constraints.txt .ci/lowest_versions.py
	$(check_python)
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest_versions.py >$(LOWEST)/constraints.txt
	$(LOWEST)/bin/python $(PIP) install --quiet --constraint $(LOWEST)/constraints.txt \
		--editable '.[test,mock,plan]'
	@touch $@

lint: venv
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: venv
	$(BIN)/python man/generate.py

bench: venv
	@failed=; for name in $(BENCH); do \
		$(BIN)/python -m benchmarks.$$name || failed="$$failed $$name"; \
	done; test -z "$$failed" || { echo "failed:$$failed" >&2; exit 1; }

# A private environment keeps our libraries apart from the system's Python packages.
install:
	$(check_python)
	umask 022 && $(PYTHON) -m venv '$(STAGE)$(HOME_DIR)'
	umask 022 && '$(STAGE)$(HOME_DIR)/bin/python' $(PIP) install --quiet --no-compile \
		--constraint constraints.txt '.$(if $(EXTRAS),[$(EXTRAS)])'
	umask 022 && '$(STAGE)$(HOME_DIR)/bin/python' -m compileall -qq -f -j 0 \
		-s '$(STAGE)$(HOME_DIR)' -p '$(HOME_DIR)' '$(STAGE)$(HOME_DIR)/lib'
ifneq ($(STAGE),)
	find '$(STAGE)$(HOME_DIR)/bin' '$(STAGE)$(HOME_DIR)/pyvenv.cfg' -type f \
		-exec sed -i 's|$(STAGE)$(HOME_DIR)|$(HOME_DIR)|g' {} +
endif
	umask 022 && mkdir -p '$(STAGE)$(PREFIX)/bin'
	ln -sf ../lib/nfvpermit/bin/nfvpermit '$(STAGE)$(PREFIX)/bin/nfvpermit'
	rm -rf '$(STAGE)$(DOC_DIR)'
	install -D -m 644 -t '$(STAGE)$(DOC_DIR)' systemd/*.conf
	umask 022 && cp -R '$(STAGE)$(HOME_DIR)/share/nfvpermit/.' '$(STAGE)$(DOC_DIR)'
	install -D -m 644 man/nfvpermit.1 '$(STAGE)$(MAN_PAGE)'
	install -D -m 644 -t '$(STAGE)$(UNITDIR)' $(addprefix systemd/,$(UNITS))
	cd '$(STAGE)$(UNITDIR)' && sed -i 's|/usr/local/|$(PREFIX)/|g' $(UNITS)
	@echo 'Installed. The manual starts at $(DOC_DIR)/docs/README.md. Next, as root:'
	@echo '  nfvpermit init    # drafts $(CONFIG), unless you have one'
	@echo '  nfvpermit check --config $(CONFIG)'
	@echo '  systemctl daemon-reload && systemctl enable --now nfvpermit'

# The commented example, for those who would rather not start from `nfvpermit init`.
install-config:
	test -e '$(STAGE)$(CONFIG)' || test -L '$(STAGE)$(CONFIG)' || \
		install -D -m 644 configs/nfvpermit.toml '$(STAGE)$(CONFIG)'

uninstall:
	@test -n '$(STAGE)' || ! systemctl --quiet is-active nfvpermit 2>/dev/null || { \
		echo 'nfvpermit is running; first run: systemctl disable --now nfvpermit' >&2; exit 1; }
	rm -f '$(STAGE)$(PREFIX)/bin/nfvpermit' $(foreach unit,$(UNITS),'$(STAGE)$(UNITDIR)/$(unit)')
	rm -rf '$(STAGE)$(HOME_DIR)' '$(STAGE)$(DOC_DIR)' '$(STAGE)$(MAN_PAGE)'
	@echo 'Removed. $(CONFIG) and /var/lib/nfvpermit are left as they were.'
