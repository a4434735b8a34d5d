/* c[0] + c[1] x + ... for an array c of even length. Horner's rule runs on the even and the odd
 * terms side by side, which halves the wait for each product. */
#define polynomial(x, c) horner_in_pairs(x, c, (int)(sizeof(c) / sizeof(double)))

INLINE vec horner_in_pairs(vec x, const double *c, int n) {
    vec square = x * x, even = splat(c[n - 2]), odd = splat(c[n - 1]);
    for (int k = n - 4; k >= 0; k -= 2) {
        even = madd(even, square, splat(c[k]));
        odd = madd(odd, square, splat(c[k + 1]));
    }
    return madd(x, odd, even);
}
