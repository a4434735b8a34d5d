/* GCC and clang allow arithmetic on vector registers in C, and MSVC does not. So it compiles the
 * kernels as C++, where this wraps the `native` register in a type that has the operators. */

struct vec {
    native lanes;
    vec() = default;
    vec(native x) : lanes(x) {}
    vec(double x) : lanes(native_splat(x)) {}
    operator native() const { return lanes; }
};

INLINE vec operator+(vec a, vec b) { return NATIVE(add, a.lanes, b.lanes); }
INLINE vec operator-(vec a, vec b) { return NATIVE(sub, a.lanes, b.lanes); }
INLINE vec operator*(vec a, vec b) { return NATIVE(mul, a.lanes, b.lanes); }
INLINE vec operator/(vec a, vec b) { return NATIVE(div, a.lanes, b.lanes); }
INLINE vec operator-(vec x) { return -0.0 - x; }
INLINE void operator+=(vec &a, vec b) { a = a + b; }
INLINE void operator-=(vec &a, vec b) { a = a - b; }
INLINE void operator*=(vec &a, vec b) { a = a * b; }
