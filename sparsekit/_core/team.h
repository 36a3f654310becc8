/* How many OpenMP threads run a loop. The loop's parts are fixed by the caller, so no result depends on this.
 *
 * GNU OpenMP ends the threads that a smaller team leaves out, so a team keeps its largest recent size. And a thread
 * that waits for a core holds up all the others at each barrier, so on a crowded machine the team is halved. It grows
 * again after a delay, which lengthens each time that the machine is found crowded, and shortens while it is not. */
#ifndef _OPENMP
static int sk_team(int parts) { return 1; }
#else
#include <omp.h>
#include <stdio.h>

#ifdef _MSC_VER
#define SK_PER_THREAD static __declspec(thread)
#else
#define SK_PER_THREAD static __thread
#endif

/* These were chosen by hand. Times are in seconds. */
#define SK_SIZE_LASTS 0.05    /* a team keeps a size for this long after a loop last needed it */
#define SK_BETWEEN_LOOKS 0.02 /* the threads' waits are read no more often than this */
#define SK_CROWDED_SHARE 0.25 /* the machine is crowded if those waits add up to this share of the time */
#define SK_FIRST_DELAY 0.04
#define SK_LONGEST_DELAY 1.0
#define SK_DELAY_GROWTH 3
#define SK_DELAY_DECAY 0.7

/* Each thread that starts parallel loops leads a team of its own. */
typedef struct {
    int full_size;    /* the most parts of any recent loop */
    int halvings;     /* of that size, because the machine is crowded */
    double needed_at; /* when a loop last needed the full size */
    double looked_at; /* when the waits were last read */
    double grows_at;  /* when a halving will be undone */
    double delay;
} sk_team_state;

/* Return the time that the calling thread has waited for a core since its last call, or 0 if that is not known. */
static double sk_own_wait(void) {
    double waited = 0;
#ifdef __linux__
    SK_PER_THREAD unsigned long long before;
    unsigned long long nanoseconds;
    FILE *file = fopen("/proc/thread-self/schedstat", "re");
    if (!file) return 0;
    if (fscanf(file, "%*s %llu", &nanoseconds) == 1) {
        waited = 1e-9 * (double)(nanoseconds - before);
        before = nanoseconds;
    }
    fclose(file);
#endif
    return waited;
}

/* Return the sum of sk_own_wait over a team of this size. */
static double sk_team_wait(int size) {
    double waited = 0;
#pragma omp parallel num_threads(size) reduction(+ : waited)
    waited += sk_own_wait();
    return waited;
}

static void sk_halve_team(sk_team_state *team, double now) {
    team->delay = team->delay < SK_FIRST_DELAY ? SK_FIRST_DELAY : SK_DELAY_GROWTH * team->delay;
    if (team->delay > SK_LONGEST_DELAY) team->delay = SK_LONGEST_DELAY;
    team->halvings++;
    team->grows_at = now + team->delay;
}

/* Return the number of threads for a loop of so many parts. */
static int sk_team(int parts) {
    SK_PER_THREAD sk_team_state team;
    if (parts <= 1) return 1;
    double now = omp_get_wtime();
    if (parts >= team.full_size || now > team.needed_at + SK_SIZE_LASTS) {
        team.full_size = parts;
        team.needed_at = now;
    }
    int grows = team.halvings && now > team.grows_at;
    if (grows) {
        team.halvings--;
        team.grows_at = now + team.delay;
    }
    int size = team.full_size >> team.halvings;
    if (size <= 1) return 1;

    double since_look = now - team.looked_at;
    if (!grows && since_look < SK_BETWEEN_LOOKS) return size;
    double waited = sk_team_wait(size);
    team.looked_at = now;
    if (grows) return size; /* the returning threads' waits are old, and were read only to start afresh */
    if (waited > SK_CROWDED_SHARE * since_look) {
        sk_halve_team(&team, now);
        return size / 2;
    }
    team.delay *= SK_DELAY_DECAY;
    return size;
}
#endif
