/* Preloaded, it counts a process's MPI calls, and at exit appends the counts to $CALL_COUNTS.
   Every argument of these calls is an integer or a pointer, so no MPI header is needed. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

static long collectives, sends;

static void *profiled(const char *name) {
  /* Python may have loaded the library for one module alone. */
  void *library = dlopen("libmpi.so.12", RTLD_LAZY | RTLD_NOLOAD);
  if (!library) library = dlopen("libmpi.so.40", RTLD_LAZY | RTLD_NOLOAD);
  return dlsym(library ? library : RTLD_NEXT, name);
}

#define COUNT(name, counter)                                                                \
  int name(long a, long b, long c, long d, long e, long f, long g, long h, long i, long j) { \
    static int (*call)(long, long, long, long, long, long, long, long, long, long);         \
    if (!call) call = profiled("P" #name);                                                  \
    counter++;                                                                              \
    return call(a, b, c, d, e, f, g, h, i, j);                                              \
  }
#define BOTH(name, counter) COUNT(name, counter) COUNT(name##_c, counter)

COUNT(MPI_Barrier, collectives)
BOTH(MPI_Allreduce, collectives)
BOTH(MPI_Iallreduce, collectives)
BOTH(MPI_Reduce, collectives)
BOTH(MPI_Bcast, collectives)
BOTH(MPI_Gather, collectives)
BOTH(MPI_Allgather, collectives)
BOTH(MPI_Allgatherv, collectives)
BOTH(MPI_Alltoall, collectives)
BOTH(MPI_Send, sends)
BOTH(MPI_Isend, sends)
BOTH(MPI_Ineighbor_alltoallv, sends)

/* PETSc starts a persistent send and a persistent receive apart: count each pair once. */
static long starts;
COUNT(MPI_Startall, starts)

__attribute__((destructor)) static void report(void) {
  FILE *log = collectives ? fopen(getenv("CALL_COUNTS"), "a") : NULL;
  if (log) {
    fprintf(log, "%ld %ld\n", collectives, sends + starts / 2);
    fclose(log);
  }
}
