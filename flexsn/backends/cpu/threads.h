// Runs a task in shares, one for each thread. It needs no OpenMP from the compiler.
//
// torch's threads spin for a while after each operator, and others would compete with them. So the
// shares go to torch's OpenMP runtime, whose entry points openmp.py finds. Where there is none,
// threads are started for the call.
#include "tile.h"

#ifdef _WIN32
#include <process.h>
// <windows.h> is slow to read, and defines `near` and `far`.
__declspec(dllimport) unsigned long __stdcall WaitForSingleObject(void *, unsigned long);
__declspec(dllimport) int __stdcall CloseHandle(void *);
__declspec(dllimport) int __stdcall SwitchToThread(void);
typedef uintptr_t Thread;
#define THREAD_RESULT unsigned __stdcall
#define START(thread, function, argument) ((thread) = _beginthreadex(0, 0, function, argument, 0, 0))
#define YIELD() SwitchToThread()
#define JOIN(thread) (WaitForSingleObject((void *)(thread), -1), CloseHandle((void *)(thread)))
#else
#include <pthread.h>
#include <sched.h>
typedef pthread_t Thread;
#define THREAD_RESULT void *
#define START(thread, function, argument) (pthread_create(&(thread), 0, function, argument) == 0)
#define YIELD() sched_yield()
#define JOIN(thread) pthread_join(thread, 0)
#endif

// `torch.set_flush_denormal` changes the calling thread alone, so the others take that one's modes.
// C does not promise that `fenv_t` holds those bits, so their register is used where it is known.
#if defined(__x86_64__)
typedef uint32_t Modes;
#define GET_MODES(modes) __asm__ volatile("stmxcsr %0" : "=m"(modes) : : "memory")
#define SET_MODES(modes) __asm__ volatile("ldmxcsr %0" : : "m"(modes) : "memory")
#elif defined(__aarch64__)
typedef uint64_t Modes;
#define GET_MODES(modes) __asm__ volatile("mrs %0, fpcr" : "=r"(modes) : : "memory")
#define SET_MODES(modes) __asm__ volatile("msr fpcr, %0" : : "r"(modes) : "memory")
#else
#include <fenv.h>
typedef fenv_t Modes;
#define GET_MODES(modes) fegetenv(&(modes))
#define SET_MODES(modes) fesetenv(&(modes))
#endif

// The result is not zero if it failed. It fits seven bits.
typedef int Share(const void *task, int64_t share, int64_t shares);

typedef struct {
    Share *run;
    const void *task;
    int shares;
    int meets;  // The shares wait for each other, so there is one for each thread that really runs.
    char *failed;  // By share.
    Modes modes;
} Team;

// A runtime may give fewer threads than it was asked for.
static void take_shares(const Team *team, int thread, int threads) {
    Modes own;
    GET_MODES(own);
    SET_MODES(team->modes);
    int shares = team->meets ? threads : team->shares;
    for (int share = thread; share < shares; share += threads)
        team->failed[share] = team->run(team->task, share, shares);
    SET_MODES(own);
}

// A source position, as the runtimes of LLVM and Intel want it.
typedef struct {
    int32_t reserved, flags, unused[2];
    const char *text;
} Place;

// In the order of `openmp.ENTRY_POINTS`. What the runtime lacks is null.
typedef struct {
    int (*thread)(void), (*threads)(void);
    void (*gnu_parallel)(void (*)(void *), void *, unsigned threads, unsigned flags);
    int32_t (*llvm_caller)(Place *);
    void (*llvm_request)(Place *, int32_t caller, int32_t threads);
    void (*llvm_parallel)(Place *, int32_t arguments, void (*)(int32_t *, int32_t *, void *), ...);
} OpenMP;

static OpenMP openmp;

EXPORT void use_openmp(const OpenMP *found) { openmp = *found; }

static void gnu_member(void *team) { take_shares(team, openmp.thread(), openmp.threads()); }
static void llvm_member(int32_t *global, int32_t *local, void *team) { gnu_member(team); }

typedef struct {
    const Team *team;
    int share, started;
    Thread thread;
} Helper;

static THREAD_RESULT help(void *argument) {
    const Helper *helper = argument;
    take_shares(helper->team, helper->share, helper->team->shares);
    return 0;
}

// The caller also takes the shares of any threads that the system refuses.
static void run_on_new_threads(const Team *team) {
    Helper helpers[team->shares];
    for (int i = 0; i < team->shares; i++) {
        helpers[i] = (Helper){team, i};
        helpers[i].started = i > 0 && START(helpers[i].thread, help, &helpers[i]);
    }
    for (int i = 0; i < team->shares; i++) if (!helpers[i].started) help(&helpers[i]);
    for (int i = 0; i < team->shares; i++) if (helpers[i].started) JOIN(helpers[i].thread);
}

// It gives the bits of all shares' results.
static int in_a_team(Share *run, const void *task, int threads, int meets) {
    int has_openmp = openmp.gnu_parallel || openmp.llvm_parallel, result = 0;
    if (threads == 1 || (meets && !has_openmp)) return run(task, 0, 1);
    char failed[threads];
    for (int share = 0; share < threads; share++) failed[share] = 0;
    Team team = {run, task, threads, meets, failed};
    GET_MODES(team.modes);
    if (openmp.gnu_parallel) {
        openmp.gnu_parallel(gnu_member, &team, threads, 0);
    } else if (openmp.llvm_parallel) {
        enum { FROM_C = 2 };
        static Place place = {0, FROM_C, {0}, ";flexsn;in_parallel;0;0;;"};
        openmp.llvm_request(&place, openmp.llvm_caller(&place), threads);
        openmp.llvm_parallel(&place, 1, llvm_member, &team);
    } else {
        run_on_new_threads(&team);
    }
    for (int share = 0; share < threads; share++) result |= failed[share];
    return result;
}

static int in_parallel(Share *run, const void *task, int threads) { return in_a_team(run, task, threads, 0); }

#define SPINS 2000  // A thread that has waited for longer may be keeping another off its core.

// Counts this thread's arrival, and waits until there have been so many in all.
static inline void meet(int64_t *arrivals, int64_t expected) {
    __atomic_add_fetch(arrivals, 1, __ATOMIC_ACQ_REL);
    for (int64_t spins = 0; __atomic_load_n(arrivals, __ATOMIC_ACQUIRE) < expected; spins++)
        if (spins > SPINS) YIELD();
}
