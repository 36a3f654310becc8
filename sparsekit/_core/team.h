/* How many OpenMP threads run a loop. The loop's parts are fixed by the caller, so no result depends on this.
 *
 * GNU OpenMP ends the threads that a smaller team leaves out, so a team keeps its largest recent size. And a thread
 * that waits for a core holds up all the others at each barrier, so on a crowded machine the team is halved. */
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

/* In seconds. */
#define SK_SIZE_LASTS 0.05
#define SK_BETWEEN_LOOKS 0.02
#define SK_FIRST_RESPITE 0.04
#define SK_LONGEST_RESPITE 1.0

/* The time that the calling thread has waited for a core since its last call, where the system says. */
static double sk_own_wait(void) {
    double waited = 0;
#ifdef __linux__
    SK_PER_THREAD unsigned long long before;
    unsigned long long now;
    FILE *file = fopen("/proc/thread-self/schedstat", "re");
    if (!file) return 0;
    if (fscanf(file, "%*s %llu", &now) == 1) waited = 1e-9 * (double)(now - before), before = now;
    fclose(file);
#endif
    return waited;
}

static double sk_team_wait(int size) {
    double waited = 0;
#pragma omp parallel num_threads(size) reduction(+ : waited)
    waited += sk_own_wait();
    return waited;
}

static int sk_team(int parts) {
    SK_PER_THREAD struct {
        int size, halvings;
        double needed_at, looked_at, grows_at, respite;
    } team;
    if (parts <= 1) return 1;
    double now = omp_get_wtime(), since = now - team.looked_at;
    if (parts >= team.size || now > team.needed_at + SK_SIZE_LASTS) team.size = parts, team.needed_at = now;
    int grows = team.halvings && now > team.grows_at;
    if (grows) team.halvings--, team.grows_at = now + team.respite;
    int size = team.size >> team.halvings;
    if (size <= 1) return 1;
    if (!grows && since < SK_BETWEEN_LOOKS) return size;
    int is_crowded = sk_team_wait(size) > 0.25 * since && !grows;
    team.looked_at = now;
    if (is_crowded) {
        team.respite = team.respite < SK_FIRST_RESPITE ? SK_FIRST_RESPITE : 3 * team.respite;
        if (team.respite > SK_LONGEST_RESPITE) team.respite = SK_LONGEST_RESPITE;
        team.halvings++, team.grows_at = now + team.respite;
        return size / 2;
    }
    if (!grows) team.respite *= 0.7;
    return size;
}
#endif
