/* Preloaded into a daemon, to give it a failing disk, a wrong clock or a sudden end.
   `struct control` is a file that the test has mapped too; machine.py mirrors it. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/statvfs.h>
#include <time.h>
#include <unistd.h>

enum { WRITE = 1, CREATE = 2, SYNC = 4, REMOVE = 8, KILL = -1 };

static struct control {
    int64_t clock_offset;
    int64_t slept;  /* seconds that have really passed, as in a suspend */
    int64_t error;  /* an errno, KILL, or 0 for no fault */
    int64_t calls;  /* which kinds of call meet it */
    int64_t spared; /* how many of them go through first */
    char prefix[512];
} *control;

#define REAL(name) ((__typeof__(&name))({ \
    static void *found; \
    found ? found : (found = dlsym(RTLD_NEXT, #name)); }))

void shim_attach(int descriptor) {
    control = mmap(NULL, sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
}

int shim_slept(void) { return control->slept; }

static int fails(int call, const char *path) {
    int error = control ? control->error : 0;
    if (!error || !(control->calls & call)) return 0;
    if (strncmp(path, control->prefix, strlen(control->prefix))) return 0;
    if (__atomic_fetch_sub(&control->spared, 1, __ATOMIC_SEQ_CST) > 0) return 0;
    if (error == KILL) kill(getpid(), SIGKILL);
    errno = error;
    return 1;
}

static int fails_on(int call, int descriptor) {
    char link[32], path[512] = {0};
    if (!control || !control->error) return 0;
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    return readlink(link, path, sizeof path - 1) > 0 && fails(call, path);
}

#define GUARD(type, name, parameters, arguments, failing) \
    type name parameters { return failing ? -1 : REAL(name) arguments; }

GUARD(ssize_t, write, (int d, const void *b, size_t n), (d, b, n), fails_on(WRITE, d))
GUARD(ssize_t, pwrite, (int d, const void *b, size_t n, off_t o), (d, b, n, o), fails_on(WRITE, d))
GUARD(ssize_t, pwrite64, (int d, const void *b, size_t n, off64_t o), (d, b, n, o),
      fails_on(WRITE, d))
GUARD(int, fsync, (int d), (d), fails_on(SYNC, d))
GUARD(int, fdatasync, (int d), (d), fails_on(SYNC, d))
GUARD(int, ftruncate, (int d, off_t n), (d, n), fails_on(REMOVE, d))
GUARD(int, ftruncate64, (int d, off64_t n), (d, n), fails_on(REMOVE, d))
GUARD(int, unlink, (const char *p), (p), fails(REMOVE, p))
GUARD(int, rename, (const char *p, const char *q), (p, q), fails(CREATE, q))
GUARD(int, link, (const char *p, const char *q), (p, q), fails(CREATE, q))

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    if (flags & O_CREAT && access(path, F_OK) && fails(CREATE, path)) return -1;
    return REAL(open64)(path, flags, mode);
}

int statvfs64(const char *path, struct statvfs64 *disk) {
    int result = REAL(statvfs64)(path, disk);
    if (control && control->error == ENOSPC) disk->f_bavail = 0;
    if (control && control->error == EROFS) disk->f_flag |= ST_RDONLY;
    return result;
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = REAL(clock_gettime)(clock, now);
    if (control && clock == CLOCK_REALTIME) now->tv_sec += control->clock_offset + control->slept;
    if (control && clock == CLOCK_BOOTTIME) now->tv_sec += control->slept;
    return result;
}
