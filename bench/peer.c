/* The allocation workloads for C's malloc. Usage: peer WORKLOAD THREADS MILLISECONDS. Prints one figure. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <malloc.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { SLOTS = 5000, BATCH = 10000, PARCEL = 4096, PARCELS = 100, MOST_THREADS = 64 };
enum { WARMING, MEASURING, STOPPED };

static atomic_int phase;
static atomic_long operations;

static int count(long done) {
  int now = atomic_load(&phase);
  if (now == MEASURING) atomic_fetch_add(&operations, done);
  return now != STOPPED;
}

static uint32_t next(uint32_t *state) {
  *state ^= *state << 13;
  *state ^= *state >> 17;
  return *state ^= *state << 5;
}

static void *larson(void *lane) {
  void *volatile slots[SLOTS];
  uint32_t state = 12345 + (uint32_t)(uintptr_t)lane;
  for (int i = 0; i < SLOTS; i++) slots[i] = malloc(8 + next(&state) % 992);
  do {
    for (int i = 0; i < BATCH; i++) {
      uint32_t bits = next(&state), slot = ((bits & 0xffff) * SLOTS) >> 16;
      free(slots[slot]);
      slots[slot] = malloc(8 + (((bits >> 16) * 992) >> 16));
    }
  } while (count(BATCH));
  return NULL;
}

static void *batches(void *lane) {
  void *volatile slots[BATCH];
  do {
    for (int i = 0; i < BATCH; i++) slots[i] = malloc(64);
    for (int i = 0; i < BATCH; i++) free(slots[i]);
  } while (count(BATCH));
  return lane;
}

static void *parcels[PARCELS][PARCEL];
static atomic_long produced, consumed;

static void *producer_consumer(void *lane) {
  for (long done = 0; count(done);) {
    long made = atomic_load(&produced), taken = atomic_load(&consumed);
    done = 0;
    if (lane == NULL && made - taken < PARCELS) {
      for (int i = 0; i < PARCEL; i++) parcels[made % PARCELS][i] = memset(malloc(64), 7, 64);
      atomic_fetch_add(&produced, 1);
    } else if (lane != NULL && taken < made) {
      for (; done < PARCEL; done++) free(parcels[taken % PARCELS][done]);
      atomic_fetch_add(&consumed, 1);
    } else {
      sched_yield();
    }
  }
  return NULL;
}

static long status_bytes(const char *format) {
  char line[256];
  long kib = 0;
  FILE *status = fopen("/proc/self/status", "r");
  while (status && fgets(line, sizeof line, status)) sscanf(line, format, &kib);
  return kib * 1024;
}

/* How far the resident memory grows at its peak. `divisor` shrinks the workload. */
static long size_shift(int divisor) {
  static struct { void *bytes; int size; } live[870000];
  const int counts[] = {700000, 170000}, sizes[] = {240, 492};
  long stored = 0, objects = 0;
  uint32_t state = 12345;
  memset(live, 1, sizeof live);
  long before = status_bytes("VmRSS: %ld");
  for (int part = 0; part < 2; part++) {
    for (int i = 0; i < counts[part] / divisor; i++) {
      for (stored += sizes[part]; stored > 100000000 / divisor;) {
        long victim = next(&state) % objects;
        stored -= live[victim].size;
        free(live[victim].bytes);
        live[victim] = live[--objects];
      }
      live[objects].bytes = memset(malloc(sizes[part]), 7, sizes[part]);
      live[objects++].size = sizes[part];
    }
  }
  return status_bytes("VmHWM: %ld") - before;
}

/* Resident growth for each live byte, after 75% are freed and the allocator has been asked to give memory back. */
static double release(int count) {
  static struct { void *bytes; int size; } all[500000];
  uint32_t state = 12345;
  long live = 0;
  memset(all, 1, sizeof all);
  long before = status_bytes("VmRSS: %ld");
  for (int i = 0; i < count; i++) {
    all[i].size = 200 + next(&state) % 2401;
    all[i].bytes = memset(malloc(all[i].size), 7, all[i].size);
  }
  for (int i = 0; i < count; i++) {
    if (next(&state) % 4) free(all[i].bytes);
    else live += all[i].size;
  }
  void (*collect)(_Bool) = dlsym(RTLD_DEFAULT, "mi_collect");
  int (*control)(const char *, void *, size_t *, void *, size_t) = dlsym(RTLD_DEFAULT, "mallctl");
  if (collect) collect(1);
  /* Arena 4096 stands for all of them. */
  else if (control) control("thread.tcache.flush", 0, 0, 0, 0), control("arena.4096.purge", 0, 0, 0, 0);
  else malloc_trim(0);
  return (double)(status_bytes("VmRSS: %ld") - before) / (double)live;
}

static double sleep_ms(long ms) {
  struct timespec start, end, length = {ms / 1000, ms % 1000 * 1000000};
  clock_gettime(CLOCK_MONOTONIC, &start);
  nanosleep(&length, NULL);
  clock_gettime(CLOCK_MONOTONIC, &end);
  return (double)(end.tv_sec - start.tv_sec) + (double)(end.tv_nsec - start.tv_nsec) / 1e9;
}

int main(int argc, char **argv) {
  if (argc != 4 || atoi(argv[2]) < 1 || atoi(argv[2]) > MOST_THREADS) return 2;
  const char *name = argv[1];
  if (!strcmp(name, "is-mimalloc")) return printf("%d\n", dlsym(RTLD_DEFAULT, "mi_version") != NULL) < 0;
  if (!strcmp(name, "is-jemalloc")) return printf("%d\n", dlsym(RTLD_DEFAULT, "mallctl") != NULL) < 0;
  if (!strcmp(name, "release")) return printf("%f\n", release(atoi(argv[3]))) < 0;
  if (!strcmp(name, "size-shift")) return printf("%ld\n", size_shift(atoi(argv[3]))) < 0;
  void *(*work)(void *) = !strcmp(name, "larson") ? larson : !strcmp(name, "batches") ? batches : producer_consumer;
  pthread_t threads[MOST_THREADS];
  for (long lane = 0; lane < atoi(argv[2]); lane++) pthread_create(&threads[lane], NULL, work, (void *)lane);
  sleep_ms(atol(argv[3]) / 2);
  atomic_store(&phase, MEASURING);
  double seconds = sleep_ms(atol(argv[3]));
  atomic_store(&phase, STOPPED);
  for (int lane = 0; lane < atoi(argv[2]); lane++) pthread_join(threads[lane], NULL);
  return printf("%f\n", (double)atomic_load(&operations) / seconds) < 0;
}
