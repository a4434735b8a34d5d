/* The few requests that compilers and systems spell differently. */
#ifndef CPM_COMPILER_H
#define CPM_COMPILER_H

#include <stdint.h>

/* Other compilers can be given this too, to check what MSVC gets. */
#if defined(_MSC_VER) && !defined(CPM_MSVC)
#define CPM_MSVC
#endif

/* cpm_prefetch asks for memory early, and cpm_pause idles for some tens of nanoseconds.
 * cpm_fetch_add and cpm_peek are atomic, but put no other access to memory in order. */
#ifndef CPM_MSVC
#define INLINE static inline __attribute__((always_inline))
#define UNROLL_TWICE _Pragma("GCC unroll 2")
#define cpm_prefetch(address) __builtin_prefetch(address)
#define cpm_fetch_add(counter, step) __atomic_fetch_add(counter, step, __ATOMIC_RELAXED)
#define cpm_peek(counter) __atomic_load_n(counter, __ATOMIC_RELAXED)
#if defined(__x86_64__)
#define cpm_pause() __builtin_ia32_pause()
#elif defined(__aarch64__)
#define cpm_pause() __asm__ volatile("isb")
#else
#define cpm_pause() ((void)0)
#endif

#else
#include <intrin.h>
#undef __forceinline /* a keyword to MSVC and clang, but MinGW makes it a macro */
#define INLINE static __forceinline
#define UNROLL_TWICE
#define cpm_fetch_add(counter, step) _InterlockedExchangeAdd64(counter, step)
#define cpm_peek(counter) (*(volatile int64_t *)(counter))
#if defined(_M_ARM64) || defined(__aarch64__)
#define cpm_prefetch(address) __prefetch(address)
#define cpm_pause() __yield()
#else
#define cpm_prefetch(address) _mm_prefetch((const char *)(address), _MM_HINT_T0)
#define cpm_pause() _mm_pause()
#endif
#endif

/* Of p doubles. The processor follows a longer row by itself. */
#define cpm_prefetch_row(row, p) (cpm_prefetch(row), cpm_prefetch((row) + ((p) >> 1)))

#endif
