# SPDX-License-Identifier: GPL-2.0
KDIR ?= /lib/modules/$(shell uname -r)/build
PREFIX ?= /usr
VERSION := $(shell sed -n 's/^PACKAGE_VERSION="\(.*\)"/\1/p' dkms.conf)
# Type information for BPF is not worth a failed build.
NO_BTF := $(if $(shell command -v pahole),,CONFIG_DEBUG_INFO_BTF_MODULES=)

.PHONY: modules clean install
modules clean:
	$(MAKE) -C $(KDIR) M=$(CURDIR) $(NO_BTF) $@

# The helper, its triggers, and the module's source for DKMS to build.
install:
	install -D -t $(DESTDIR)$(PREFIX)/sbin pagepress-guest
	install -D -m 644 -t $(DESTDIR)$(PREFIX)/lib/udev/rules.d boot/90-pagepress.rules
	install -D -m 644 -t $(DESTDIR)$(PREFIX)/lib/systemd/system boot/*.service
	install -D boot/initramfs-hook $(DESTDIR)$(PREFIX)/share/initramfs-tools/hooks/pagepress
	install -D -m 644 -t $(DESTDIR)$(PREFIX)/src/pagepress-$(VERSION) \
		dkms.conf Kbuild Makefile $(filter-out %.mod.c,$(wildcard *.[ch]))
	install -D -m 644 -t $(DESTDIR)$(PREFIX)/src/pagepress-$(VERSION)/cache $(wildcard cache/*.[ch])
