/* Preloaded into a test: makes a chosen call on the files under one folder fail, as NFS would. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

static char root[4096];
static int first, last, code;
int calls, injected;

void arm(const char *folder, int from, int count, int number) {
    snprintf(root, sizeof root, "%s", folder);
    first = from, last = from + count, code = number, calls = injected = 0;
}

static int fails_on(const char *path) {
    if (!*root || strncmp(path, root, strlen(root))) return 0;
    int call = __atomic_fetch_add(&calls, 1, __ATOMIC_SEQ_CST);
    if (call < first || call >= last) return 0;
    injected++, errno = code;
    return 1;
}

static int fails(int descriptor) {
    char link[64], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    return *root && readlink(link, path, sizeof path - 1) > 0 && fails_on(path);
}

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))
ssize_t read(int d, void *b, size_t n) { return fails(d) ? -1 : REAL(read)(d, b, n); }
ssize_t write(int d, const void *b, size_t n) { return fails(d) ? -1 : REAL(write)(d, b, n); }
ssize_t pread(int d, void *b, size_t n, off_t o) { return fails(d) ? -1 : REAL(pread)(d, b, n, o); }
ssize_t pread64(int d, void *b, size_t n, off64_t o) { return pread(d, b, n, o); }
int fsync(int d) { return fails(d) ? -1 : REAL(fsync)(d); }
int rename(const char *a, const char *b) { return fails_on(a) ? -1 : REAL(rename)(a, b); }

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    return fails_on(path) ? -1 : REAL(open64)(path, flags, mode);
}
