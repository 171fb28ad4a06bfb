// Preloaded into the daemon: holds, delays or fails pread64 and pwrite64 on the
// spill file, as the control file says. faulty_disk.rs is the other side.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

// In the order of `Field` in faulty_disk.rs.
struct fault {
	_Atomic uint32_t hold;
	_Atomic uint32_t delay_us;
	_Atomic uint32_t error;
	_Atomic uint32_t held;
};

// In the order of `Call` in faulty_disk.rs.
static struct control {
	struct fault read, write;
} *control;

static const char *spill_path;
static ssize_t (*real_pread64)(int, void *, size_t, off64_t);
static ssize_t (*real_pwrite64)(int, const void *, size_t, off64_t);

__attribute__((constructor)) static void faulty_disk_init(void)
{
	const char *control_path = getenv("FAULTY_DISK_CONTROL");
	int fd = control_path ? open(control_path, O_RDWR | O_CLOEXEC) : -1;

	control = mmap(NULL, sizeof(*control), PROT_READ | PROT_WRITE,
		       MAP_SHARED, fd, 0);
	spill_path = getenv("FAULTY_DISK_SPILL");
	real_pread64 = dlsym(RTLD_NEXT, "pread64");
	real_pwrite64 = dlsym(RTLD_NEXT, "pwrite64");
	if (control == MAP_FAILED || !spill_path || !real_pread64 ||
	    !real_pwrite64) {
		fputs("faulty_disk: cannot set up\n", stderr);
		abort();
	}
	close(fd);
}

// The spill may not exist when the process starts, so look each time.
static bool is_spill(int fd)
{
	struct stat file, spill;

	return !fstat(fd, &file) && !stat(spill_path, &spill) &&
	       file.st_dev == spill.st_dev && file.st_ino == spill.st_ino;
}

// Waits as told. Returns false, with errno set, if the call is to fail.
static bool may_proceed(struct fault *fault, int fd)
{
	uint32_t delay_us, error;

	if (!is_spill(fd))
		return true;
	if (fault->held < fault->hold) {
		fault->held++;
		while (fault->hold)
			usleep(1000);
		fault->held--;
	}
	delay_us = fault->delay_us;
	if (delay_us)
		usleep(delay_us);
	error = fault->error;
	if (error)
		errno = (int)error;
	return !error;
}

ssize_t pread64(int fd, void *buf, size_t len, off64_t offset)
{
	if (!may_proceed(&control->read, fd))
		return -1;
	return real_pread64(fd, buf, len, offset);
}

ssize_t pwrite64(int fd, const void *buf, size_t len, off64_t offset)
{
	if (!may_proceed(&control->write, fd))
		return -1;
	return real_pwrite64(fd, buf, len, offset);
}
