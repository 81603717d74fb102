/* The C worker: glibc's process-shared locks with default attributes, and flock.
 * ../golang describes the protocol and the jobs, ../../arena the layout. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <time.h>

/* Inlined with a constant kind, each loop calls its lock directly. */
#define INLINE static inline __attribute__((always_inline))
#define LINE _Alignas(128)

enum { GATHERING, RUNNING };
enum kind { RWLOCK, ROBUST, FLOCK };

struct slot {
	int64_t ops, writes, allocated, compiling, longest;
	LINE int64_t waits[2048];
};

struct data {
	volatile uint64_t counter, digest;
};

struct shard {
	uint64_t word;
	LINE pthread_rwlock_t rwlock;
	LINE struct data data;
};

static struct arena {
	uint64_t word;
	LINE pthread_rwlock_t rwlock;
	LINE pthread_mutex_t robust;
	LINE struct data data;
	LINE _Atomic int64_t phase;
	int64_t rounds, read_percent, upgrade, timed, hold, waiters, locks, zero, work;
	LINE _Atomic int64_t arrived;
	_Atomic int64_t torn;
	LINE _Atomic int64_t turn;
	volatile int64_t released;
	_Alignas(1024) struct slot slots[128];
	struct shard shards[64];
} *a;
_Static_assert(offsetof(struct arena, turn) == 768 && sizeof(struct slot) == 16512, "layout");

static int fd;
static pthread_t *parked;

INLINE void must(int err) {
	if (__builtin_expect(err, 0)) {
		fprintf(stderr, "C peer: %s\n", strerror(err < 0 ? errno : err));
		exit(1);
	}
}

INLINE void lock(enum kind k, int read) {
	if (k == RWLOCK) must(read ? pthread_rwlock_rdlock(&a->rwlock) : pthread_rwlock_wrlock(&a->rwlock));
	if (k == ROBUST) must(pthread_mutex_lock(&a->robust));
	if (k == FLOCK) must(flock(fd, read ? LOCK_SH : LOCK_EX));
}

INLINE void unlock(enum kind k) {
	if (k == RWLOCK) must(pthread_rwlock_unlock(&a->rwlock));
	if (k == ROBUST) must(pthread_mutex_unlock(&a->robust));
	if (k == FLOCK) must(flock(fd, LOCK_UN));
}

INLINE int running(void) { return a->phase == RUNNING; }

INLINE int64_t now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000000000LL + t.tv_nsec;
}

INLINE uint64_t work(uint64_t x, int64_t rounds) {
	for (int64_t i = 0; i < rounds; i++) x = (x ^ x >> 29) * 0x9E3779B97F4A7C15;
	return x;
}

static void record(struct slot *s, int64_t ns) {
	int shift = ns >> 6 ? 64 - __builtin_clzll(ns >> 6) : 0;
	s->waits[(shift << 5) + (ns >> shift)]++;
	if (ns > s->longest) s->longest = ns;
}

INLINE void pairs(struct slot *s, enum kind k, int read) {
	int64_t n = 0;
	for (; running(); n++) {
		lock(k, read);
		unlock(k);
	}
	s->ops = n;
}

static void section(struct slot *s) {
	int64_t n = 0, rounds = a->rounds;
	uint64_t x = 1;
	for (; running(); n++) x = work(x, rounds);
	s->ops = n;
	a->released = x; /* keeps the work alive */
}

INLINE uint64_t roll(uint64_t *dice) { return (*dice = *dice * 6364136223846793005 + 1442695040888963407) >> 32; }

/* visit is the critical section. It returns its result, and starts from chain, which is zero. */
INLINE uint64_t visit(struct data *d, int read, uint64_t chain, int64_t rounds) {
	uint64_t next = d->counter + !read, digest = work(next + chain, rounds);
	if (!read) d->digest = digest, d->counter = next;
	else if (digest != d->digest) a->torn = 1;
	return digest;
}

/* This lock has no update mode, so an upgrading write takes the write lock at once. */
static void contend(struct slot *s) {
	int64_t rounds = a->rounds, ops = 0, writes = 0;
	uint64_t dice = s - a->slots, reads = (a->read_percent << 32) / 100, last = 0, zero = a->zero;
	for (; running(); ops++) {
		int read = roll(&dice) < reads;
		lock(RWLOCK, read);
		last = visit(&a->data, read, last & zero, rounds);
		unlock(RWLOCK);
		writes += !read;
	}
	s->ops = ops;
	s->writes = writes;
}

static void program(struct slot *s) {
	int64_t rounds = a->rounds, every = a->timed, ops = 0, writes = 0;
	uint64_t dice = s - a->slots, reads = (a->read_percent << 32) / 100, last = 0, zero = a->zero, locks = a->locks, between = a->work;
	for (; running(); ops++) {
		struct shard *shard = &a->shards[roll(&dice) * locks >> 32];
		int read = roll(&dice) < reads, timed = (ops & (every - 1)) == 0;
		int64_t waited = timed ? -now() : 0;
		must(read ? pthread_rwlock_rdlock(&shard->rwlock) : pthread_rwlock_wrlock(&shard->rwlock));
		if (timed) waited += now();
		last = visit(&shard->data, read, last & zero, rounds);
		must(pthread_rwlock_unlock(&shard->rwlock));
		writes += !read;
		if (timed) record(s, waited);
		last = work(last, roll(&dice) * between >> 31);
	}
	s->ops = ops;
	s->writes = writes;
}

enum { FREE, HELD, WANTED, OVER };

static void hold(struct slot *s) {
	do {
		lock(RWLOCK, 0);
		a->turn = HELD;
		while (a->turn != WANTED) sched_yield();
		int64_t t, until = now() + a->hold * (75 + (s->ops++ * 31 + 25) % 51) / 100;
		while ((t = now()) < until) {}
		a->released = t;
		unlock(RWLOCK);
		while (a->turn != FREE) sched_yield();
	} while (running());
	a->turn = OVER;
}

static void follow(struct slot *s) {
	for (;;) {
		while (a->turn == FREE) sched_yield();
		if (a->turn == OVER) return;
		a->turn = WANTED;
		lock(RWLOCK, 0);
		record(s, now() - a->released);
		unlock(RWLOCK);
		a->turn = FREE;
	}
}

static void *pass_through(void *read) {
	lock(RWLOCK, read != NULL);
	unlock(RWLOCK);
	return NULL;
}

static void init_locks(void) {
	pthread_rwlockattr_t rw;
	must(pthread_rwlockattr_init(&rw));
	must(pthread_rwlockattr_setpshared(&rw, PTHREAD_PROCESS_SHARED));
	must(pthread_rwlock_init(&a->rwlock, &rw));
	for (int i = 0; i < 64; i++) must(pthread_rwlock_init(&a->shards[i].rwlock, &rw));
	pthread_mutexattr_t m;
	must(pthread_mutexattr_init(&m));
	must(pthread_mutexattr_setpshared(&m, PTHREAD_PROCESS_SHARED));
	must(pthread_mutexattr_setrobust(&m, PTHREAD_MUTEX_ROBUST));
	must(pthread_mutex_init(&a->robust, &m));
}

#define IS(name) (strcmp(job, name) == 0)

static void command(const char *job) {
	if (IS("init")) init_locks();
	else if (IS("lock rwlock")) lock(RWLOCK, 0);
	else if (IS("unlock rwlock")) unlock(RWLOCK);
	else if (IS("park rwlock")) {
		parked = realloc(parked, a->waiters * sizeof *parked);
		must(parked ? 0 : ENOMEM);
		for (int i = 0; i < a->waiters; i++) must(pthread_create(&parked[i], NULL, pass_through, i % 2 ? a : NULL));
	} else if (IS("join")) {
		for (int i = 0; i < a->waiters; i++) must(pthread_join(parked[i], NULL));
	} else must(ENOSYS);
}

static void gather(void) {
	a->arrived++;
	while (a->phase == GATHERING) {}
}

static void answer(void) {
	puts("ok");
	fflush(stdout);
}

static void *play_program(void *slot) {
	gather();
	program(slot);
	answer();
	return NULL;
}

static void play(const char *job, struct slot *s) {
	gather();
	if (IS("read rwlock")) pairs(s, RWLOCK, 1);
	else if (IS("write rwlock")) pairs(s, RWLOCK, 0);
	else if (IS("write robust")) pairs(s, ROBUST, 0);
	else if (IS("read flock")) pairs(s, FLOCK, 1);
	else if (IS("write flock")) pairs(s, FLOCK, 0);
	else if (IS("contend rwlock")) contend(s);
	else if (IS("section rwlock")) section(s);
	else if (IS("hold rwlock")) hold(s);
	else if (IS("follow rwlock")) follow(s);
	else must(ENOSYS);
}

int main(int argc, char **argv) {
	char path[4096], job[64];
	must(argc == 2 ? 0 : EINVAL);
	snprintf(path, sizeof path, "%s/arena", argv[1]);
	must((fd = open(path, O_RDWR)) < 0 ? -1 : 0);
	a = mmap(NULL, sizeof *a, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	must(a == MAP_FAILED ? -1 : 0);
	for (int slot; scanf("%d %63[^\n]", &slot, job) == 2;) {
		if (IS("program rwlock")) { /* a process may have several */
			pthread_t thread;
			must(pthread_create(&thread, NULL, play_program, &a->slots[slot]));
			must(pthread_detach(thread));
			continue;
		}
		if (slot < 0) command(job);
		else play(job, &a->slots[slot]);
		answer();
	}
}
