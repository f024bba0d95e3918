# scripts/cargo installs what is missing, and sets ROCKSDB_LIB_DIR and ROCKSDB_STATIC.
CARGO := scripts/cargo

.PHONY: build demo install package test-package image test-image test-kubernetes test-units
.PHONY: reference test test-interop test-large test-upgrade soak fuzz lint bench

build:
	$(CARGO) build --locked --release

demo:
	$(CARGO) run --locked --release -- demo

install:
	$(CARGO) install --locked --path .

# A .deb and a tarball, in target/package. PDBA may name a binary, in place of the guided build.
package:
	program=$(or $(PDBA),$$(scripts/build-guided)) && scripts/package "$$program" target/package

# It needs root, for debootstrap.
test-package: package
	scripts/check-package target/package/pdba_*.deb

# These need root too. They compile the source, unless PDBA names a binary.
image:
	scripts/build-image $(PDBA)

test-image: image
	scripts/check-image

test-kubernetes: image
	scripts/check-kubernetes

test-units: $(if $(PDBA),,build)
	scripts/check-units $(or $(PDBA),target/release/pdba)

# Writes docs/reference/commands.md anew.
reference:
	PDBA_WRITE_REFERENCE=1 $(CARGO) test --locked --lib the_reference_of_commands

test:
	$(CARGO) test --locked

test-interop:
	scripts/install-prerequisites dig:bind9-dnsutils curl:curl kamailio:kamailio ip:iproute2 \
	  sshd:openssh-server ssh-keygen:openssh-client chromium:chromium chromedriver:chromium-driver \
	  promtool:prometheus snmptrapd:snmptrapd haproxy:haproxy systemd-analyze:systemd \
	  named:bind9 unbound:unbound mariadbd:mariadb-server /usr/lib/python3/dist-packages/zeep:python3-zeep \
	  tshark:tshark sipp:sip-tester freeDiameterd:freediameterd osmo-stp:osmo-stp modprobe:kmod \
	  /usr/lib/freeDiameter/rt_redirect.fdx:freediameter-extensions linux.uml:user-mode-linux
	scripts/check-deploy
	PDBA_PYTHON=$$(scripts/python-tools) && export PDBA_PYTHON && $(CARGO) test --locked --test pdba \
	  --config "target.'cfg(unix)'.runner = '$(CURDIR)/scripts/in-own-network'" -- --ignored interop

test-large:
	$(CARGO) test --locked --test pdba -- --ignored --nocapture ten_million

# The commit of the last release.
RELEASE := 1a9cc28

test-upgrade:
	PDBA_RELEASE=$$(scripts/build-release $(RELEASE)) && export PDBA_RELEASE && \
	  $(CARGO) test --locked --test pdba -- --ignored --nocapture the_last_release

soak:
	$(CARGO) test --locked --test pdba -- --ignored --nocapture faults::soak

fuzz:
	scripts/fuzz

lint:
	scripts/install-prerequisites shellcheck:shellcheck npm:npm flake8:flake8
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/parsers.rs
	$(CARGO) clippy --locked --all-targets --all-features -- -D warnings
	shellcheck scripts/* .ci/run deploy/debian/p*
	flake8 --max-line-length 100 tests
	cd console && npm ci --silent && npm run --silent check

# PARTS may name some of: limits requests import cards enum failover signalling models sites witness sync
# card-memory card-import 1m 10m 100m 800m, and release to measure the last release beside those sizes.
# It measures the guided build, unless PDBA names a binary.
bench:
	scripts/install-prerequisites etcd:etcd-server redis-server:redis-server pg_ctlcluster:postgresql \
	  knotd:knot dnsperf:dnsperf h2load:nghttp2-client kamailio:kamailio ip:iproute2 \
	  freeDiameterd:freediameterd /usr/lib/freeDiameter/acl_wl.fdx:freediameter-extensions
	program=$(or $(PDBA),$$(scripts/build-guided)) && install -D "$$program" target/bench/pdba
	$(CARGO) build --locked --release --features compare --bin compare
	install target/release/compare target/bench
	PDBA_RELEASE=$$(scripts/build-release $(RELEASE)) && export PDBA_RELEASE && \
	  target/bench/compare $(PARTS)
