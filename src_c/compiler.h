/* Two requests that compilers spell differently, and whether OpenMP is on. */
#ifndef CPM_COMPILER_H
#define CPM_COMPILER_H

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define cpm_prefetch(address) __builtin_prefetch(address)
#else
#define INLINE static __forceinline
#define cpm_prefetch(address) ((void)(address))
#endif

#ifdef _OPENMP
#define CPM_OPENMP 1
#else
#define CPM_OPENMP 0
#endif

#endif
